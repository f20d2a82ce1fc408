"""The flags that several commands share. Each is also a key of a config file.

A field that is None was not given, so a config file may fill it; otherwise the library's default holds.
"""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter, Token

from jaxenc.cli.console import warn
from jaxenc.errors import DataError

if TYPE_CHECKING:
    from jaxenc.data.study import Study


def split_names(text: str) -> list[str]:
    """Names with commas between them. One that holds a comma goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()]


def convert_names(_: object, tokens: Sequence[Token]) -> list[str]:
    return [name for token in tokens for name in split_names(token.value)]


def pairs(entries: Iterable[str] | None, flag: str, form: str) -> list[tuple[str, str]]:
    """The two sides of each ``NAME=VALUE``."""
    split = [(entry, *entry.partition("=")) for entry in entries or ()]
    for entry, _, sign, value in split:
        if not (sign and value.strip()):
            raise DataError(f"{flag} takes {form}, but was given {entry!r}.")
    return [(name.strip(), value.strip()) for _, name, _, value in split]


def given(options: object) -> dict[str, Any]:
    """The fields that were set."""
    return {name: value for name, value in vars(options).items() if value is not None}


STUDY, READING, MODELS, OUTPUT = (
    Group(name, sort_key=place)
    for place, name in ((10, "Study"), (14, "Reading the file"), (13, "Models"), (9, "Run"))
)
Column = Annotated[str | None, Parameter(metavar="COL")]
Names = Annotated[list[str] | None, Parameter(converter=convert_names, metavar="A,B")]
Entries = Annotated[list[str] | None, Parameter(allow_leading_hyphen=True, metavar="COL=VALUE")]
Switch = Annotated[bool | None, Parameter(negative_bool="no-")]

Data = Annotated[str, Parameter(allow_leading_hyphen=True, help="The table's file, or - for standard input.")]
OutFolder = Annotated[Path, Parameter(group=OUTPUT, metavar="DIR", help="The folder for the results.")]
MaybeOutFolder = Annotated[
    Path | None, Parameter(group=OUTPUT, metavar="DIR", help="A folder for the results.")
]
Config = Annotated[
    Path | None, Parameter(group=OUTPUT, metavar="FILE.toml", help="A file of settings. Flags override it.")
]
Note = Annotated[
    str | None,
    Parameter(group=OUTPUT, metavar="TEXT", help="A line to head the report, such as the data's source."),
]
Seed = Annotated[int, Parameter(group=OUTPUT, metavar="N", help="The seed of every random choice.")]
Json = Annotated[bool, Parameter(group=OUTPUT, help="Print the results as JSON, alone on standard output.")]


@Parameter(name="*", group=READING)
@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    missing: Annotated[Entries, Parameter(metavar="[COL=]VALUE")] = None
    """A further value that means missing, such as refused or age=-99. Repeatable."""
    not_missing: Annotated[Entries, Parameter(metavar="[COL=]VALUE")] = None
    """A usual spelling of missing that is a real label here, such as NA. Repeatable."""
    decimal: Annotated[str | None, Parameter(metavar="MARK")] = None
    """The decimal mark, . or ,"""
    dates: Annotated[str | None, Parameter(metavar="ORDER")] = None
    """day-first, month-first, or a format such as %d/%m/%y."""
    encoding: Annotated[str | None, Parameter(metavar="NAME")] = None
    """The encoding of a text file, such as cp1252."""
    delimiter: Annotated[str | None, Parameter(metavar="CHAR")] = None
    """The character between fields, or tab."""
    header_row: Annotated[int | None, Parameter(metavar="N")] = None
    """The line that holds the column names, counting from 1."""
    sheet: Annotated[str | None, Parameter(metavar="NAME")] = None
    """The sheet of a workbook."""
    duplicates: Literal["first", "last"] | None = None
    """Which of two columns with the same name to use."""


@Parameter(name="*", group=STUDY)
@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    encouragement: Column = None
    """Who was encouraged. Required."""
    treatment: Column = None
    """Who took the treatment. Required."""
    outcome: Column = None
    """What followed. Required."""
    covariates: Names = None
    """Columns measured before the encouragement, or patterns such as '*_list'. Required."""
    group: Column = None
    """The groups to compare and hold to parity."""
    features: Names = None
    """What the policy may see. By default, the covariates without the group."""
    weights: Column = None
    """Sampling weights."""
    cluster: Column = None
    """Rows that were encouraged or sampled together."""
    strata: Names = None
    """Columns within which the encouragement was randomised."""
    propensity: Annotated[str | None, Parameter(metavar="NUMBER|COL")] = None
    """The known chance of being encouraged. By default it is estimated."""
    minimize: Switch = None
    """A lower outcome is better."""
    treatment_cost: float | None = None
    """The cost of one treatment, in the outcome's units."""
    encouragement_cost: float | None = None
    """The cost of one encouragement, in the outcome's units."""
    where: Entries = None
    """Use only the rows with this value. Repeat it for more values or more columns."""
    yes: Entries = None
    """The value that means yes in a binary column with its own coding, such as arm=2. Repeatable."""
    blank_treatment: Annotated[int | None, Parameter(metavar="0|1")] = None
    """What a blank treatment stands for. By default such rows are dropped."""
    categorical: Names = None
    """Columns of numbers that are codes for categories."""
    numeric: Names = None
    """Columns to read as quantities despite leading zeros or value labels."""

    def open(self, data: str, reading: ReadingOptions) -> "Study":
        """The study of the file ``data``. Its warnings are shown now, before the long work."""
        settings = given(self)
        absent = [
            name for name in ("encouragement", "treatment", "outcome", "covariates") if name not in settings
        ]
        if absent:
            raise DataError(
                f"The study needs {', '.join(f'--{name}' for name in absent)}. Name the columns with those "
                "flags, or in a file given by --config."
            )
        settings["yes"] = dict(pairs(self.yes, "--yes", "COL=VALUE"))
        settings["where"] = {}
        for column, value in pairs(self.where, "--where", "COL=VALUE"):
            settings["where"].setdefault(column, []).append(value)
        if self.propensity is not None:
            settings["propensity"] = number_or_text(self.propensity)

        from jaxenc.data.study import Study

        study = Study(data, **settings, **given(reading))
        warn(study.warnings)
        return study


@Parameter(name="*", group=MODELS)
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    nuisance: Literal["auto", "glm", "boosted"] | None = None
    """The learner of propensity, take-up and outcome. The default, auto, chooses by cross-validation."""
    outcome_model: Literal["direct", "through-takeup"] | None = None
    """Regress the outcome within each arm (the default), or on the treatment, which must be unconfounded."""
    clip: float | None = None
    """Keep propensities at least this far from 0 and 1."""
    folds: Annotated[int | None, Parameter(metavar="N")] = None
    """The number of cross-fitting folds, by default 5."""

    def arguments(self) -> dict[str, Any]:
        """The ``nuisance`` and ``folds`` arguments of the library's functions, where they were given."""
        from jaxenc.estimation.nuisance import Nuisance

        arguments = given(self)
        details = {name: arguments.pop(name) for name in ("outcome_model", "clip") if name in arguments}
        if details:
            learners: dict[str, Any] = dict.fromkeys(
                ("propensity", "takeup", "outcome"), self.nuisance or "auto"
            )
            arguments["nuisance"] = Nuisance(**learners, **details)
        return arguments


NO_STUDY, NO_READING, NO_MODELS = StudyOptions(), ReadingOptions(), ModelOptions()


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
