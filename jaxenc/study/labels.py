"""Words for columns and their values. They change what is shown, and never what is computed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxenc.errors import DataError
from jaxenc.files import words
from jaxenc.files.table import Table
from jaxenc.wording.phrases import shown


@dataclass(frozen=True)
class DisplayLabels:
    """``labels`` gives words for columns, and ``value_labels`` for each column's values, by their keys."""

    labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table, used: set[str], labels: Any, value_labels: Any) -> "DisplayLabels":
        """The labels of the ``used`` columns: those given, and otherwise the file's own."""
        nested = isinstance(value_labels, Mapping) and all(
            isinstance(one, Mapping) for one in value_labels.values()
        )
        if not isinstance(labels, Mapping | None) or not (value_labels is None or nested):
            raise DataError(
                "labels must map columns to words, as in {'inc': 'income'}, and value_labels must map "
                "columns to the words for their values, as in {'male': {0: 'women', 1: 'men'}}."
            )
        columns = table.column_labels | {
            table.find(name, "labelled column"): words.clean(text) for name, text in (labels or {}).items()
        }
        columns = {name: text for name, text in columns.items() if name in used and text}
        # Two columns under one label could not be told apart in a rule or a reason.
        every = [columns.get(name, name) for name in used]
        columns = {
            name: text if every.count(text) == 1 else f"{text} ({name})" for name, text in columns.items()
        }
        values = {name: dict(known) for name, known in table.value_labels.items() if name in used}
        for name, known in (value_labels or {}).items():
            column = table.find(name, "column of the value labels")
            given = {_key(value): words.clean(text) for value, text in known.items()}
            if len(set(given.values())) < len(given):
                raise DataError(f"Two values of {shown(column)} have the same label. Give each its own.")
            # A file's label has replaced its code wherever the column is a category.
            renamed = {
                words.key(text): given[code] for code, text in values.get(column, {}).items() if code in given
            }
            values[column] = values.get(column, {}) | renamed | given
        return cls(columns, {name: known for name, known in values.items() if name in used})

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "DisplayLabels":
        """From any mapping that may hold the two fields, such as a study's settings."""
        values = state.get("value_labels", {}).items()
        return cls(
            {str(name): str(text) for name, text in state.get("labels", {}).items()},
            {str(name): {str(key): str(text) for key, text in known.items()} for name, known in values},
        )

    def to_dict(self) -> dict[str, Any]:
        """The fields that are not empty."""
        return {name: dict(value) for name, value in vars(self).items() if value}

    def column(self, name: str) -> str:
        return self.labels.get(name, name)

    def value(self, name: str, value: object) -> str | None:
        """The words for one of a column's values, if it has any."""
        known, key = self.value_labels.get(name, {}), _key(value)
        return known.get(key) or known.get(_key(words.TRUTH.get(key, key)))

    def group(self, columns: tuple[str, ...], label: str) -> str | None:
        """The words for a group, if each of the values that make it up has some."""
        column, sign, value = label.partition(": ")
        if len(columns) > 1 and sign and column in columns:
            return self.group((column,), value)
        parts = label.split(" & ") if len(columns) > 1 else [label]
        found = [self.value(name, part) for name, part in zip(columns, parts, strict=False)]
        # "Yes" names nobody without its question.
        named = all(one and words.key(one) not in words.TRUTH for one in found)
        return " & ".join(map(str, found)) if len(parts) == len(columns) and named else None


def _key(value: object) -> str:
    return words.key(int(value) if isinstance(value, bool) else value)
