"""The built-in Flax policy classes. Each network adds a flexible branch to a linear rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from jaxenc.errors import DataError
from jaxenc.solver.model import BuiltInClass, NnxClass
from jaxenc.solver.settings import Schedule
from jaxenc.solver.step_size import scale_by_curvature

EMBEDDING_SIZE = 4


class _LinearRule(nnx.Module):
    """The score slope · x + intercept. It starts at zero, so a linear policy does not depend on the seed.

    Several encouragements' slopes are stored end to end, since weight decay shrinks only matrices.
    """

    def __init__(self, columns: int, arms: int) -> None:
        self.arms = arms
        self.slope = nnx.Param(jnp.zeros(columns * (arms - 1)))
        self.intercept = nnx.Param(jnp.zeros(() if arms == 2 else arms - 1))

    def __call__(
        self, features: jax.Array, directed: Callable[[jax.Array], jax.Array] = jnp.asarray
    ) -> jax.Array:
        """The [n] or [n, arms − 1] scores."""
        if self.arms == 2:
            return directed(self.slope[...]) @ features.T + self.intercept[...]
        slope, intercept = directed(self.slope[...].reshape(self.arms - 1, -1)), self.intercept[...][:, None]
        # With the control's logit held at zero, the loss is flattest where all the others move together.
        # Adding this much of their sum to each makes every direction alike.
        together = (self.arms**0.5 - 1) / (self.arms - 1)
        slope, intercept = (one + together * one.sum(axis=0, keepdims=True) for one in (slope, intercept))
        return (slope @ features.T + intercept).T


class _Layer(nnx.Module):
    """A dense layer on [width, n] activations: rows along the last axis vectorise best."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs, size: float = 1.0) -> None:
        self.kernel = nnx.Param(size * jax.random.normal(rngs(), (outputs, inputs)) / np.sqrt(max(inputs, 1)))
        self.bias = nnx.Param(jnp.zeros(outputs))

    def __call__(self, activations: jax.Array, gates: jax.Array | float = 1.0) -> jax.Array:
        return (self.kernel[...] * gates) @ activations + self.bias[...][:, None]


class _Network(nnx.Module):
    def __init__(
        self,
        columns: int,
        hidden: Sequence[int],
        codes: Sequence[tuple[int, int]],
        residual: bool,
        arms: int,
        rngs: nnx.Rngs,
    ) -> None:
        self.coded = tuple(column for column, _ in codes)
        self.plain = tuple(column for column in range(columns) if column not in self.coded)
        self.residual = residual
        self.linear = _LinearRule(len(self.plain), arms)
        size = max(EMBEDDING_SIZE, arms - 1)
        self.embeddings = nnx.List([nnx.Param(jnp.zeros((levels, size))) for _, levels in codes])
        widths = [len(self.plain) + size * len(codes), *hidden]
        # Weight decay on a gate and on the weights behind it switches a useless input off for every unit.
        self.gates = nnx.Param(jnp.ones((1, widths[0])))
        self.layers = nnx.List([_Layer(inputs, outputs, rngs) for inputs, outputs in pairwise(widths)])
        self.head = _Layer(widths[-1], arms - 1, rngs, size=0.3)

    def __call__(self, features: jax.Array) -> jax.Array:
        plain = features[:, np.array(self.plain, int)] if self.coded else features
        embedded = [
            table[...][features[:, column].astype(int)].T
            for column, table in zip(self.coded, self.embeddings, strict=True)
        ]
        activations = jnp.concatenate([plain.T, *embedded])
        for depth, layer in enumerate(self.layers):
            update = nnx.relu(layer(activations, 1.0 if depth else self.gates[...]))
            activations = activations + update if self.residual and depth else update
        own = 0 if self.linear.arms == 2 else slice(self.linear.arms - 1)
        return (
            self.linear(plain).T + self.head(activations)[own] + sum(vectors[own] for vectors in embedded)
        ).T


class _MonotoneNetwork(nnx.Module):
    """Non-negative weights and rising activations, half of them concave so that any rising shape fits."""

    def __init__(self, directions: Sequence[int], hidden: Sequence[int], arms: int, rngs: nnx.Rngs) -> None:
        self.directions = tuple(directions)
        self.linear = _LinearRule(len(directions), arms)
        self.layers = nnx.List([_Layer(a, b, rngs) for a, b in pairwise([len(directions), *hidden])])
        self.head = _Layer(hidden[-1], arms - 1, rngs, size=0.3)

    def __call__(self, features: jax.Array) -> jax.Array:
        directions = np.array(self.directions)

        def directed(weights: jax.Array) -> jax.Array:
            signs = np.broadcast_to(directions, weights.shape)
            return jnp.where(signs == 0, weights, signs * jnp.abs(weights))

        activations = features.T
        for depth, layer in enumerate(self.layers):
            kernel = jnp.abs(layer.kernel[...]) if depth else directed(layer.kernel[...])
            total = kernel @ activations + layer.bias[...][:, None]
            convex = (np.arange(total.shape[0]) % 2 == 0)[:, None]
            activations = jnp.where(convex, jnp.maximum(total, 0), jnp.minimum(total, 0))
        linear = self.linear(features, directed)
        return linear + (jnp.abs(self.head.kernel[...]) @ activations).T.reshape(linear.shape)


