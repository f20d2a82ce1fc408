"""A step size that needs no tuning, as an Optax transformation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax


@dataclass(frozen=True)
class Objective:
    """The ``value_fn`` that an optimiser is given. Optax's line searches refuse any other extra argument."""

    loss: Callable[[Any], jax.Array]
    curvature: Callable[[Any], jax.Array]  # of the loss's quadratic bound, along a direction

    def __call__(self, params: Any) -> jax.Array:
        return self.loss(params)


def scale_by_curvature(largest: float) -> optax.GradientTransformationExtraArgs:
    """Scale a direction to the minimum of the logistic loss's quadratic bound along it (Böhning 1992).

    Heavy-tailed scores and large multipliers put most of the loss on a few rows, and any fixed step then
    overshoots.
    """

    def update(
        updates: Any, state: Any, params: Any = None, *, value_fn: Objective, **_: Any
    ) -> tuple[Any, Any]:
        length = sum((leaf**2).sum() for leaf in jax.tree.leaves(updates))
        size = jnp.minimum(length / (value_fn.curvature(updates) + 1e-30), largest)
        return jax.tree.map(lambda leaf: size * leaf, updates), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
