"""Settings of the primal–dual loop."""

from dataclasses import dataclass, fields, replace
from numbers import Integral, Real

import optax

from jaxenc.errors import DataError, suggest
from jaxenc.solver.multipliers import RULES, MultiplierRule
from jaxenc.solver.surrogates import SURROGATES, Surrogate


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How to train. What is left as ``None`` takes the policy class's own default.

    Attributes:
        rounds: Multiplier updates. Each leaves one iterate for the final mixture. For a tree, how long to
            search; it takes no other setting.
        steps: Optimiser steps in each round.
        optimizer: Any Optax gradient transformation.
        batch_size: Rows in each step. The final mixture is always measured on every row.
        weight_decay: L2 penalty on a network's weights. By default it is chosen on held-out scores.
        surrogate: ``"logistic"``, ``"hinge"``, ``"smoothed-value"``, or ``f(logits, score) -> losses``.
        multipliers: ``"second-order"``, ``"exponentiated-gradient"``, ``"grid"`` (``rounds`` fixed
            multipliers, trained side by side), or ``f(scaled violations) -> change in log multipliers``.
        tolerance: Stop once a feasible iterate has settled to within this share of the mean absolute gain.
        shard: Spread the rows over all local devices.
    """

    rounds: int | None = None
    steps: int | None = None
    optimizer: optax.GradientTransformation | None = None
    batch_size: int | None = None
    weight_decay: float | None = None
    surrogate: str | Surrogate = "logistic"
    multipliers: str | MultiplierRule = "second-order"
    tolerance: float | None = None
    shard: bool = False

    def __post_init__(self) -> None:
        for name in ("rounds", "steps", "batch_size"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
                raise DataError(f"{name} is {value!r}. Give a whole number of at least 1.")
        for name in ("weight_decay", "tolerance"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < float("inf")):
                raise DataError(f"{name} is {value!r}. Give a number of at least 0.")
        for name, known in (("surrogate", [*SURROGATES]), ("multipliers", [*RULES, "grid"])):
            value = getattr(self, name)
            if not callable(value) and value not in known:
                raise DataError(f"{name} is {value!r}, which is not known. {suggest(value, known)}")
        if self.optimizer is not None and not isinstance(self.optimizer, optax.GradientTransformation):
            raise DataError(f"optimizer is {self.optimizer!r}. Give an Optax one, such as optax.adam(0.01).")


@dataclass(frozen=True)
class Schedule:
    """A ``Solver`` with every default filled in and every name looked up."""

    rounds: int
    steps: int
    optimizer: optax.GradientTransformation
    batch_size: int
    weight_decay: float | None = None
    surrogate: Surrogate = SURROGATES["logistic"]
    multipliers: MultiplierRule | None = RULES["second-order"]  # None for the grid
    tolerance: float | None = None
    shard: bool = False

    def overridden_by(self, solver: Solver) -> "Schedule":
        """This schedule with every setting that ``solver`` gives."""
        given = {field.name: getattr(solver, field.name) for field in fields(solver)}
        given = {name: value for name, value in given.items() if value is not None}
        if isinstance(solver.surrogate, str):
            given["surrogate"] = SURROGATES[solver.surrogate]
        if isinstance(solver.multipliers, str):
            given["multipliers"] = RULES.get(solver.multipliers)
        return replace(self, **given)
