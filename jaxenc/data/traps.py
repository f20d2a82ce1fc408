"""Faults that are common in real studies and that show in the table itself, before any model is fitted."""

import math
import re
from collections.abc import Iterator

import numpy as np

from jaxenc.data import words
from jaxenc.data.encoding import Encoder
from jaxenc.data.options import counted, listed, option, shown
from jaxenc.data.roles import Roles
from jaxenc.data.rows import ARMS
from jaxenc.data.table import Table
from jaxenc.errors import DataError

_COPY, _NEAR_COPY = 0.9999, 0.95
"""Correlations at which a covariate is a copy of another column, and suspiciously like it."""

_MISSING_CODES = (
    -9,
    -77,
    -88,
    -98,
    -99,
    -998,
    -999,
    -9999,
    -99999,
    99,
    998,
    999,
    9999,
    99999,
    999999,
    9999999,
)


def require_recorded_treatment(name: str, treated: np.ndarray, encouraged: np.ndarray) -> None:
    """Refuse a treatment whose blanks are not missing values but stand for one of its answers."""
    blank = np.isnan(treated)
    if blank.all():
        raise DataError(f"The treatment column {shown(name)} is blank in every row. Name another column.")
    for arm, label in enumerate(ARMS):
        rows = encouraged == arm
        if rows.any() and blank[rows].all():
            meaning = "all took" if arm else "could not take"
            raise DataError(
                f"The treatment column {shown(name)} is blank for the whole {label} arm "
                f"({counted(int(rows.sum()))}), so dropping incomplete rows would remove that arm. If they "
                f"{meaning} the treatment, say so with {option('blank_treatment', arm)}."
            )
    if blank.any() and (treated[~blank] == 1).all():
        raise DataError(
            f"The treatment column {shown(name)} is 1 or blank ({counted(int(blank.sum()))}) and never 0. If "
            f"a blank means that the treatment was not taken, say so with {option('blank_treatment', 0)}."
        )


def uneven_blanks(role: str, name: str, values: np.ndarray, encouraged: np.ndarray) -> Iterator[str]:
    """Warn when one arm loses more rows than chance explains: the arms that remain are then not alike."""
    arms = [np.isnan(values[encouraged == arm]) for arm in (0, 1)]
    rates = [float(blank.mean()) for blank in arms]
    pooled = float(np.concatenate(arms).mean())
    error = math.sqrt(pooled * (1 - pooled) * sum(1 / len(blank) for blank in arms))
    if abs(rates[1] - rates[0]) > max(1.96 * error, 0.01):
        remedy = (
            f"If a blank means that it was not taken, pass {option('blank_treatment', 0)}."
            if role == "treatment"
            else "Fill the blanks with a low and then a high value to see how much that matters."
        )
        yield (
            f"The {role} {shown(name)} is missing more often in one arm: for {rates[1]:.1%} of the "
            f"encouraged and {rates[0]:.1%} of the others. Dropping those rows can bias every estimate. "
            f"{remedy}"
        )


def extreme_weights(name: str, weights: np.ndarray) -> Iterator[str]:
    """``weights`` have mean 1."""
    effective = len(weights) / float(np.mean(weights**2))
    if effective < len(weights) / 4 or weights.max() > max(20, len(weights) / 100):
        yield (
            f"The weights in {shown(name)} are extreme: the largest is {weights.max():,.0f} times the mean, "
            f"and {counted(len(weights))} carry the information of {effective:,.0f}. Intervals may be too "
            "narrow; check the largest weights, or trim them."
        )


def constant(role: str, name: str, values: np.ndarray) -> Iterator[str]:
    if values.min() == values.max():
        yield (
            f"The {role} {shown(name)} is {values[0]:g} in every row, so encouragement can have no effect on "
            "it. Check that this is the right column."
        )


def missing_codes(table: Table, name: str, values: np.ndarray) -> Iterator[str]:
    """Warn of a number such as -99 or 9999 that stands far from the rest, or that the file labels."""
    filled = values[~np.isnan(values)]
    coded = np.isin(filled, _MISSING_CODES)
    suspects = set()
    if coded.any() and not coded.all():
        low, high = filled[~coded].min(), filled[~coded].max()
        suspects = {
            words.number_text(code)
            for code in np.unique(filled[coded])
            if code < 0 <= low or not 2 * low - high <= code <= 2 * high - low
        }
    labels = table.value_labels.get(name, {})
    unanswered = r"refus|know|missing|applicable|no answer|unknown|^dk$|^n/?a$"
    suspects |= {
        code
        for code, label in labels.items()
        if re.search(unanswered, words.key(label)) and words.is_number(code) and float(code) in filled
    }
    for code in sorted(suspects):
        yield (
            f"Column {shown(name)} has {code} in {counted(int((filled == float(code)).sum()))}, which looks "
            "like a code for missing but was used as a number. If it is one, pass "
            f"{option('missing', [f'{name}={code}'])}."
        )


