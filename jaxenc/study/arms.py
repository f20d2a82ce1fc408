"""A study's arms: reading them from the encouragement column, and the amounts that go with each."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxenc.errors import DataError, suggest
from jaxenc.files import limits, words
from jaxenc.files.options import as_tuple
from jaxenc.files.table import Table
from jaxenc.study import rows
from jaxenc.wording.phrases import counted, listed, option, shown

FEWEST_ROWS = 10
"""Among several arms, one with fewer rows than this is refused."""


class ArmColumn(NamedTuple):
    """The encouragement column as arms. The control comes first."""

    codes: np.ndarray  # [n] each row's place among the labels, NaN where blank
    labels: tuple[str, ...]
    ordered: bool = False  # whether the encouragements are rising doses of one thing

    @property
    def names(self) -> tuple[str, ...]:
        """What a message calls each arm."""
        return rows.ARMS if len(self.labels) == 2 else tuple(map(shown, self.labels))


def find_arm(labels: Sequence[str], name: object, what: str) -> int:
    """The place of the arm that ``name`` stands for. ``what`` is the setting that names it."""
    keys = [*map(words.key, labels)]
    wanted = words.key(int(name) if isinstance(name, bool) else name)
    if wanted not in keys:
        raise DataError(f"{what} names the arm {shown(name)}, which the study lacks. {suggest(name, labels)}")
    return keys.index(wanted)


def read_arms(table: Table, name: str, control: Any, yes: Any, doses: Any, categorical: bool) -> ArmColumn:
    """The arms in a column. Without a ``control`` it must be a yes or no."""
    found = table.labels(name)
    if len(found.names) > limits.ARMS:
        kind = "an amount, not a set of arms" if table.kind(name) == "numeric" else "too varied to be arms"
        raise DataError(
            f"The encouragement column {shown(name)} has {len(found.names):,} different values, so it is "
            f"{kind}: a study has at most {limits.ARMS}. Cut it into a few bands, or name another column."
        )
    if control is None:
        if doses:
            raise DataError("doses needs the control arm too. Name it with --control (in Python, control=).")
        codes = rows.binary(table, name, "encouragement", yes)
        seen = [found.codes[codes == arm] for arm in (0, 1)]
        return ArmColumn(codes, tuple(found.names[own[0]] if len(own) else "" for own in seen))
    if yes is not None:
        raise DataError(f"Both control and yes say how {shown(name)} is coded. Keep control alone.")
    first = _control(table, name, control)
    order = [first, *(code for code in range(len(found.names)) if code != first)]
    if len(order) < 2:
        raise DataError(
            f"The encouragement column {shown(name)} is {shown(control)} in every row. A study needs a "
            "control and at least one other arm: check the column and any filter."
        )
    if doses:
        rising = [code for one in as_tuple(doses) if (code := find_arm(found.names, one, "doses")) != first]
        if sorted(rising) != sorted(order[1:]):
            others = listed((found.names[code] for code in order[1:]), limits.ARMS)
            raise DataError(f"doses must list each of {others} once, from the least to the most.")
        order = [first, *rising]
    labels = tuple(found.names[code] for code in order)
    codes = np.append(np.argsort(order), np.nan)[found.codes]
    return ArmColumn(codes, labels, bool(doses) or (not categorical and _are_amounts(labels)))


def _control(table: Table, name: str, control: object) -> int:
    """The control's code. In a labelled file it may be given by its label or by its number."""
    found, coded, wanted = table.labels(name), table.labels(name, coded=True), words.key(control)
    if wanted in found.keys:
        return found.keys.index(wanted)
    if wanted in coded.keys:
        return int(found.codes[coded.codes == coded.keys.index(wanted)][0])
    remedy = (
        suggest(control, found.names) if found.names else "It is blank in every row: name another column."
    )
    if (found.codes < 0).any() and wanted in words.MISSING | {""}:
        remedy = f"It was read as a blank: pass {option('not_missing', [str(control)])}, or fill in a label."
    raise DataError(f"The control {shown(control)} is not a value of {shown(name)}. {remedy}")


def _are_amounts(labels: Sequence[str]) -> bool:
    """Whether the encouragements are numbers, other than the 1, 2, 3 with which kinds are coded."""
    if len(labels) < 3 or not all(words.is_number(words.key(label)) for label in labels[1:]):
        return False
    return bool((np.diff([float(words.key(label)) for label in labels[1:]]) != 1).any())


def require_large_enough(name: str, arms: ArmColumn, usable: np.ndarray) -> None:
    """Refuse one of several arms that has only a few rows. It is as likely to be a typing error."""
    counts = np.bincount(arms.codes[usable].astype(int), minlength=len(arms.labels))
    if len(counts) > 2 and counts.min() < FEWEST_ROWS:
        label = arms.labels[counts.argmin()]
        nearest = suggest(label, [other for other in arms.labels if other != label])
        raise DataError(
            f"The arm {shown(label)} of {shown(name)} has {counted(int(counts.min()))}, too few to estimate "
            f"its effect. Merge it with another arm, or drop its rows with "
            f"{option('missing', [f'{name}={label}'])}." + (f" {nearest}" if nearest.endswith("?") else "")
        )


