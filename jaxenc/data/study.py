"""A study: the checked table of who was encouraged, who took the treatment and what followed."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data import rows, traps
from jaxenc.data.encoding import Encoder
from jaxenc.data.options import Reading, as_tuple, counted, shown
from jaxenc.data.read import open_table
from jaxenc.data.roles import Roles, find_columns, find_roles
from jaxenc.data.table import Table
from jaxenc.errors import DataError, suggest

Names = str | Iterable[str]


class Study:
    """The rows of a study, checked and encoded. It cannot be changed; ``replace`` makes another.

    Args:
        data: A pandas, Polars or Arrow table, or the path of a file.
        encouragement: The binary column that says who was encouraged.
        treatment: The binary column that says who took the treatment.
        outcome: The numeric column to raise, or with ``minimize`` to lower.
        covariates: Columns measured before the encouragement. Patterns such as ``"*_list"`` work.
        group: The column whose groups are compared and held to parity.
        features: The columns that a policy may see. By default, the covariates without the group.
        weights: A column of sampling weights.
        cluster: A column whose rows were encouraged or sampled together, such as a household.
        strata: Columns within whose combinations the encouragement was randomised.
        propensity: The known chance of being encouraged, as a number or a column. By default it is estimated.
        minimize: Whether a lower outcome is better.
        treatment_cost: The cost of one treatment, in the outcome's units.
        encouragement_cost: The cost of one encouragement, in the outcome's units.
        where: Use only the rows in which each of these columns has the given value, or one of a list.
        yes: For a binary column with a coding of its own, such as 1 and 2, the value that means yes.
        blank_treatment: What a blank treatment stands for, 0 or 1. By default such rows are dropped.
        categorical: Columns of numbers that are codes for categories.
        numeric: Columns to read as quantities although they have leading zeros or value labels.
        **reading: The options of ``read_table``, such as ``decimal=","`` or ``missing=["refused"]``.

    Rows with a blank in any column but a covariate are dropped, and counted in ``dropped``.
    """

    roles: Roles
    kept: np.ndarray
    """The position in the input of each row that is used. The other arrays have one entry for each."""
    encouraged: np.ndarray
    treated: np.ndarray
    outcome: np.ndarray
    weights: np.ndarray
    group: np.ndarray
    group_labels: tuple[str, ...]
    cluster: np.ndarray | None
    strata: np.ndarray | None
    propensity: np.ndarray | None
    dropped: pd.DataFrame
    warnings: tuple[str, ...]

    def __init__(
        self,
        data: Any,
        *,
        encouragement: str,
        treatment: str,
        outcome: str,
        covariates: Names,
        group: str | None = None,
        features: Names | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        strata: Names | None = (),
        propensity: float | str | None = None,
        minimize: bool = False,
        treatment_cost: float = 0.0,
        encouragement_cost: float = 0.0,
        where: Mapping[str, Any] | None = None,
        yes: Mapping[str, Any] | None = None,
        blank_treatment: int | None = None,
        categorical: Names = (),
        numeric: Names = (),
        **reading: Any,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "data", "reading")}
        given = {
            name: tuple(value) if isinstance(value, Iterator) else value for name, value in given.items()
        }
        _check_settings(given, reading)
        self._given = given
        self._source = open_table(data, **reading)
        self.input_rows = len(self._source)
        if not len(self._source):
            raise DataError("The table has no rows. Check any filter that made it.")
        self.sign = -1 if minimize else 1
        self.treatment_cost = float(treatment_cost)
        self.encouragement_cost = float(encouragement_cost)

        table = rows.select(self._source, where or {})
        self._propensity_column = (
            table.find(propensity, "propensity column") if isinstance(propensity, str) else None
        )
        self.roles = find_roles(table, given, self._propensity_column)
        notes = list(self._keep_rows(table))
        notes += self._encode()
        if len(table) < len(self._source):
            notes.insert(0, f"The filter keeps {len(table):,} of {counted(len(self._source))}.")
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
        encouraged = rows.binary(table, roles.encouragement, "encouragement", yes.get(roles.encouragement))
        treated = rows.binary(table, roles.treatment, "treatment", yes.get(roles.treatment))
        outcome = rows.outcomes(table, roles.outcome, yes.get(roles.outcome))
        blank, fill = np.isnan(treated), self._given["blank_treatment"]
        if fill is None:
            traps.require_recorded_treatment(roles.treatment, treated, encouraged)
        elif blank.any():
            treated[blank] = fill
            yield (
                f"A blank treatment {shown(roles.treatment)} was read as {fill:d} in "
                f"{counted(int(blank.sum()))} ({(encouraged[blank] == 1).sum():,} encouraged, "
                f"{(encouraged[blank] == 0).sum():,} not)."
            )
        weights = rows.sampling_weights(table, roles.weights) if roles.weights else np.ones(len(table))
        groups = table.labels(roles.group) if roles.group else None
        clusters = rows.identities(table, roles.cluster) if roles.cluster else None
        strata = [table.labels(name).codes for name in roles.strata]
        propensity = None if self._given["propensity"] is None else self._propensities(table)

        values = {"encouragement": encouraged, "treatment": treated, "outcome": outcome, "weights": weights}
        reasons = {f"missing {role} {shown(getattr(roles, role))}": np.isnan(values[role]) for role in values}
        reasons[f"zero weight {shown(roles.weights)}"] = weights == 0
        if groups is not None:
            reasons[f"missing group {shown(roles.group)}"] = groups.codes < 0
        if clusters is not None:
            reasons[f"missing cluster {shown(roles.cluster)}"] = clusters < 0
        for name, codes in zip(roles.strata, strata, strict=True):
            reasons[f"missing stratum {shown(name)}"] = codes < 0
        if propensity is not None:
            reasons[f"missing propensity {shown(self._propensity_column)}"] = np.isnan(propensity)
        usable, self.dropped = rows.count_dropped(reasons, encouraged)
        rows.require_both_arms(roles.encouragement, encouraged, usable, self.dropped)
        if roles.group and groups is not None:
            rows.require_usable_groups(roles.group, groups, encouraged, usable)
            yield from traps.blank_words(table, roles.group)

        self._table = table.take(np.flatnonzero(usable))
        self.kept = self._table.positions
        self.encouraged, self.treated, self.outcome = encouraged[usable], treated[usable], outcome[usable]
        relative = weights[usable] / weights[usable].max()
        self.weights = relative / relative.mean()
        self.group = np.zeros(self.rows, np.int64) if groups is None else groups.codes[usable]
        self.group_labels = () if groups is None else groups.names
        self.cluster = None if clusters is None else pd.factorize(clusters[usable])[0]
        self.strata = rows.crossed([codes[usable] for codes in strata]) if strata else None
        self.propensity = None if propensity is None else propensity[usable]

        if self.rows_dropped:
            why = rows.describe_dropped(self.dropped)
            yield f"Dropped {self.rows_dropped:,} of {counted(len(table))}: {why}."
        for role, used in (("treatment", self.treated), ("outcome", self.outcome)):
            yield from traps.uneven_blanks(role, getattr(roles, role), values[role], encouraged)
            yield from traps.constant(role, getattr(roles, role), used)
        yield from traps.missing_codes(table, roles.outcome, self.outcome)
        if roles.weights:
            yield from traps.extreme_weights(roles.weights, self.weights)
        if roles.treatment == roles.encouragement:
            yield f"Column {shown(roles.treatment)} is both encouragement and treatment: all comply."

    def _propensities(self, table: Table) -> np.ndarray:
        if self._propensity_column is None:
            return np.full(len(table), float(self._given["propensity"]))
        return rows.propensities(table, self._propensity_column)

    def _encode(self) -> Iterator[str]:
        roles = self.roles
        categorical = find_columns(self._table, self._given["categorical"], "categorical column")
        numeric = find_columns(self._table, self._given["numeric"], "numeric column")
        for name in set(categorical) & set(numeric):
            raise DataError(f"Column {shown(name)} is listed as both categorical and numeric. Choose one.")
        table = self._table = self._table.typed(roles.adjusted_for)
        self.feature_encoder = Encoder.fit(table, roles.features, categorical=categorical, numeric=numeric)
        # A group is never a quantity, whatever its labels. A yes-or-no group needs only one indicator.
        by_level = tuple(name for name in as_tuple(roles.group) if table.kind(name) != "binary")
        self.covariate_encoder = Encoder.fit(
            table,
            roles.adjusted_for,
            categorical=categorical,
            numeric=numeric,
            strata=(*by_level, *roles.strata),
        )
        later = {"encouragement": self.encouraged, "treatment": self.treated, "outcome": self.outcome}
        declared = {*categorical, *numeric, *roles.strata, *by_level}
        yield from traps.suspect_covariates(table, self.covariate_encoder, roles, later, declared)
        if roles.group and self._given["features"] is None:
            yield from traps.group_proxies(table, self.feature_encoder, roles.group, self.group)

    def __setattr__(self, name: str, value: object) -> None:
        if vars(self).get("_frozen"):
            raise AttributeError(f"A Study cannot be changed. Use study.replace({name}=...) to make another.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        roles = self.roles
        groups = f", {len(self.group_labels)} groups by {roles.group!r}" if roles.group else ""
        return (
            f"<Study of {roles.encouragement!r} -> {roles.treatment!r} -> {roles.outcome!r}: "
            f"{counted(self.rows)} ({self.rows_dropped:,} dropped), "
            f"{counted(len(roles.covariates), 'covariate')}{groups}>"
        )

    @property
    def rows(self) -> int:
        return len(self.kept)

    @property
    def rows_dropped(self) -> int:
        return int(self.dropped["rows"].sum())

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every column of the rows that are used."""
        return self._table.to_frame()

    @cached_property
    def covariate_matrix(self) -> np.ndarray:
        """What the nuisance models see: covariates, features, the group and the strata."""
        return self.covariate_encoder.transform(self._table).matrix

    @cached_property
    def feature_matrix(self) -> np.ndarray:
        """What a policy sees."""
        return self.feature_encoder.transform(self._table).matrix

    @cached_property
    def fingerprint(self) -> str:
        """A digest that recognises these rows in any order, in any form of file and with any covariates."""
        records = np.column_stack([self.outcome + 0.0, self.encouraged, self.treated]).astype("<f4")
        return hashlib.sha256(records[np.lexsort(records.T)].tobytes()).hexdigest()[:32]

    def column(self, name: str) -> np.ndarray:
        """A numeric column with no blanks, over the rows that are used."""
        values = self._table.numbers(self._table.find(name))
        if np.isnan(values).any():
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
        return Study(self._source, **(self._given | settings))

    def take(self, positions: np.ndarray) -> "Study":
        """The study of some of the rows that are used, given by their positions in ``table``."""
        part = self._table.take(np.arange(self.rows)[positions]).to_frame()
        settings: dict[str, Any] = self._given | {"where": None}
        return Study(part, **settings)

    def settings(self) -> dict[str, Any]:
        """The settings, with patterns expanded, as plain values that JSON can hold."""
        given = self._given
        propensity = (
            given["propensity"] and float(given["propensity"]) if not self._propensity_column else None
        )
        settings = {role: list(v) if isinstance(v, tuple) else v for role, v in asdict(self.roles).items()}
        settings |= {
            "propensity": self._propensity_column or propensity,
            "minimize": self.sign < 0,
            "treatment_cost": self.treatment_cost,
            "encouragement_cost": self.encouragement_cost,
        }
        optional = {
            "where": {str(k): list(map(str, as_tuple(v))) for k, v in (given["where"] or {}).items()},
            "yes": {str(k): str(v) for k, v in (given["yes"] or {}).items()},
            "categorical": list(map(str, as_tuple(given["categorical"]))),
            "numeric": list(map(str, as_tuple(given["numeric"]))),
        }
        settings |= {name: value for name, value in optional.items() if value}
        if given["blank_treatment"] is not None:
            settings["blank_treatment"] = int(given["blank_treatment"])
        return settings | self._source.reading.to_dict()