def blank_words(table: Table, name: str) -> Iterator[str]:
    """Say when a word among labels was taken for a blank, since NA may be a place."""
    spelt = table.knowing({"not_missing": "na"}, {}).cells(name)
    count = int((spelt.codes >= 0).sum() - (table.cells(name).codes >= 0).sum())
    if count and table.kind(name) == "category":
        yield (
            f"In column {shown(name)}, 'NA' was read as missing in {counted(count)}. If it is a real label, "
            f"pass {option('not_missing', ['NA'])}."
        )


def suspect_covariates(
    table: Table, encoder: Encoder, roles: Roles, later: dict[str, np.ndarray], declared: set[str]
) -> Iterator[str]:
    """Refuse a covariate that copies the treatment or the outcome, and warn of lesser faults.

    ``later`` holds the encouragement, treatment and outcome. ``declared`` columns had their kind given.
    """
    for name, kind in encoder.kinds.items():
        if table.is_blank(name):
            yield f"Column {shown(name)} is blank in every row that is used, so it adds nothing."
            continue
        if kind == "category":
            values = table.labels(name).codes
            yield from blank_words(table, name)
            if name not in declared and table.has_leading_zeros(name):
                yield (
                    f"Column {shown(name)} has leading zeros, so it was read as categories. If it is a "
                    f"quantity, pass {option('numeric', [name])}."
                )
        else:
            values = (table.dates if kind == "date" else table.numbers)(name)
            if kind == "numeric":
                yield from missing_codes(table, name, values)
            if kind == "numeric" and name not in declared and _is_numbering(name, values):
                yield (
                    f"Column {shown(name)} has a different whole number in every row, so it looks like an "
                    "ID. It was used as a quantity; leave it out if it is an ID."
                )
        yield from _copies(name, values, roles, later)


def _copies(name: str, values: np.ndarray, roles: Roles, later: dict[str, np.ndarray]) -> Iterator[str]:
    likeness = {role: _likeness(values, target) for role, target in later.items()}
    role = max(likeness, key=likeness.__getitem__)
    original = f"the {role} {shown(getattr(roles, role))}"
    # A rule may decide the encouragement from one covariate. Bounds can handle that, so it is allowed.
    if role == "encouragement":
        if likeness[role] > _COPY:
            yield (
                f"Column {shown(name)} determines {original}, so the arms do not overlap. If it is a copy, "
                "leave it out."
            )
    elif likeness[role] > _COPY:
        raise DataError(
            f"Column {shown(name)} copies {original}. Covariates must be measured before the encouragement: "
            "leave it out."
        )
    elif likeness[role] > _NEAR_COPY:
        yield (
            f"Column {shown(name)} nearly copies {original} (correlation {likeness[role]:.3f}). If it was "
            "measured after the encouragement, it biases every estimate: leave it out."
        )


def _likeness(values: np.ndarray, target: np.ndarray) -> float:
    """How well a column predicts ``target``, as a correlation: by its levels, its values or its blanks."""
    if values.dtype.kind == "i":
        counts = np.bincount(values + 1)
        if len(counts) > len(values) / 10:
            return 0.0
        return _correlation((np.bincount(values + 1, target) / np.maximum(counts, 1))[values + 1], target)
    blank = np.isnan(values)
    if not blank.any():
        return _correlation(values, target)
    by_value = _correlation(values[~blank], target[~blank]) if (~blank).sum() >= 30 else 0.0
    return max(by_value, _correlation(blank.astype(float), target))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    if len(first) < 20 or first.min() == first.max() or second.min() == second.max():
        return 0.0
    return abs(float(np.corrcoef(first, second)[0, 1]))


def _is_numbering(name: str, values: np.ndarray) -> bool:
    if len(values) < 50 or not (values == np.round(values)).all() or len(np.unique(values)) < len(values):
        return False
    return bool(re.search(r"(^|[_ ])id$|^id_", name.lower()) or name.endswith("ID")) or np.ptp(
        values
    ) < 2 * len(values)


def group_proxies(table: Table, encoder: Encoder, group: str, codes: np.ndarray) -> Iterator[str]:
    """Warn when a policy that is meant not to see the group sees a copy of it."""
    copies = [
        name
        for name, kind in encoder.kinds.items()
        if kind in ("binary", "category") and _same_partition(table.labels(name).codes, codes)
    ]
    if copies:
        yield (
            f"The policy sees {listed(copies)}, which copies the group {shown(group)}. To keep the group "
            "from the policy, name the columns that it may see with --features."
        )


def _same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    pairs = len(np.unique((first + 1) * (second.max() + 1) + second))
    return pairs == len(np.unique(first)) == second.max() + 1
