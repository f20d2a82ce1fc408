"""A study made ready for the kernels, for all its rows or with a fold held out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data.study import Study
from jaxenc.errors import DataError
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap
from jaxenc.estimation.folds import QUARTERS, seed_keys
from jaxenc.estimation.moments import Moments, Sample
from jaxenc.estimation.nuisance import per_row
from jaxenc.estimation.performance import Performance
from jaxenc.estimation.scores import Scores
from jaxenc.learning.constraints import Constraint, MomentLimit
from jaxenc.learning.program import Layout, Part, moments_of
from jaxenc.learning.rehearsal import Rehearsal, measure
from jaxenc.policies.catalogue import bind
from jaxenc.policies.mixture import MixturePolicy, apply_rule
from jaxenc.solver.settings import Solver
from jaxenc.solver.solution import Rule


def _custom_column(study: Study, constraint: MomentLimit, name: str) -> np.ndarray:
    given = getattr(constraint, name)
    values = (
        study.column(given) if isinstance(given, str) else given(study.table) if callable(given) else given
    )
    return per_row(study, values, f"The {name} of the {constraint.title}")


def _round_up(rows: int) -> int:
    """One of sixteen sizes to each doubling, so that parts which differ a little share a compiled program."""
    step = 2 ** max(rows.bit_length() - 5, 0)
    return -(-rows // step) * step


class Training:
    """The policy class, the encoded features, the constraints and the nuisances of one request."""

    def __init__(
        self,
        study: Study,
        policy: Any,
        constraints: Sequence[Constraint],
        *,
        nuisance: Any,
        folds: int,
        solver: Solver | None,
        seed: int,
    ) -> None:
        self.crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
        if not isinstance(solver, Solver | None):
            raise DataError(f"solver is {solver!r}. Give a je.Solver, such as je.Solver(rounds=100).")
        self.study, self.constraints, self.solver = study, tuple(constraints), solver or Solver()
        self.layout = Layout.of(self.constraints, study.group_labels)
        self.limits = np.array([constraint.limit for constraint in self.constraints], float)
        self.policy, self.encoder = bind(policy, study)
        recoded = self.encoder != study.feature_encoder
        self.features = self.encoder.transform(study.table).matrix if recoded else study.feature_matrix
        self.key = seed_keys(seed)[1]
        own = [constraint for constraint in self.constraints if isinstance(constraint, MomentLimit)]
        columns = [
            [_custom_column(study, constraint, name) for name in ("base", "lift")] for constraint in own
        ]
        self.custom = np.array(columns) if own else None
        require_overlap(self.crossfit)
        self.scores = self.crossfit.scores()

    @property
    def moments(self) -> Moments:
        """The constraints on every row's cross-fitted scores."""
        return moments_of(self.layout, self.scores, self.study.group, self.custom)

    def part(
        self,
        quarters: Sequence[int] = tuple(range(QUARTERS)),
        without: int | None = None,
        reference: np.ndarray | None = None,
    ) -> Part:
        """The rows in ``quarters`` outside a fold. Every fold's part is padded to the same size."""
        study, crossfit = self.study, self.crossfit
        rows, scores = crossfit.part(quarters, without)
        self._require_groups(rows)
        # Only the gain reaches the device, where float32 would lose it beside a large level.
        gain = scores.value[1] - scores.value[0]
        part = Part(
            self.features[rows],
            Scores(np.stack([0 * gain, gain]), scores.takeup),
            study.group[rows],
            Sample(
                study.weights[rows], None if study.cluster is None else pd.factorize(study.cluster[rows])[0]
            ),
            crossfit.quarter[rows],
            None if self.custom is None else self.custom[..., rows],
            None if reference is None else reference[rows],
        )
        size = int(np.isin(crossfit.quarter, quarters).sum())
        return part.padded(size if study.cluster is None else _round_up(size))

    def _require_groups(self, rows: np.ndarray) -> None:
        labels = self.study.group_labels
        present = np.bincount(self.study.group[rows], self.study.weights[rows], len(labels)) > 0
        for mean, _ in self.layout.means:
            if mean.group is not None and not present[mean.group]:
                raise DataError(
                    f"Group {labels[mean.group]!r} has too few rows or clusters to appear in every training "
                    "split, so a limit on it cannot be learned. Merge it with another group."
                )

    def persist(self) -> bool:
        """Train for longer from now on, unless the user fixed the rounds. Says whether anything changed."""
        if self.solver.rounds is not None:
            return False
        self.solver = replace(self.solver, rounds=4 * self.policy.schedule().rounds)
        return True

    def rehearsal(self, rules: Sequence[Rule]) -> Rehearsal:
        """The chances under the rules that were trained without each fold in turn."""
        by_fold = np.stack([apply_rule(rule, self.features).astype(np.float32) for rule in rules])
        return Rehearsal(by_fold[self.crossfit.fold, np.arange(self.study.rows)].astype(float), by_fold)

    def measure(self, policy: Rehearsal, minus: Rehearsal | None = None) -> Performance:
        """A policy's held-out figures, or their paired differences from another's."""
        return measure(self.study, self.scores, policy, minus)

    def deliver(self, rule: Rule) -> MixturePolicy:
        """A rule as a policy that reads tables."""
        return MixturePolicy(self.encoder, rule, self.study.fingerprint)