def _check_settings(given: Mapping[str, Any], reading: Mapping[str, Any]) -> None:
    options = vars(Reading())
    for name in reading.keys() - options:
        raise DataError(f"Study has no option {name!r}. {suggest(name, [*given, *options])}")
    for name in ("treatment_cost", "encouragement_cost"):
        if not (isinstance(given[name], Real) and math.isfinite(given[name]) and given[name] >= 0):
            raise DataError(
                f"{name} must be a number, 0 or more, in the outcome's units, but it is {given[name]!r}."
            )
    propensity = given["propensity"]
    if not (
        propensity is None
        or isinstance(propensity, str)
        or (isinstance(propensity, Real) and 0 < float(propensity) < 1)
    ):
        raise DataError(
            "propensity must be a number strictly between 0 and 1, or a column's name, but it is "
            f"{shown(propensity)}."
        )
    if not isinstance(given["minimize"], bool | np.bool_):
        raise DataError(f"minimize must be True or False, but it is {given['minimize']!r}.")
    if given["blank_treatment"] is not None and not (
        isinstance(given["blank_treatment"], int) and given["blank_treatment"] in (0, 1)
    ):
        raise DataError(f"blank_treatment must be 0 or 1, but it is {given['blank_treatment']!r}.")
    for name in ("where", "yes"):
        if not isinstance(given[name], Mapping | None):
            raise DataError(
                f"{name} must map columns to values, as in {{'arm': 2}}, but it is {shown(given[name])}."
            )
