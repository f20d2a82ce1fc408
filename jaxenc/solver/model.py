"""What the solver needs from a policy class, and adapters for users' Flax models."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import flax
import jax
import jax.numpy as jnp
import optax
from flax import linen, nnx

from jaxenc.errors import DataError
from jaxenc.solver.settings import Schedule
from jaxenc.solver.trees.rule import Tree


class Variables(NamedTuple):
    """A model's arrays, as flat lists so that they stack, scan and save without the model's help."""

    params: list[jax.Array]
    state: list[jax.Array]


class PolicyClass(ABC):
    """A family of rules "encourage where the logit is positive". It is static under ``jit``.

    With several arms there is a logit for each encouragement, and the highest wins.
    """

    arms: int = 2

    scaling: ClassVar[Literal["none", "standardise", "whiten"]] = "none"
    """How the solver rescales the features before the model sees them."""

    @abstractmethod
    def init(self, key: jax.Array, columns: int) -> Variables:
        """Fresh variables for ``columns`` features."""

    @abstractmethod
    def logits(
        self, variables: Variables, features: jax.Array, key: jax.Array | None = None
    ) -> tuple[jax.Array, list[jax.Array]]:
        """The [n] or [arms − 1, n] logits of [n, d] features, and the new state. A ``key`` means training."""

    def flexible(self, columns: int) -> list[bool]:
        """Which parameters weight decay shrinks."""
        shapes = jax.eval_shape(lambda: self.init(jax.random.key(0), columns))
        return [leaf.ndim > 1 for leaf in shapes.params]

    @property
    def has_linear_path(self) -> bool:
        """Whether a linear rule is left when the flexible parameters are zero, or stop learning."""
        return False

    @property
    def unscaled(self) -> tuple[int, ...]:
        """Columns of category codes, which must reach the model as they are."""
        return ()

    def schedule(self) -> Schedule:
        """The training settings that suit this class."""
        return Schedule(rounds=48, steps=6, optimizer=_ADAM, batch_size=512)

    def _raw_schedule(self, rows: int) -> Schedule:
        """Those for so many rows of raw scores."""
        return self.schedule()

    def denoised_schedule(self) -> Schedule:
        """Those for denoised scores, which leave a model little to overfit and more detail to learn."""
        return replace(self.schedule(), steps=24, weight_decay=1e-4)


_ADAM = optax.adam(0.03)


def _by_arm(output: jax.Array, rows: int) -> jax.Array:
    """A model's [n], [n, 1] or [n, c] output as [n] or [c, n] logits."""
    if jnp.shape(output)[:1] != (rows,) or jnp.ndim(output) > 2:
        raise DataError(
            f"The policy model returned shape {jnp.shape(output)} for {rows} rows. "
            f"Make it return one logit for each row, as ({rows},) or ({rows}, 1)."
        )
    return output.reshape(rows) if output.size == rows else output.T


@dataclass(frozen=True)
class BuiltInClass(PolicyClass):
    """A class that sizes its own model for the number of arms, which the solver sets."""

    arms: int = field(default=2, init=False, repr=False)


