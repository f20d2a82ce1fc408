"""The flags that several commands share. Each is also a key of a config file.

A field that is None was not given, so a config file may fill it; otherwise the library's default holds.
"""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter, Token

from jaxenc.errors import DataError, emit

if TYPE_CHECKING:
    from jaxenc.study.study import Study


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


def by_arm(entries: Sequence[str], flag: str) -> Any:
    """A number or a column for every arm alike, or from ``ARM=VALUE`` entries a mapping by arm."""
    split = [entry.rpartition("=") for entry in entries]
    if len(split) == 1 and not split[0][1]:
        return number_or_text(entries[0])
    labels = [label.strip() for label, _, _ in split]
    if not all(label and value.strip() for label, _, value in split) or len(set(labels)) < len(labels):
        raise DataError(
            f"{flag} takes one value for all arms, or ARM=VALUE once for each, but was given {list(entries)}."
        )
    return {label: number_or_text(value.strip()) for label, (_, _, value) in zip(labels, split, strict=True)}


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
ByArm = Annotated[list[str] | None, Parameter(allow_leading_hyphen=True, metavar="[ARM=]NUMBER|COL")]
Switch = Annotated[bool | None, Parameter(negative_bool="no-")]

Data = Annotated[str, Parameter(allow_leading_hyphen=True, help="The table's file, or - for standard input.")]
OutFolder = Annotated[Path, Parameter(group=OUTPUT, metavar="DIR", help="The folder for the results.")]
MaybeOutFolder = Annotated[
    Path | None, Parameter(group=OUTPUT, metavar="DIR", help="A folder for the results.")
]
Population = Annotated[
    Path | None,
    Parameter(
        group=STUDY,
        metavar="FILE",
        help="The people who will really be served. Figures and limits then describe them.",
    ),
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
    """Who was encouraged, or each person's arm. Required."""
    control: Annotated[str | None, Parameter(metavar="LABEL")] = None
    """The arm with no encouragement. Required with several arms."""
    doses: Names = None
    """The other arms from the least to the most, if they are sizes of one thing."""
    eligible: Annotated[Entries, Parameter(metavar="ARM=COL")] = None
    """The yes-or-no column that says who can get an arm. Repeatable."""
    treatment: Column = None
    """Who took the treatment. A plain trial has none."""
    outcome: Column = None
    """What followed. Required."""
    covariates: Names = None
    """Columns measured before the encouragement, or patterns such as '*_list'. Required."""
    group: Annotated[list[str] | None, Parameter(metavar="COL[,COL]")] = None
    """The groups to compare and hold to parity."""
    parity: Literal["combinations", "each"] | None = None
    """With several group columns, compare their combinations (the default), or each column apart."""
    features: Names = None
    """What the policy may see. By default, the covariates without the group."""
    weights: Column = None
    """Sampling weights."""
    cluster: Column = None
    """Rows that were encouraged or sampled together."""
    strata: Names = None
    """Columns within which the encouragement was randomised."""
    propensity: ByArm = None
    """The known chance of being encouraged, or of each arm. By default it is estimated."""
    minimize: Switch = None
    """A lower outcome is better."""
    treatment_cost: ByArm = None
    """The cost of one treatment, in the outcome's units."""
    encouragement_cost: ByArm = None
    """The cost of one encouragement, in the outcome's units."""
    where: Entries = None
    """Use only the rows with this value. Repeat it for more values or more columns."""
    yes: Entries = None
    """The value that means yes in a binary column with its own coding, such as arm=2. Repeatable."""
    blank_treatment: Annotated[int | None, Parameter(metavar="0|1")] = None
    """What a blank treatment stands for. By default such rows are dropped."""
    complete_cases: Switch = None
    """Drop the rows that have no outcome. By default they are kept, and response is modelled."""
    categorical: Names = None
    """Columns of numbers that are codes for categories."""
    numeric: Names = None
    """Columns to read as quantities despite leading zeros or value labels."""
    labels: Annotated[Entries, Parameter(metavar="COL=WORDS")] = None
    """What to call a column in reports, rules and reasons. Repeatable."""
    value_labels: Annotated[Entries, Parameter(metavar="COL=VALUE=WORDS")] = None
    """What to call one of a column's values, such as sex=2=women. Repeatable."""

    def open(self, data: str, reading: ReadingOptions) -> "Study":
        """The study of the file ``data``. Its warnings are shown now, before the long work."""
        settings = given(self)
        absent = [name for name in ("encouragement", "outcome", "covariates") if name not in settings]
        if absent:
            raise DataError(
                f"The study needs {', '.join(f'--{name}' for name in absent)}. Name the columns with those "
                "flags, or in a file given by --config."
            )
        settings["yes"] = dict(pairs(self.yes, "--yes", "COL=VALUE"))
        settings["where"] = {}
        for column, value in pairs(self.where, "--where", "COL=VALUE"):
            settings["where"].setdefault(column, []).append(value)
        for name in settings.keys() & {"propensity", "treatment_cost", "encouragement_cost"}:
            settings[name] = by_arm(settings[name], f"--{name.replace('_', '-')}")
        if self.control is None and len(self.propensity or ()) == 1:
            settings["propensity"] = number_or_text((self.propensity or [])[0])
        settings["eligible"] = dict(pairs(self.eligible, "--eligible", "ARM=COL"))
        settings["labels"], settings["value_labels"] = dict(pairs(self.labels, "--labels", "COL=WORDS")), {}
        form = "--value-labels", "COL=VALUE=WORDS"
        for column, entry in pairs(self.value_labels, *form):
            settings["value_labels"].setdefault(column, {}).update(pairs([entry], *form))

        from jaxenc.study.study import Study

        study = Study(data, **settings, **given(reading))
        emit(study.warnings)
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


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What every command that reads a table takes."""

    reading: ReadingOptions = ReadingOptions()
    config: Annotated[Path | None, Parameter(group=OUTPUT, metavar="FILE.toml")] = None
    """A file of settings. Flags override it."""
    seed: Annotated[int | None, Parameter(group=OUTPUT, metavar="N")] = None
    """The seed of every random choice, by default 0."""
    json: Json = False


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class AnalysisOptions(RunOptions):
    """What every command that analyses a study takes."""

    study: StudyOptions = StudyOptions()
    models: ModelOptions = ModelOptions()
    note: Annotated[str | None, Parameter(group=OUTPUT, metavar="TEXT")] = None
    """A line to head the report, such as the data's source."""

    def arguments(self) -> dict[str, Any]:
        """Those that the library's analyses have in common."""
        return {"seed": self.seed or 0, **self.models.arguments()}


NO_RUN, NO_ANALYSIS = RunOptions(), AnalysisOptions()


def open_population(path: Path | None, reading: ReadingOptions) -> Any:
    """The table of ``--population``. Its values are spelt as the study's are, but its layout is its own."""
    from jaxenc.files.read import open_table

    spelling = {
        name: value
        for name, value in given(reading).items()
        if name in ("missing", "not_missing", "decimal", "dates")
    }
    return None if path is None else open_table(path, **spelling)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
