"""Faults that are common in real studies and that show in the table itself, before any model is fitted."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from jaxenc.errors import DataError
from jaxenc.files import words
from jaxenc.files.table import Kind, Table
from jaxenc.study import leaks
from jaxenc.study.encoding import Encoder
from jaxenc.study.roles import Roles
from jaxenc.threads import in_parallel
from jaxenc.wording.phrases import counted, option, shown
from jaxenc.wording.sentences import say

_COPY = 0.9999
"""The correlation at which a covariate is a copy of another column."""

_NEGATIVE_CODES = (-9, -77, -88, -98, -99, -998, -999, -9999, -99999)
_MISSING_CODES = (*_NEGATIVE_CODES, 99, 998, 999, 9999, 99999, 999999, 9999999)
"""Numbers with which surveys commonly mark a missing answer."""


def require_recorded_treatment(
    name: str, treated: np.ndarray, encouraged: np.ndarray, arms: Sequence[str]
) -> None:
    """Refuse a treatment whose blanks are not missing values but stand for one of its answers."""
    blank = np.isnan(treated)
    if blank.all():
        raise DataError(f"The treatment column {shown(name)} is blank in every row. Name another column.")
    for arm, label in enumerate(arms):
        rows = encouraged == arm
        if rows.any() and blank[rows].all():
            meaning = "all took" if arm else "could not take"
            raise DataError(
                f"The treatment column {shown(name)} is blank for the whole {label} arm "
                f"({counted(int(rows.sum()))}), so dropping incomplete rows would remove that arm. If they "
                f"{meaning} the treatment, say so with {option('blank_treatment', min(arm, 1))}."
            )
    if blank.any() and (treated[~blank] == 1).all():
        raise DataError(
            f"The treatment column {shown(name)} is 1 or blank ({counted(int(blank.sum()))}) and never 0. If "
            f"a blank means that the treatment was not taken, say so with {option('blank_treatment', 0)}."
        )


def uneven_blanks(
    role: str, name: str, values: np.ndarray, encouraged: np.ndarray, complete_cases: bool
) -> Iterator[str]:
    """Warn when one arm has more blanks than chance explains: the rows that remain are then not alike."""
    arms = [np.isnan(values[encouraged == arm]) for arm in (0, 1)]
    rates = [float(blank.mean()) for blank in arms]
    pooled = float(np.concatenate(arms).mean())
    error = math.sqrt(pooled * (1 - pooled) * sum(1 / len(blank) for blank in arms))
    if abs(rates[1] - rates[0]) > max(1.96 * error, 0.01):
        kept, treatment = role == "outcome" and not complete_cases, role == "treatment"
        yield say("uneven-blanks", role=role, name=name, rates=rates, kept=kept, treatment=treatment)


def extreme_weights(name: str, weights: np.ndarray) -> Iterator[str]:
    """Warn if ``weights``, of mean 1, have a small effective sample size (Kish) or one that dominates."""
    count, largest = len(weights), weights.max()
    effective = count / float(np.mean(weights**2))
    if effective < count / 4 or largest > max(20, count / 100):
        yield say("extreme-weights", name=name, largest=largest, count=count, effective=effective)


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
        count, remedy = int((filled == float(code)).sum()), option("missing", [f"{name}={code}"])
        yield say("missing-code", name=name, code=code, count=count, option=remedy)


def blank_words(table: Table, name: str) -> Iterator[str]:
    """Say when a word among labels was taken for a blank, since NA may be a place."""
    spelt = table.knowing({"not_missing": "na"}, {}).cells(name)
    count = int((spelt.codes >= 0).sum() - (table.cells(name).codes >= 0).sum())
    if count and table.kind(name) == "category":
        yield say("na-read-as-missing", name=name, count=count)


def suspect_covariates(
    table: Table, encoder: Encoder, roles: Roles, observed: dict[str, np.ndarray], declared: set[str]
) -> Iterator[str]:
    """Refuse a covariate that copies the treatment or the outcome, and warn of leaks and lesser faults.

    ``observed`` holds the encouragement, any treatment, and the outcome. ``declared`` columns had their
    kind given.
    """
    targets = {
        role: leaks.Target.of(table, roles, role, observed) for role in observed if role != "encouragement"
    }

    def faults(name: str, kind: Kind) -> Iterator[str]:
        if table.is_blank(name):
            yield say("blank-column", name=name)
            return
        if kind == "category":
            values = table.labels(name).codes
            yield from blank_words(table, name)
            if name not in declared and table.has_leading_zeros(name):
                yield say("leading-zeros", name=name, option=option("numeric", [name]))
        else:
            values = table.quantities(name, kind)
            if kind == "numeric":
                yield from missing_codes(table, name, values)
                if name not in declared and _looks_like_id(name, values):
                    yield say("id-column", name=name)
        correlations = {role: _best_correlation(values, target) for role, target in observed.items()}
        role = max(correlations, key=correlations.__getitem__)
        original, correlation = f"the {role} {shown(getattr(roles, role))}", correlations[role]
        if correlation > _COPY and role in targets:
            raise DataError(
                f"Column {shown(name)} copies {original}. Covariates must be measured before the "
                "encouragement: leave it out."
            )
        if correlation > _COPY:
            # A rule may decide the encouragement from one covariate. Bounds can handle that.
            yield say("covariate-determines-arm", name=name, original=original)
        elif correlation > leaks.NEAR_COPY and role in targets and not targets[role].clears(values):
            yield say("covariate-nearly-copies", name=name, original=original, correlation=correlation)
        elif found := [leak for target in targets.values() if (leak := target.leak(name, values))]:
            yield max(found)[1]

    return chain.from_iterable(in_parallel(lambda one: [*faults(*one)], encoder.kinds.items(), len(table)))


def _best_correlation(values: np.ndarray, target: np.ndarray) -> float:
    """How well a column predicts ``target``, as a correlation: by its levels, its values or its blanks."""
    if (unknown := np.isnan(target)).any():
        values, target = values[~unknown], target[~unknown]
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
    first, second = first - first.mean(), second - second.mean()
    return min(abs(float(first @ second / np.sqrt(first @ first) / np.sqrt(second @ second))), 1.0)


def _looks_like_id(name: str, values: np.ndarray) -> bool:
    """Whether the values are distinct whole numbers that are named as an ID or nearly consecutive."""
    if len(values) < 50 or not (values == np.round(values)).all() or len(np.unique(values)) < len(values):
        return False
    named_as_id = re.search(r"(^|[_ ])id$|^id_", name.lower()) or name.endswith("ID")
    return bool(named_as_id) or np.ptp(values) < 2 * len(values)


def group_proxies(table: Table, encoder: Encoder, group: str, codes: np.ndarray) -> Iterator[str]:
    """Warn when a policy that is meant not to see the group sees a copy of it."""
    copies = [
        name
        for name, kind in encoder.kinds.items()
        if kind in ("binary", "category") and _same_partition(table.labels(name).codes, codes)
    ]
    if copies:
        yield say("feature-copies-group", copies=copies, group=group)


def _same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    pairs = len(np.unique((first + 1) * (second.max() + 1) + second))
    return pairs == len(np.unique(first)) == second.max() + 1