def _refill(template: Any, leaves: list[jax.Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _mode_arguments(call: Callable[..., Any], training: bool) -> dict[str, bool]:
    """The keywords, of those that Flax models conventionally take, that put this one in the right mode."""
    modes = {"train": training, "training": training, "is_training": training, "deterministic": not training}
    return {name: mode for name, mode in modes.items() if name in inspect.signature(call).parameters}


_NNX_STATE = nnx.Not(nnx.Any(nnx.Param, nnx.RngState))


class NnxClass(PolicyClass):
    """A policy class whose model is a Flax NNX module."""

    @abstractmethod
    def build(self, columns: int, rngs: nnx.Rngs) -> nnx.Module:
        """A fresh module for ``columns`` features."""

    def init(self, key: jax.Array, columns: int) -> Variables:
        module = self.build(columns, nnx.Rngs(key))
        return Variables(*(jax.tree.leaves(nnx.state(module, kind)) for kind in (nnx.Param, _NNX_STATE)))

    def logits(
        self, variables: Variables, features: jax.Array, key: jax.Array | None = None
    ) -> tuple[jax.Array, list[jax.Array]]:
        # Building anew gives dropout a stream of its own for this key. The compiler drops the unused weights.
        module: Any = self.build(features.shape[1], nnx.Rngs(0 if key is None else key))
        for kind, leaves in zip((nnx.Param, _NNX_STATE), variables, strict=True):
            nnx.update(module, _refill(nnx.state(module, kind), leaves))
        if key is None:
            module.eval()
        else:
            module.train()
            tags = {str(stream.tag) for _, stream in nnx.to_flat_state(nnx.state(module, nnx.RngKey))}
            streams: dict[str, Any] = dict.fromkeys(tags, key)
            nnx.reseed(module, **streams)
        arguments: dict[str, Any] = _mode_arguments(module.__call__, key is not None)
        if "rngs" in inspect.signature(module.__call__).parameters:
            arguments["rngs"] = nnx.Rngs(0 if key is None else key)
        output = _by_arm(module(features, **arguments), features.shape[0])
        return output, jax.tree.leaves(nnx.state(module, _NNX_STATE))


@dataclass(frozen=True)
class NnxFactory(NnxClass):
    """The user's NNX model, given as a function of ``rngs`` or of the number of features and ``rngs``."""

    factory: Callable[..., nnx.Module]

    def build(self, columns: int, rngs: nnx.Rngs) -> nnx.Module:
        parameters = inspect.signature(self.factory).parameters
        if isinstance(self.factory, type):
            # The metaclass of NNX modules hides the constructor's signature.
            parameters = inspect.signature(
                partial(inspect.getattr_static(self.factory, "__init__"), None)
            ).parameters
        variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
        required = [p.name for p in parameters.values() if p.default is p.empty and p.kind not in variadic]
        if len(required) > 2:
            raise DataError(
                f"The policy's constructor needs {', '.join(required)}. "
                "Wrap it so that it takes only rngs: lambda rngs: Model(..., rngs=rngs)."
            )
        if "rngs" in parameters:
            module = self.factory(*(columns for name in required if name != "rngs"), rngs=rngs)
        else:
            module = self.factory(*[columns, rngs][-max(len(required), 1) :])
        if not isinstance(module, nnx.Module):
            raise DataError(
                f"The policy's constructor returned a {type(module).__name__}, not an nnx.Module."
            )
        return module


@dataclass(frozen=True, eq=False)
class LinenClass(PolicyClass):
    """The user's Linen module."""

    module: linen.Module

    def __hash__(self) -> int:
        # A module with a list among its fields cannot be hashed, but it can be compared.
        return hash(type(self.module))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinenClass) and self.module == other.module

    def _collections(self, key: jax.Array, columns: int) -> tuple[Any, dict[str, Any]]:
        arguments: dict[str, Any] = _mode_arguments(self.module.__call__, False)
        state = dict(self.module.init({"params": key, "dropout": key}, jnp.zeros((2, columns)), **arguments))
        return state.pop("params", {}), state

    def init(self, key: jax.Array, columns: int) -> Variables:
        return Variables(*map(jax.tree.leaves, self._collections(key, columns)))

    def logits(
        self, variables: Variables, features: jax.Array, key: jax.Array | None = None
    ) -> tuple[jax.Array, list[jax.Array]]:
        templates = jax.eval_shape(lambda: self._collections(jax.random.key(0), features.shape[1]))
        params, state = map(_refill, templates, variables)
        arguments: dict[str, Any] = _mode_arguments(self.module.__call__, key is not None)
        try:
            output, changed = self.module.apply(
                {"params": params, **state},
                features,
                rngs={} if key is None else {"dropout": key},
                mutable=list(state),
                **arguments,
            )
        except flax.errors.InvalidRngError as error:
            raise DataError(
                "The Linen model draws random numbers when it is not training, so its decisions would change "
                "from call to call. Give its __call__ a `train` or `deterministic` argument."
            ) from error
        return _by_arm(output, features.shape[0]), jax.tree.leaves({**state, **changed})


def as_policy_class(policy: Any) -> PolicyClass | Tree:
    """Accept one of jaxenc's policy classes, a Linen module, an NNX module or an NNX constructor."""
    if isinstance(policy, PolicyClass | Tree):
        return policy
    if isinstance(policy, linen.Module):
        return LinenClass(policy)
    if isinstance(policy, nnx.Module):
        graph, state = nnx.split(policy)
        return NnxFactory(lambda rngs: nnx.merge(graph, jax.tree.map(jnp.asarray, state), copy=True))
    if isinstance(policy, type) and issubclass(policy, (PolicyClass, Tree, linen.Module)):
        raise DataError(f"policy is the class {policy.__name__}. Give an instance: {policy.__name__}().")
    if callable(policy):
        return NnxFactory(policy)
    raise DataError(
        f"policy is {policy!r}. Give je.Linear(), je.MLP(), je.Threshold(), je.Tree(), a Linen module, "
        "or a function that builds an NNX module from rngs."
    )