_LINEAR_SCHEDULE = Schedule(
    rounds=48,
    steps=1,
    optimizer=optax.chain(scale_by_curvature(6.0), optax.sgd(1.0, 0.7, nesterov=True)),
    batch_size=32_768,
    weight_decay=0.0,
)


@dataclass(frozen=True)
class Linear(BuiltInClass, NnxClass):
    """Encourage where a weighted sum of the features is positive."""

    scaling = "whiten"

    def build(self, columns: int, rngs: nnx.Rngs) -> nnx.Module:
        return _LinearRule(columns, self.arms)

    def schedule(self) -> Schedule:
        # On whitened features one such step is nearly Newton's, so each round needs only one.
        return _LINEAR_SCHEDULE

    def denoised_schedule(self) -> Schedule:
        return replace(_LINEAR_SCHEDULE, steps=2)


def _widths(name: str, widths: int | Sequence[int]) -> tuple[int, ...]:
    given = tuple(widths) if isinstance(widths, Sequence) else (widths,)
    if not given or not all(isinstance(width, Integral) and width >= 1 for width in given):
        raise DataError(f"{name} is {widths!r}. Give whole numbers of at least 1.")
    return tuple(map(int, given))


class _Flexible(BuiltInClass, NnxClass):
    scaling = "standardise"

    @property
    def has_linear_path(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class Embedding(_Flexible):
    """A network that learns a short vector for each level of a category with many levels.

    ``codes`` lists the (column, number of levels) of features that hold integer codes. ``learn`` fills it in
    for every category with more than ``embed_above`` levels.
    """

    embed_above: int = 20
    codes: Sequence[tuple[int, int]] = ()

    def __post_init__(self) -> None:
        _widths("embed_above", self.embed_above)
        object.__setattr__(self, "codes", tuple((int(column), int(levels)) for column, levels in self.codes))

    @property
    def unscaled(self) -> tuple[int, ...]:
        return tuple(column for column, _ in self.codes)


_SMALL_STEPS = Schedule(rounds=48, steps=8, optimizer=optax.flatten(optax.adam(0.03)), batch_size=300)
"""On raw scores, more and smaller steps gain about 1% for much the same work, but on few rows they overfit.
Flattened, Adam's update is a few kernels and not a few for each array."""


@dataclass(frozen=True)
class MLP(Embedding):
    """A ReLU network with ``hidden`` units in each layer, beside a linear path."""

    hidden: int | Sequence[int] = (32,)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "hidden", _widths("hidden", self.hidden))

    def build(self, columns: int, rngs: nnx.Rngs) -> nnx.Module:
        return _Network(columns, _widths("hidden", self.hidden), self.codes, False, self.arms, rngs)

    def _raw_schedule(self, rows: int) -> Schedule:
        return self.schedule() if self.codes or rows <= 1024 else _SMALL_STEPS


@dataclass(frozen=True)
class ResidualMLP(Embedding):
    """An input layer and then ``depth`` residual layers of ``width`` units, beside a linear path."""

    width: int = 32
    depth: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        _widths("width", self.width)
        _widths("depth", self.depth)

    def build(self, columns: int, rngs: nnx.Rngs) -> nnx.Module:
        return _Network(columns, [self.width] * (self.depth + 1), self.codes, True, self.arms, rngs)


@dataclass(frozen=True, kw_only=True)
class Monotone(_Flexible):
    """A network whose chance of encouraging never falls as an ``increasing`` feature rises, and never rises
    as a ``decreasing`` one does. Features are named for ``learn``, and numbered from 0 for ``solve``."""

    increasing: Sequence[str | int] = ()
    decreasing: Sequence[str | int] = ()
    hidden: int | Sequence[int] = (32,)

    def __post_init__(self) -> None:
        for name in ("increasing", "decreasing"):
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str | int) else tuple(given))
        object.__setattr__(self, "hidden", _widths("hidden", self.hidden))
        if not (self.increasing or self.decreasing):
            raise DataError(
                "Monotone has no monotone feature. Give increasing= or decreasing=, or use MLP()."
            )
        if both := set(self.increasing) & set(self.decreasing):
            raise DataError(f"{both.pop()!r} is both increasing and decreasing. Keep it in one of the two.")

    def build(self, columns: int, rngs: nnx.Rngs) -> nnx.Module:
        for column in (*self.increasing, *self.decreasing):
            if column not in range(columns):
                raise DataError(
                    f"Monotone feature {column!r} is not a column number from 0 to {columns - 1}."
                )
        directions = [(column in self.increasing) - (column in self.decreasing) for column in range(columns)]
        return _MonotoneNetwork(directions, _widths("hidden", self.hidden), self.arms, rngs)
