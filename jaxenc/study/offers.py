"""What a policy can offer: the arms, who can get each, and whether a cluster shares one offer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxenc.errors import DataError
from jaxenc.files import limits
from jaxenc.files.table import Table
from jaxenc.study.rows import identities
from jaxenc.wording.phrases import shown
from jaxenc.wording.sentences import say


@dataclass(frozen=True)
class Offers:
    """``arms`` are labels, the control first. ``eligible`` pairs some of them with a yes-or-no column."""

    arms: tuple[str, ...] = ("0", "1")
    eligible: tuple[tuple[str, str], ...] = ()
    cluster: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        names = (*(column for _, column in self.eligible), *([self.cluster] if self.cluster else []))
        return tuple(dict.fromkeys(names))

    def clusters(self, table: Table) -> np.ndarray | None:
        """Each row's cluster, numbered from zero. None if each person gets an offer of their own."""
        if self.cluster is None:
            return None
        codes = identities(table, table.find(self.cluster, "cluster column"))
        if (codes < 0).any():
            raise DataError(
                f"The cluster column {shown(self.cluster)} is blank in {table.where(codes < 0)}, and this "
                "policy decides for whole clusters. Give every row one."
            )
        return np.unique(codes, return_inverse=True)[1]

    def allowed(self, table: Table) -> np.ndarray | None:
        """Who can get each encouragement: [n], or with several [arms − 1, n]. None if all can get all.

        A blank is a no. A cluster can get only what all of its members can.
        """
        if not self.eligible:
            return None
        allowed, clusters = np.ones((len(self.arms) - 1, len(table)), bool), self.clusters(table)
        for label, column in self.eligible:
            remedy = "It must say yes or no: whether each person can get the arm."
            values = table.numbers(column, remedy=remedy)
            if (odd := ~np.isin(np.nan_to_num(values), (0, 1))).any():
                raise DataError(
                    f"Column {shown(column)} has {values[odd][0]:g} in {table.where(odd)}. {remedy}"
                )
            able = values == 1
            allowed[self.arms.index(label) - 1] = (
                able if clusters is None else np.bincount(clusters, ~able)[clusters] == 0
            )
        return allowed[0] if len(allowed) == 1 else allowed

    def notes(self, table: Table) -> list[str]:
        """A warning for each column of eligibility that has blanks."""
        blanks = [(arm, name, int(np.isnan(table.numbers(name)).sum())) for arm, name in self.eligible]
        return [
            say("eligibility-blank", arm=arm, name=name, count=count) for arm, name, count in blanks if count
        ]

    def seen(self, features: np.ndarray, table: Table) -> np.ndarray:
        """The [n, d] encoded features as the policy sees them: by cluster, as its means."""
        if (clusters := self.clusters(table)) is None:
            return features
        totals = np.zeros((clusters.max() + 1, features.shape[1]))
        np.add.at(totals, clusters, features)
        return (totals / np.bincount(clusters)[:, None]).astype(features.dtype)[clusters]

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Offers":
        """The inverse of ``asdict``, checked."""
        arms = tuple(map(str, state["arms"]))
        eligible = tuple((str(arm), str(column)) for arm, column in state["eligible"])
        if not 2 <= len(set(arms)) == len(arms) <= limits.ARMS or any(
            one not in arms[1:] for one, _ in eligible
        ):
            raise ValueError("its arms do not fit together")
        return cls(arms, eligible, None if state["cluster"] is None else str(state["cluster"]))