def by_arm(labels: Sequence[str], given: Any, what: str) -> list[Any]:
    """One entry for each arm, from one for them all or a mapping by label. The control's may be None."""
    if not isinstance(given, Mapping):
        return [None, *[given] * (len(labels) - 1)]
    entries: list[Any] = [None] * len(labels)
    for name, value in given.items():
        place = find_arm(labels, name, f"The {what}")
        if entries[place] is not None:
            raise DataError(f"The arm {shown(labels[place])} is given a {what} twice. Keep one.")
        entries[place] = value
    if absent := [label for label, entry in zip(labels[1:], entries[1:], strict=True) if entry is None]:
        raise DataError(f"There is no {what} for {listed(absent)}. Give one for each arm, even if it is 0.")
    return entries


def columns_in(given: Any) -> tuple[str, ...]:
    """The columns that a number, a column's name, or a mapping of those, reads."""
    values = given.values() if isinstance(given, Mapping) else [given]
    return tuple(dict.fromkeys(value for value in values if isinstance(value, str)))


def check_amounts(given: Any, what: str) -> None:
    """Refuse anything but a number of 0 or more, a column's name, or a mapping from arms to those."""
    for arm, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not (isinstance(value, str) or (number and math.isfinite(value) and value >= 0)):
            whose = "" if arm is None else f" of {shown(arm)}"
            raise DataError(f"The {what}{whose} is {shown(value)}. Give a number, 0 or more, or a column.")


def amount(table: Table, value: Any, what: str, needed: Any = True) -> np.ndarray:
    """A number or a column for each row. A column may be blank only where it is not ``needed``."""
    if not isinstance(value, str):
        return np.full(len(table), float(value or 0))
    values = table.numbers(name := table.find(value, f"{what} column"))
    for wrong, fault in ((np.isnan(values) & needed, "blank"), (values < 0, "negative")):
        if wrong.any():
            raise DataError(
                f"The {what} column {shown(name)} is {fault} in {table.where(wrong)}. Give a number, 0 or "
                "more, for everyone who can get that arm."
            )
    return np.nan_to_num(values)


def amounts(table: Table, labels: Sequence[str], given: Any, what: str, eligible: Any = None) -> np.ndarray:
    """What each encouragement costs for each row: [n], or with several [arms − 1, n]. The control is free."""
    control, *entries = by_arm(labels, given, what)
    if control:
        raise DataError(
            f"The control {shown(labels[0])} has a {what}. Give what each other arm costs beyond the control."
        )
    needed = [True] * len(entries) if eligible is None else np.atleast_2d(eligible)
    lines = [amount(table, entry, what, own) for entry, own in zip(entries, needed, strict=True)]
    return lines[0] if len(lines) == 1 else np.stack(lines)


def known_chances(table: Table, labels: Sequence[str], given: Any) -> np.ndarray:
    """The stated propensity of each encouragement: [n], or with several [arms − 1, n]. NaN where blank."""
    if isinstance(given, str) and len(labels) > 2:
        raise DataError(
            f"propensity is the one column {shown(given)}, but the study has {len(labels)} arms. Give a "
            f"number or a column for each, as in {option('propensity', {labels[1]: given})}."
        )
    control, *lines = (
        rows.propensities(table, table.find(one, "propensity column"))
        if isinstance(one, str)
        else np.full(len(table), np.nan if one is None else float(one))
        for one in by_arm(labels, given, "propensity")
    )
    total = np.sum(lines, axis=0)
    wrong = (total > 1 + 1e-6) | (np.abs(total + control - 1) > 0.02)
    if wrong.any():
        raise DataError(
            f"The arms' propensities sum to {(total + np.nan_to_num(control))[wrong][0]:.3g} in "
            f"{table.where(wrong)}. With the control's they must sum to 1; it may be left out."
        )
    return lines[0] if len(lines) == 1 else np.stack(lines)


def absent_from_strata(arm: np.ndarray, strata: np.ndarray, units: np.ndarray) -> list[tuple[int, int]]:
    """Each arm that a stratum lacks beyond what chance explains, with a row of that stratum."""
    first = np.unique(strata * (units.max() + 1) + units, return_index=True)[1]
    counts = np.zeros((strata.max() + 1, arm.max() + 1))
    np.add.at(counts, (strata, arm), 1)
    by_chance = (1 - counts.sum(axis=0) / len(arm))[None, :] ** np.bincount(strata[first])[:, None]
    found = np.argwhere((counts == 0) & (by_chance < 0.01 / counts.size))
    return [(int(lacked), int(np.argmax(strata == stratum))) for stratum, lacked in found]
