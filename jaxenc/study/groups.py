"""Reading a study's groups from one column or several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxenc.errors import DataError
from jaxenc.files import limits
from jaxenc.files.table import Table
from jaxenc.study.group_labels import GroupLabels, in_group
from jaxenc.study.rows import ARMS, crossed
from jaxenc.wording.phrases import counted, listed, option, shown

PARITIES = ("combinations", "each")


class GroupColumn(NamedTuple):
    """Each row's group, −1 where it is blank. Where each column is compared apart, each has a line."""

    codes: np.ndarray  # [n] or [columns, n]
    labels: tuple[str, ...]


def read_groups(table: Table, columns: Sequence[str], parity: str) -> GroupColumn:
    """The values of one column, the combinations of several that occur, or the values of ``each``."""
    found = [table.labels(name) for name in columns]
    if len(found) == 1:
        return GroupColumn(found[0].codes, found[0].names)
    if parity == "each":
        owners = [place for place, one in enumerate(found) for _ in one.names]
        labels = [f"{name}: {label}" for name, one in zip(columns, found, strict=True) for label in one.names]
        starts = np.searchsorted(owners, range(len(found)))
        codes = [np.where(one.codes < 0, -1, one.codes + at) for one, at in zip(found, starts, strict=True)]
        return GroupColumn(np.stack(codes), GroupLabels.of(labels, owners))
    filled = np.flatnonzero(np.min([one.codes for one in found], axis=0) >= 0)
    cells = np.full(len(table), -1)
    if len(filled):
        cells[filled] = crossed([one.codes[filled] for one in found])
    examples = filled[np.unique(cells[filled], return_index=True)[1]]
    return GroupColumn(
        cells, tuple(" & ".join(one.names[one.codes[row]] for one in found) for row in examples)
    )


def require_usable(
    table: Table, columns: Sequence[str], groups: GroupColumn, encouraged: np.ndarray, usable: np.ndarray
) -> None:
    """Refuse too many groups, a column that has one value, and a group that lacks the control or the rest."""
    name, several = " & ".join(columns), len(columns) > 1
    crossing = several and groups.codes.ndim == 1
    apart = f" Or compare each column apart, with {option('parity', 'each')}." if crossing else ""
    if len(groups.labels) > limits.GROUPS:
        raise DataError(
            f"The group column {shown(name)} has {len(groups.labels):,} different values, and the limit is "
            f"{limits.GROUPS}. Name a column of a few categories, or cut this one into bands.{apart}"
        )
    for column in columns:
        if len(values := table.labels(column).names if several else groups.labels) < 2:
            raise DataError(
                f"The group column {shown(column)} has the one value {listed(values)}, so there is no other "
                "group to compare it with. Name another column, or leave the group out."
            )
    for code, label in enumerate(groups.labels):
        by_arm = np.bincount(encouraged[usable & in_group(groups.codes, code)].astype(int), minlength=2)
        if not by_arm.all():
            lack = (
                f"has {counted(int(by_arm.sum()))} and none in the {ARMS[by_arm.argmin()]} arm"
                if by_arm.any()
                else "is empty once incomplete rows are dropped"
            )
            drop = "" if several else f", or drop its rows with {option('missing', [f'{name}={label}'])}"
            raise DataError(
                f"Group {shown(label)} of column {shown(name)} {lack}, so it is too small for an effect to "
                f"be estimated. Merge it with another group{drop}.{apart}"
            )
