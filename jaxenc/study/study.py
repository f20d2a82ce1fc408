"""A study: the checked table of who was encouraged, who took the treatment and what followed."""

import copy
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.errors import DataError
from jaxenc.files.options import as_tuple
from jaxenc.files.read import open_table
from jaxenc.files.table import Table
from jaxenc.study import arms, rows, traps, wild
from jaxenc.study.arms import ArmColumn
from jaxenc.study.encoding import Encoder
from jaxenc.study.group_labels import in_group
from jaxenc.study.groups import read_groups, require_usable
from jaxenc.study.labels import DisplayLabels
from jaxenc.study.offers import Offers
from jaxenc.study.roles import Roles, find_columns, find_roles
from jaxenc.study.settings import COSTS, check_settings, no_treatment, plain_settings, read_costs
from jaxenc.wording import phrases
from jaxenc.wording.phrases import counted, shown
from jaxenc.wording.sentences import say

Names = str | Iterable[str]
ByArm = float | str | Mapping[Any, float | str]
"""A number or a column's name, for every arm alike or for each by its label."""

_OWN_ROWS = "jaxenc_rows"
"""Marks a study's ``table``, and the Series that pandas derives from it."""


class Study:
    """The rows of a study, checked and encoded. It cannot be changed; ``replace`` makes another.

    Args:
        data: A pandas, Polars or Arrow table, or the path of a file.
        encouragement: The column that says who was encouraged: a yes or no, or each person's arm.
        control: The value of that column that means no encouragement. It is needed with several arms.
        doses: The other arms from the least to the most, if they are sizes of one thing. Amounts such as 50,
            100 and 200 are taken so anyway. Neighbouring doses learn from each other.
        eligible: For an arm that not everyone can get, the yes-or-no column that says who can.
        treatment: The binary column that says who took the treatment. A plain trial has none.
        outcome: The numeric column to raise, or with ``minimize`` to lower.
        covariates: Columns measured before the encouragement. Patterns such as ``"*_list"`` work.
        group: The column whose groups are compared and held to parity, or several.
        parity: With several group columns, compare their "combinations", or the values of "each" apart.
        features: The columns that a policy may see. By default, the covariates without the group.
        weights: A column of sampling weights.
        cluster: A column whose rows were encouraged or sampled together, such as a household.
        strata: Columns within whose combinations the encouragement was randomised.
        propensity: The known chance of being encouraged, as a number or a column, or a mapping from each arm
            to one. By default it is estimated.
        minimize: Whether a lower outcome is better.
        treatment_cost: The cost of one treatment, in the outcome's units: a number, a column, or a mapping
            from each arm to one.
        encouragement_cost: The cost of one encouragement, likewise.
        where: Use only the rows in which each of these columns has the given value, or one of a list.
        yes: For a binary column with a coding of its own, such as 1 and 2, the value that means yes.
        blank_treatment: What a blank treatment stands for, 0 or 1. By default such rows are dropped.
        complete_cases: Drop the rows that have no outcome. By default response is modelled.
        categorical: Columns of numbers that are codes for categories.
        numeric: Columns to read as quantities although they have leading zeros or value labels.
        labels: Words for columns, as in ``{"inc": "income"}``, for reports, rules and reasons. A Stata, SPSS
            or SAS file's own are used unless others are given.
        value_labels: Words for a column's values, as in ``{"male": {0: "women", 1: "men"}}``.
        **reading: The options of ``read_table``, such as ``decimal=","`` or ``missing=["refused"]``.

    Rows with a blank in any column but a covariate or the outcome are dropped, and counted in ``dropped``.
    """

    roles: Roles
    kept: np.ndarray
    """The position in the input of each row that is used. The other arrays have one entry for each."""
    arm: np.ndarray
    """Each row's place in ``arm_labels``, where the control comes first."""
    arm_labels: tuple[str, ...]
    encouraged: np.ndarray
    """1 in any arm but the control."""
    eligible: np.ndarray | None
    """Who can get each encouragement. Like ``propensity``, it is [n], or with several [arms − 1, n]."""
    treated: np.ndarray
    """In a plain trial, the same as ``encouraged``. No figure of take-up is then given."""
    treatment_cost: Any
    encouragement_cost: Any
    outcome: np.ndarray
    """NaN where it is blank."""
    has_outcome: np.ndarray
    training_outcome: np.ndarray
    """What models learn from: the outcome, with gross outliers clipped to the range of the rest."""
    weights: np.ndarray
    group: np.ndarray
    """Each row's place in ``group_labels``. With ``parity="each"`` it has a line for each column."""
    group_labels: tuple[str, ...]
    cluster: np.ndarray | None
    strata: np.ndarray | None
    propensity: np.ndarray | None
    dropped: pd.DataFrame
    warnings: tuple[str, ...]
    _population: dict[str, Any] | None = None
    """A description of the target population, if the weights were fitted to stand for one."""

    def __init__(
        self,
        data: Any,
        *,
        encouragement: str,
        treatment: str | None = None,
        outcome: str,
        covariates: Names,
        control: Any = None,
        doses: Any = (),
        eligible: Mapping[Any, str] | None = None,
        group: Names | None = None,
        parity: str = "combinations",
        features: Names | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        strata: Names | None = (),
        propensity: ByArm | None = None,
        minimize: bool = False,
        treatment_cost: ByArm = 0.0,
        encouragement_cost: ByArm = 0.0,
        where: Mapping[str, Any] | None = None,
        yes: Mapping[str, Any] | None = None,
        blank_treatment: int | None = None,
        complete_cases: bool = False,
        categorical: Names = (),
        numeric: Names = (),
        labels: Mapping[str, str] | None = None,
        value_labels: Mapping[str, Mapping[Any, str]] | None = None,
        **reading: Any,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "data", "reading")}
        given |= {name: tuple(value) for name, value in given.items() if isinstance(value, Iterator)}
        check_settings(given, reading)
        self._given = given
        self._source = open_table(data, **reading)
        self.input_rows = len(self._source)
        self._index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(self.input_rows)
        if not len(self._source):
            raise DataError("The table has no rows. Check any filter that made it.")
        self.sign = -1 if minimize else 1

        table = rows.select(self._source, where or {})
        self._propensity_columns = [
            table.find(one, "propensity column") for one in arms.columns_in(propensity)
        ]
        if isinstance(propensity, str):
            given["propensity"] = self._propensity_columns[0]
        self.roles = find_roles(table, given, self._propensity_columns)
        used = {encouragement, treatment, outcome, *self.roles.adjusted_for} - {None}
        self._labels = DisplayLabels.of(table, {*map(table.find, used)}, labels, value_labels)
        notes = [*self._keep_rows(table), *self._read_offers(), *self._encode()]
        if len(table) < len(self._source):
            notes.insert(0, say("rows-filtered", kept=len(table), rows=len(self._source)))
        self.warnings = tuple(dict.fromkeys((*self._source.notes, *notes)))
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self._frozen = True

    def _keep_rows(self, table: Table) -> Iterator[str]:
        """Read the columns that have a part, drop the rows that lack one, and say what was done."""
        roles = self.roles
        yes = {table.find(name, "yes column"): value for name, value in (self._given["yes"] or {}).items()}
        for name in set(yes) - {roles.encouragement, roles.treatment, roles.outcome}:
            raise DataError(
                f"yes names {shown(name)}, but applies only to the encouragement, treatment or outcome."
            )
        given, name = self._given, roles.encouragement
        coded = name in find_columns(table, given["categorical"], "categorical column")
        arm = arms.read_arms(table, name, given["control"], yes.get(name), as_tuple(given["doses"]), coded)
        encouraged = np.sign(arm.codes)
        treated, filled = self._read_treatment(table, arm, yes.get(str(roles.treatment)))
        outcome = rows.outcomes(table, roles.outcome, yes.get(roles.outcome))
        yield from filled
        weights = rows.sampling_weights(table, roles.weights) if roles.weights else np.ones(len(table))
        groups = read_groups(table, roles.groups, roles.parity) if roles.groups else None
        clusters = rows.identities(table, roles.cluster) if roles.cluster else None
        strata = [table.labels(name).codes for name in roles.strata]
        stated = given["propensity"]
        propensity = None if stated is None else arms.known_chances(table, arm.labels, stated)

        values = {"encouragement": encouraged, "treatment": treated, "outcome": outcome, "weights": weights}
        reasons = {f"missing {role} {shown(getattr(roles, role))}": np.isnan(values[role]) for role in values}
        complete = self._given["complete_cases"]
        if not complete:
            del reasons[f"missing outcome {shown(roles.outcome)}"]
        reasons[f"zero weight {shown(roles.weights)}"] = weights == 0
        for name in roles.groups:
            reasons[f"missing group {shown(name)}"] = table.labels(name).codes < 0
        if clusters is not None:
            reasons[f"missing cluster {shown(roles.cluster)}"] = clusters < 0
        for name, codes in zip(roles.strata, strata, strict=True):
            reasons[f"missing stratum {shown(name)}"] = codes < 0
        for name in self._propensity_columns:
            reasons[f"missing propensity {shown(name)}"] = np.isnan(table.numbers(name))
        usable, self.dropped = rows.count_dropped(reasons, encouraged)
        rows.require_every_arm(roles.encouragement, arm.codes, arm.names, usable, self.dropped)
        arms.require_large_enough(roles.encouragement, arm, usable)
        rows.require_outcomes(roles.outcome, outcome[usable], arm.codes[usable], arm.names)
        if groups is not None:
            require_usable(table, roles.groups, groups, encouraged, usable)
        for name in roles.groups:
            yield from traps.blank_words(table, name)

        self._table = table.take(np.flatnonzero(usable))
        self.kept = self._table.positions
        self.encouraged, self.treated, self.outcome = encouraged[usable], treated[usable], outcome[usable]
        self.arm, self.arm_labels, self._doses = arm.codes[usable].astype(int), arm.labels, arm.ordered
        self.has_outcome = ~np.isnan(self.outcome)
        self.training_outcome = self.outcome.clip(*wild.usual_range(self.outcome))
        relative = weights[usable] / weights[usable].max()
        self.weights = relative / relative.mean()
        self.group = np.zeros(self.rows, np.int64) if groups is None else groups.codes[..., usable]
        self.group_labels = () if groups is None else groups.labels
        self.cluster = None if clusters is None else pd.factorize(clusters[usable])[0]
        self.strata = rows.crossed([codes[usable] for codes in strata]) if strata else None
        self.propensity = None if propensity is None else propensity[..., usable]

        if self.rows_dropped:
            why = rows.describe_dropped(self.dropped)
            yield say("rows-dropped", count=self.rows_dropped, rows=len(table), why=why)
        if count := self.rows_without_outcome:
            counts = rows.arm_counts(self.encouraged[~self.has_outcome])
            yield say("outcomes-missing", name=roles.outcome, count=count, rows=self.rows, arms=counts)
        for role, used in (("treatment", self.treated), ("outcome", self.outcome[self.has_outcome])):
            if (name := getattr(roles, role)) is None:
                continue
            yield from traps.uneven_blanks(role, name, values[role], encouraged, complete)
            if used.min() == used.max():
                yield say("constant-column", role=role, name=name, value=used[0])
        yield from traps.missing_codes(table, roles.outcome, self.outcome)
        yield from wild.wild_cells(self._table, roles.outcome, self.outcome, outcome=True)
        if roles.weights:
            yield from traps.extreme_weights(roles.weights, self.weights)
        if roles.treatment == roles.encouragement:
            yield say("full-compliance", name=roles.treatment)

    def _read_treatment(self, table: Table, arm: ArmColumn, yes: Any) -> tuple[np.ndarray, list[str]]:
        """Who took the treatment, NaN where it is blank, and a note of any blanks that were filled in."""
        name, fill, encouraged = self.roles.treatment, self._given["blank_treatment"], np.sign(arm.codes)
        if name in (None, self.roles.encouragement):
            return encouraged, []
        treated = rows.binary(table, str(name), "treatment", yes)
        if fill is None:
            traps.require_recorded_treatment(str(name), treated, arm.codes, arm.names)
        elif (blank := np.isnan(treated)).any():
            count, counts = int(blank.sum()), rows.arm_counts(encouraged[blank])
            note = say("blank-treatment-filled", name=name, fill=fill, count=count, arms=counts)
            return np.where(blank, fill, treated), [note]
        return treated, []

    def _read_offers(self) -> Iterator[str]:
        """Read who can get each arm and what it costs, and warn of an arm that a stratum lacks."""
        table, labels, given = self._table, self.arm_labels, self._given
        places = [arms.find_arm(labels, name, "eligible") for name in given["eligible"] or ()]
        if 0 in places:
            raise DataError(
                f"eligible names the control {shown(labels[0])}, which is open to all. Take it out."
            )
        eligible = zip((labels[place] for place in places), self.roles.eligibility, strict=True)
        self._offers = Offers(labels, tuple(eligible))
        self.eligible = self._offers.allowed(table)
        for label, column in self._offers.eligible:
            if not (table.numbers(column) == 1).any():
                raise DataError(f"By column {shown(column)} nobody can get the arm {shown(label)}. Check it.")
        yield from self._offers.notes(table)
        vars(self).update(read_costs(table, labels, given, self.eligible))
        if self.strata is None or len(labels) == 2:
            return
        for arm, row in arms.absent_from_strata(self.arm, self.strata, self._unit)[:5]:
            able = (
                self.eligible is None
                or not arm
                or self.eligible[arm - 1, self.strata == self.strata[row]].any()
            )
            levels = [f"{name} = {table.text(name)[row]}" for name in self.roles.strata]
            yield from [say("arm-absent-from-stratum", arm=labels[arm], levels=levels)] * bool(able)

    def _encode(self) -> Iterator[str]:
        roles = self.roles
        categorical = find_columns(self._table, self._given["categorical"], "categorical column")
        numeric = find_columns(self._table, self._given["numeric"], "numeric column")
        for name in set(categorical) & set(numeric):
            raise DataError(f"Column {shown(name)} is listed as both categorical and numeric. Choose one.")
        table = self._table = self._table.typed(roles.adjusted_for)
        self.feature_encoder = Encoder.fit(table, roles.features, categorical=categorical, numeric=numeric)
        # A group is never a quantity, whatever its labels. A yes-or-no group needs only one indicator.
        by_level = tuple(name for name in roles.groups if table.kind(name) != "binary")
        strata = (*by_level, *roles.strata)
        known = self.feature_encoder.encodings
        self.covariate_encoder = Encoder.fit(
            table, roles.adjusted_for, categorical=categorical, numeric=numeric, strata=strata, known=known
        )
        observed = {"encouragement": self.encouraged, "treatment": self.treated, "outcome": self.outcome}
        observed = {role: values for role, values in observed.items() if getattr(roles, role) is not None}
        declared = {*categorical, *numeric, *strata}
        yield from traps.suspect_covariates(table, self.covariate_encoder, roles, observed, declared)
        yield from wild.wild_columns(table, self.covariate_encoder.kinds)
        for name in roles.groups if self._given["features"] is None else ():
            yield from traps.group_proxies(table, self.feature_encoder, name, table.labels(name).codes)

    def __setattr__(self, name: str, value: object) -> None:
        if vars(self).get("_frozen"):
            raise AttributeError(f"A Study cannot be changed. Use study.replace({name}=...) to make another.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        roles = self.roles
        groups = f", {len(self.group_labels)} groups by {roles.group!r}" if roles.group else ""
        chain = " -> ".join(
            repr(name) for name in (roles.encouragement, roles.treatment, roles.outcome) if name
        )
        return (
            f"<Study of {chain}: {f'{len(self.arm_labels)} arms, ' * self._several_arms}"
            f"{counted(self.rows)} ({self.rows_dropped:,} dropped), "
            f"{counted(len(roles.covariates), 'covariate')}{groups}>"
        )

    @property
    def rows(self) -> int:
        return len(self.kept)

    @property
    def rows_dropped(self) -> int:
        return int(self.dropped["rows"].sum())

    @property
    def rows_without_outcome(self) -> int:
        """How many of the ``rows`` have a blank outcome."""
        return self.rows - int(self.has_outcome.sum())

    @property
    def _unit(self) -> np.ndarray:
        """Each row's independent unit: the code of its cluster, or else its own position."""
        return np.arange(self.rows) if self.cluster is None else self.cluster

    @property
    def _outcome_label(self) -> str:
        return self._labels.column(self.roles.outcome)

    def _name_groups(self, labels: Any, where: bool = False) -> str:
        """One or more groups in words, for a sentence. See ``phrases.groups``."""
        column, labels = self.roles.group, [labels] if isinstance(labels, str) else labels
        named = [self._labels.group(self.roles.groups, label) for label in labels]
        return phrases.groups(column and self._labels.column(column), labels, named, where)

    @property
    def _has_costs(self) -> bool:
        return bool(np.any(self.treatment_cost) or np.any(self.encouragement_cost))

    @property
    def _costs_vary(self) -> bool:
        """Whether a cost differs by person or by arm."""
        return bool(np.ndim(self.treatment_cost) or np.ndim(self.encouragement_cost))

    def _costs(self, rows: Any = slice(None)) -> dict[str, Any]:
        """The two costs by name, each a number or else an array over these ``rows``."""
        costs = {name: getattr(self, name) for name in COSTS}
        return {name: cost[..., rows] if np.ndim(cost) else cost for name, cost in costs.items()}

    @property
    def _several_arms(self) -> bool:
        return len(self.arm_labels) > 2

    @cached_property
    def _assigned(self) -> np.ndarray:
        """The study's own assignment as a policy's chances: [n], or with several arms [arms − 1, n]."""
        if not self._several_arms:
            return self.encouraged
        return (self.arm == np.arange(1, len(self.arm_labels))[:, None]) * 1.0

    def _one_arm(self, arm: int, **attributes: Any) -> "Study":
        """The study in which one arm stands against all the others, for checking how it was assigned."""
        own = (self.arm == arm) * 1.0
        two = {"arm": own.astype(int), "arm_labels": Offers().arms, "eligible": None}
        return self._with(encouraged=own, _assigned=own, **two, **attributes)

    def _members(self, code: int) -> np.ndarray:
        """Which rows are in a group."""
        return in_group(self.group, code)

    def _require_treatment(self, what: str) -> None:
        if self.roles.treatment is None:
            raise no_treatment(what)

    @cached_property
    def _has_wild_outcomes(self) -> bool:
        return not np.array_equal(self.outcome, self.training_outcome, equal_nan=True)

    @cached_property
    def _value_is_a_share(self) -> bool:
        """Whether the outcome is a yes or no, and no cost is taken from it."""
        return bool(np.isin(self.outcome[self.has_outcome], (0, 1)).all()) and not self._has_costs

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every column of the rows that are used."""
        frame = self._table.to_frame()
        frame.attrs[_OWN_ROWS] = self._order
        return frame

    @cached_property
    def _order(self) -> str:
        """A digest of the rows in their order, which studies of the same rows share."""
        return hashlib.sha256(self.kept.tobytes() + self.outcome.tobytes()).hexdigest()[:16]

    def _labels_for(self, values: pd.Series) -> tuple[pd.Index, pd.Index]:
        """The indexes that would align a user's Series: with every input row, and with the rows used."""
        from_table = values.attrs.get(_OWN_ROWS) == self._order
        if from_table or ("table" in vars(self) and values.index.is_(self.table.index)):
            return pd.RangeIndex(self.rows), pd.RangeIndex(self.rows)
        return self._index, self._index[self.kept]

    @cached_property
    def covariate_matrix(self) -> np.ndarray:
        """What the nuisance models see: covariates, features, the group and the strata."""
        return self.covariate_encoder.training_matrix(self._table)

    @cached_property
    def feature_matrix(self) -> np.ndarray:
        """What a policy sees."""
        return self.feature_encoder.training_matrix(self._table)

    @cached_property
    def fingerprint(self) -> str:
        """A digest that recognises these rows in any order, in any form of file and with any covariates."""
        records = np.column_stack([self.outcome + 0.0, self.arm, self.treated]).astype("<f4")
        records = records[self.has_outcome]
        return hashlib.sha256(records[np.lexsort(records.T)].tobytes()).hexdigest()[:32]

    def column(self, name: str, *, blanks: bool = False) -> np.ndarray:
        """A numeric column over the rows that are used. It may have no blanks, unless they are allowed."""
        values = self._table.numbers(self._table.find(name))
        if not blanks and np.isnan(values).any():
            raise DataError(
                f"Column {shown(name)} is blank in {self._table.where(np.isnan(values))}. Fill it in."
            )
        return values

    def replace(self, **settings: Any) -> "Study":
        """The study of the same data with some settings changed."""
        for name in settings.keys() & {"encoding", "delimiter", "header_row", "sheet"}:
            raise DataError(
                f"{name} cannot be changed once the file is read. Make a new Study from the file."
            )
        return Study(self._source, **(self._given | settings))._with(_index=self._index)

    def _with(self, **attributes: Any) -> "Study":
        """A shallow copy with some attributes replaced. Nothing derived from them is recomputed."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def take(self, positions: np.ndarray) -> "Study":
        """The study of some of the rows that are used, given by their positions in ``table``."""
        part = self._table.take(np.arange(self.rows)[positions]).to_frame()
        settings: dict[str, Any] = self._given | {"where": None}
        return Study(part, **settings)

    def settings(self) -> dict[str, Any]:
        """The settings, with patterns expanded, as plain values that JSON can hold."""
        return (
            plain_settings(self._given, self.roles) | self._labels.to_dict() | self._source.reading.to_dict()
        )


def require_study(study: object) -> None:
    """Refuse a table, or anything else, in the place of a ``Study``."""
    if not isinstance(study, Study):
        raise DataError(f"study is a {type(study).__name__}. Wrap the table in je.Study(...) first.")
