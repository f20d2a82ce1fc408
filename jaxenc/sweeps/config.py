"""A sweep's config. It holds names and numbers only: nothing that it names is imported or run."""

import math
import os
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
)

from jaxenc.errors import DataError, suggest
from jaxenc.files.decoding import read_toml
from jaxenc.learning.methods.catalogue import DEFAULT_METHOD
from jaxenc.learning.named_limits import NAMED_LIMITS, SHARE_LIMITS

MOST_REPLICATES = 10_000_000
MOST_CELLS = 100_000
MOST_ROWS = 10_000_000

Item = TypeVar("Item")


def _as_list(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _distinct(values: list) -> list:
    if len(set(values)) < len(values):
        raise ValueError("It should list each value once")
    return values


Axis = Annotated[list[Item], BeforeValidator(_as_list), Field(min_length=1), AfterValidator(_distinct)]
"""One value or several. The sweep runs every combination."""

Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0)]


class _Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


@cache
def _limits_table(names: tuple[str, ...]) -> Any:
    """The table [limits] with these keys. Their values are traced, so more of them compile nothing more."""
    kinds: dict[str, Any] = {
        name: Share if name in SHARE_LIMITS else Amount if name in NAMED_LIMITS else float for name in names
    }
    fields: dict[str, Any] = {name: (Axis[kind] | None, None) for name, kind in kinds.items()}  # type: ignore[valid-type]
    return create_model("Limits", __base__=_Settings, **fields)


class SolverTable(_Settings):
    """The settings of ``Solver`` that can be written down."""

    rounds: Annotated[int, Field(ge=1, le=100_000)] | None = None
    steps: Annotated[int, Field(ge=1, le=100_000)] | None = None
    batch_size: Annotated[int, Field(ge=1)] | None = None
    weight_decay: Amount | None = None
    surrogate: str | None = None
    multipliers: str | None = None
    tolerance: Amount | None = None


class Config(_Settings):
    """Everything that decides a sweep's results. Where and how fast it runs is not here."""

    simulators: Axis[str]
    rows: Axis[Annotated[int, Field(ge=50, le=MOST_ROWS)]]
    seeds: Annotated[int, Field(ge=1)]
    first_seed: Annotated[int, Field(ge=0, le=2**31 - 1 - MOST_REPLICATES)] = 0
    methods: Axis[str] = [DEFAULT_METHOD]
    policies: Axis[str] = ["linear"]
    denoise: Axis[bool] | None = None
    confidence: Axis[Annotated[float, Field(ge=0.5, lt=1)]] = [0.95]
    limits: Any = None  # ``read_config`` gives it the type of its table
    nuisance: Literal["glm", "truth"] = "glm"
    folds: Annotated[int, Field(ge=3, le=10)] = 5
    sees_group: bool = False
    reference: Literal["unconstrained", "observed", "everyone"] = "unconstrained"
    allowance: Amount | None = None
    population: Annotated[int, Field(ge=1_000, le=MOST_ROWS)] = 1_000_000
    solver: SolverTable = SolverTable()

    def axes(self) -> dict[str, list[Any]]:
        """The values of each coordinate of a cell, under its name in the results."""
        return {
            "simulator": self.simulators,
            "rows": self.rows,
            "method": self.methods,
            "policy": self.policies,
            **({} if self.denoise is None else {"denoise": self.denoise}),
            "confidence": self.confidence,
            **{f"{name}_limit": values for name, values in self.limits if values is not None},
        }


@cache
def _with_limits(table: Any) -> type[Config]:
    return create_model("Config", __base__=Config, limits=(table, table()))


def read_config(
    config: str | os.PathLike[str] | Mapping[str, Any], names: Iterable[str] = NAMED_LIMITS
) -> Config:
    """A checked config, from a TOML file or a dictionary with the same keys. ``names`` are its limits'."""
    if isinstance(config, Mapping):
        document, source = config, "the sweep's config"
    elif isinstance(config, str | os.PathLike):
        document, source = read_toml(Path(config)), str(config)
    else:
        raise DataError(
            f"config is a {type(config).__name__}. Give the path of a TOML file, or a dictionary."
        )
    limits = _limits_table(tuple(names))
    try:
        checked = _with_limits(limits).model_validate(_normalised(document, source))
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, and the misspelling is the news.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise DataError(_explained(first, source, limits)) from None
    cells = math.prod(map(len, checked.axes().values()))
    if cells > MOST_CELLS or cells * checked.seeds > MOST_REPLICATES:
        raise DataError(
            f"There are {cells:,} cells of {checked.seeds:,} seeds in {source}. A sweep takes at most "
            f"{MOST_CELLS:,} cells and {MOST_REPLICATES:,} replicates in all. Split it into several."
        )
    return checked


def _normalised(table: Mapping[str, Any], source: str) -> dict[str, Any]:
    """Keys may be spelt as flags are, with hyphens."""
    plain = {}
    for key, value in table.items():
        name = str(key).replace("-", "_")
        if name in plain:
            raise DataError(f"The key {key!r} is set twice in {source}. Remove one.")
        value = value.item() if isinstance(value, np.generic) else value
        plain[name] = _normalised(value, source) if isinstance(value, Mapping) else value
    return plain


def _explained(problem: Mapping[str, Any], source: str, limits: Any) -> str:
    path = [part for part in problem["loc"] if isinstance(part, str)]
    key = ".".join(path)
    if problem["type"] == "missing":
        return f"The key {key!r} is missing from {source}. A sweep needs simulators, rows and seeds."
    if problem["type"] == "model_type":
        return f"The key {key!r} in {source} is {problem['input']!r}. Write it as a table: [{key}]."
    if problem["type"] != "extra_forbidden":
        expected = problem["msg"].removeprefix("Value error, ").replace("Input should", "It should")
        if key == "seeds":
            expected += ": the number of replicates in each cell"
        return f"The key {key!r} in {source} has {problem['input']!r}. {expected}."
    tables: dict[str, type[_Settings]] = {"": Config, "limits": limits, "solver": SolverTable}
    name, table = path[-1], ".".join(path[:-1])
    home = next((other for other, model in tables.items() if name in model.model_fields), None)
    if home is None:
        known = [*tables[table].model_fields, *([] if table else limits.model_fields)]
        return f"Unknown key {key!r} in {source}. {suggest(name, known)}"
    return f"The key {key!r} in {source} belongs {f'under [{home}]' if home else 'above the first table'}."
