"""Reading the columns that have a part in a study, and choosing the rows that can be used."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxenc.errors import DataError, suggest
from jaxenc.files import words
from jaxenc.files.options import as_tuple
from jaxenc.files.table import Table
from jaxenc.wording.phrases import listed, option, shown

ARMS = ("not encouraged", "encouraged")
_YES = {"encouragement": "was encouraged", "treatment": "took the treatment", "outcome": "had the outcome"}


def select(table: Table, where: Mapping[str, Any]) -> Table:
    """The rows in which each column of ``where`` has one of its values."""
    keep = np.ones(len(table), bool)
    for name, values in where.items():
        keep &= np.any([_rows_with(table, table.find(name, "where column"), v) for v in as_tuple(values)], 0)
    if not keep.any():
        raise DataError(f"No row meets all of where={dict(where)!r}. Loosen the conditions.")
    return table.take(np.flatnonzero(keep))


def _rows_with(table: Table, name: str, value: object) -> np.ndarray:
    wanted = words.key(value)
    for coded in (False, True):
        labels = table.labels(name, coded=coded)
        if wanted in labels.keys:
            return labels.codes == labels.keys.index(wanted)
    if wanted in words.TRUTH and table.kind(name) == "binary":
        return table.numbers(name) == words.TRUTH[wanted]
    raise DataError(
        f"Column {shown(name)} never has the value {shown(value)}. {suggest(value, labels.names)}"
    )


def binary(table: Table, name: str, role: str, yes: object = None) -> np.ndarray:
    """A column as 0 and 1, NaN where blank. ``yes`` is the value that means 1, if the user has said."""
    codes = table.cells(name).labels()
    if len(codes.keys) > 2:  # "None" can be one of the two arms, but not a third.
        codes = table.cells(name, among_values=True).labels()
    given = table.value_labels.get(name, {})
    names = [given.get(key, text) for key, text in zip(codes.keys, codes.names, strict=True)]
    found = f"The {role} column {shown(name)} must be binary, but it holds {listed(names)}."
    if yes is not None and len(names) <= 2:
        return np.where(codes.codes < 0, np.nan, _rows_with(table, name, yes))
    by_code = [words.TRUTH.get(key) for key in codes.keys]
    by_label = [words.TRUTH.get(words.key(label)) for label in names]
    meanings = {tuple(reading) for reading in (by_code, by_label) if None not in reading}
    if len(meanings) == 1 and yes is None:
        return np.array([*meanings.pop(), np.nan])[codes.codes]
    if len(names) <= 2:
        numeric = not meanings and table.kind(name) == "numeric"
        if numeric and set(table.numbers(name)[codes.codes >= 0]) <= {0, 1}:
            return table.numbers(name)
        raise DataError(
            f"{found} {'Its labels contradict its codes' if meanings else 'That coding is ambiguous'}, so "
            + _yes_hint(name, role, names)
        )
    odd = np.array([label is None and code is None for label, code in zip(by_label, by_code, strict=True)])
    odd = odd if odd.any() else np.arange(len(names)) >= 2
    stray = names[int(np.argmax(odd))]
    arms = (
        " If these are several arms, name the one with no encouragement with --control (in Python, control=)."
    )
    raise DataError(
        f"{found} {shown(stray)} is in {table.where(codes.codes == np.argmax(odd))}. Recode the column to 0 "
        f"and 1; or if that value means missing, pass {option('missing', [f'{name}={stray}'])}; or keep two "
        "of the values with --where." + arms * (role == "encouragement")
    )


def _yes_hint(name: str, role: str, values: list[str]) -> str:
    """The remedy for an unclear coding. It favours no value, as a wrong guess would reverse every sign."""
    meaning = f"that a person {_YES[role]}" if role in _YES else "yes"
    offers = [f"if it is {shown(value)}, pass {option('yes', {name: value})}" for value in values]
    if len(values) == 1:
        offers.append(f"if {shown(values[0])} means the opposite, recode the column to 0 and 1")
    return f"say which value means {meaning}: {'; '.join(offers)}. The wrong one reverses the results."


def outcomes(table: Table, name: str, yes: object = None) -> np.ndarray:
    """The outcome as numbers. Two labelled codes, such as 1 Yes and 2 No, are a binary outcome."""
    if yes is not None or (table.is_labelled(name) and len(table.labels(name).keys) == 2):
        return binary(table, name, "outcome", yes)
    values = table.numbers(name, remedy="If the outcome has two values, say which is 1 with --yes.")
    # The kernels square the outcome in float32.
    if (np.abs(values) > 1e15).any():
        raise DataError(
            f"The outcome {shown(name)} has {values[np.abs(values) > 1e15][0]:g} in "
            f"{table.where(np.abs(values) > 1e15)}, which is too large to work with. Correct it, or use "
            "larger units."
        )
    return values


def sampling_weights(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    if (values < 0).any():
        raise DataError(
            f"The weights column {shown(name)} has a negative value ({values[values < 0][0]:g}) in "
            f"{table.where(values < 0)}. Weights must be 0 or more: correct it, or leave the cell blank."
        )
    return values


def propensities(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    outside = (values < 0) | (values > 1)
    if outside.any():
        raise DataError(
            f"The propensity column {shown(name)} has {values[outside][0]:g} in {table.where(outside)}. "
            "Give each row's chance of being encouraged, from 0 to 1."
        )
    return values


def identities(table: Table, name: str) -> np.ndarray:
    """A code for each different ID, -1 where blank. 007 and 7 are different IDs; 7.0 and 7 are not."""
    cells = table.cells(name)
    text = cells.text
    if not cells.all_digits:
        text = pc.replace_substring_regex(pc.utf8_lower(text), r"^(\d+)\.0+$", r"\1")
    elif len(text) and (pc.max(pc.binary_length(text)).as_py() < 18):
        # Whole numbers hash far more quickly than text. A leading 1 keeps 007 apart from 7.
        numbers = pc.cast(text, "int64").to_numpy() + 10 ** pc.binary_length(text).to_numpy().astype(np.int64)
        return np.append(pd.factorize(numbers)[0], -1)[cells.codes]
    return np.append(text.dictionary_encode().indices.to_numpy().astype(int), -1)[cells.codes]


def crossed(columns: list[np.ndarray]) -> np.ndarray:
    """A dense code for each combination of codes that occurs."""
    combined = np.zeros_like(columns[0])
    for codes in columns:
        combined = np.unique(combined * (codes.max() + 1) + codes, return_inverse=True)[1]
    return combined


def count_dropped(
    reasons: Mapping[str, np.ndarray], encouraged: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """Which rows are usable, and a table of the others, each counted under the first reason that applies."""
    usable = np.ones(len(encouraged), bool)
    counts = []
    for reason, unusable in reasons.items():
        arm = encouraged[usable & unusable]
        if len(arm):
            counts.append((reason, int((arm == 1).sum()), int((arm == 0).sum()), len(arm)))
        usable &= ~unusable
    return usable, pd.DataFrame(counts, columns=["reason", "encouraged", "not_encouraged", "rows"])


def describe_dropped(dropped: pd.DataFrame) -> str:
    return "; ".join(
        f"{reason}: {rows:,}" + (f" ({one:,} encouraged, {zero:,} not)" if one + zero else "")
        for reason, one, zero, rows in dropped.itertuples(index=False)
    )


def require_every_arm(
    name: str, encouraged: np.ndarray, arms: Sequence[str], usable: np.ndarray, dropped: pd.DataFrame
) -> None:
    for arm, label in enumerate(arms):
        if (encouraged[usable] == arm).any():
            continue
        if (encouraged == arm).any() or np.isnan(encouraged).all():
            raise DataError(
                f"No row is left in the {label} arm of {shown(name)} once incomplete rows are dropped "
                f"({describe_dropped(dropped)}). Fill in those columns, or name others."
            )
        blanks = " If blanks stand for that arm, fill them in." if np.isnan(encouraged).any() else ""
        raise DataError(
            f"The encouragement column {shown(name)} is {1 - arm} in every row, so the {label} arm is empty. "
            f"A study needs both arms: check the column and any filter.{blanks}"
        )


def require_outcomes(name: str, outcome: np.ndarray, encouraged: np.ndarray, arms: Sequence[str]) -> None:
    for arm, label in enumerate(arms):
        if np.isnan(outcome[encouraged == arm]).all():
            where = "every row" if np.isnan(outcome).all() else f"the whole {label} arm"
            raise DataError(
                f"The outcome {shown(name)} is missing in {where}, so no gain can be estimated. Fill it in, "
                "or name another column."
            )


def arm_counts(encouraged: np.ndarray) -> tuple[int, int]:
    """How many were not encouraged, and how many were. Blanks count in neither."""
    return int((encouraged == 0).sum()), int((encouraged == 1).sum())
