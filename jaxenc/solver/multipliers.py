"""The dual player: multiplicative weights on the constraints.

The multipliers are λ = B·e^θ/(1 + Σe^θ). A rule maps the scaled violations ηz of the hard policy, each
within ±½, to the change in θ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MultiplierRule = Callable[[jax.Array], jax.Array]

BOUND = 200.0
"""B, the most that the multipliers can sum to once the gain and the constraints have unit size."""
START = 0.2
MEMORY = 0.5
OPTIMISM = 2.0
SHRINK, GROW, LARGEST = 0.8, 1.05, 0.5


def second_order(violation: jax.Array) -> jax.Array:
    """ηz − η²z² (Cesa-Bianchi, Mansour and Stoltz 2007; Steinhardt and Liang 2014)."""
    return violation - violation**2


def exponentiated_gradient(violation: jax.Array) -> jax.Array:
    """ηz, the first-order rule of Agarwal et al. (2018)."""
    return violation


RULES: dict[str, MultiplierRule] = {
    "second-order": second_order,
    "exponentiated-gradient": exponentiated_gradient,
}


class DualState(NamedTuple):
    """What the dual player carries from round to round."""

    log_weights: jax.Array  # [k] θ
    played: jax.Array  # [k] θ plus the optimistic hint
    squares: jax.Array  # [k + 1] discounted sums of squared violations
    size: jax.Array  # [k + 1] the steps' numerators, signed like the latest violations


def start(limits: jax.Array) -> DualState:
    """Multipliers of a small total, and none for a scaled limit so high that no policy can break it."""
    constraints = limits.shape[0]
    each = START / max(constraints / 4, 1)
    log_weights = jnp.where(limits >= 1, -80.0, np.log(each / BOUND)).astype(limits.dtype)
    return DualState(
        log_weights, log_weights, jnp.zeros(constraints + 1), jnp.full(constraints + 1, LARGEST, limits.dtype)
    )


def multipliers(log_weights: jax.Array) -> jax.Array:
    """The [k] multipliers λ = B·e^θ/(1 + Σe^θ), from the log weights θ."""
    weights = jnp.exp(log_weights)
    return BOUND * weights / (1 + weights.sum())


def step(
    state: DualState,
    violation: jax.Array,
    rule: MultiplierRule,
    elasticity: jax.Array,
    reach: jax.Array | None = None,
) -> DualState:
    """Raise the multipliers of broken limits and lower the others.

    The usual step is η = ½/√Σz². It creeps up on a tight limit from one side, and leaves the final LP no
    feasible iterate. Here old violations fade from the sum, and the ½ shrinks only when the violation
    changes sign. The iterates then land on both sides of a binding limit, ever closer.

    Limits that pull against each other, such as a budget and a floor, are broken in turn, and so their own
    steps cancel. One more step, on the λ-weighted mean violation, therefore moves all multipliers together.

    What is played looks ahead, as if the latest violation would last a few more rounds. Without this
    optimism, a policy that lags its multipliers circles the solution in widening cycles.

    No step moves a multiplier by much more than its ``reach``, if those are given.
    """
    current = multipliers(state.played)
    violation = jnp.append(violation, (current * violation).sum() / (current.sum() + 1e-30))
    squares = MEMORY * state.squares + violation**2
    size = jnp.minimum(jnp.abs(state.size) * jnp.where(state.size * violation < 0, SHRINK, GROW), LARGEST)
    allowed = size
    if reach is not None:
        strain = current / reach
        allowed = jnp.minimum(size, 1 / (jnp.append(strain, strain.sum()) + 1e-30))
    push = allowed * violation * jax.lax.rsqrt(squares + 1e-12)
    change = rule(push)

    def capped(log_weights: jax.Array) -> jax.Array:
        """A soft limit is never worth more than the price of its elasticity."""
        spent = (multipliers(log_weights) * elasticity).sum()
        return log_weights - jnp.where(elasticity > 0, jnp.log(jnp.maximum(spent, 1.0)), 0.0)

    log_weights = jnp.minimum(capped(state.log_weights + change[:-1] + change[-1]), 3.0)
    played = capped(log_weights + OPTIMISM * push[:-1])
    return DualState(log_weights, played, squares, jnp.copysign(size, violation))


def shadow_prices(played: jax.Array, constraints: jax.Array) -> jax.Array:
    """The multipliers at which the game settled, from the [rounds, k] multipliers and constraints.

    They are far steadier than the final LP's, which are slopes between nearly equal iterates. The two sides
    of a two-sided limit act only through their difference, so each is netted against its mirror image.
    """
    late = played[played.shape[0] // 2 :].mean(axis=0)
    signature = (constraints * jnp.linspace(1, 2, constraints.shape[0])[:, None]).mean(axis=0)
    mirrored = jnp.abs(signature[:, None] + signature[None, :]) <= 1e-5 * jnp.abs(signature)[:, None]
    net = late - jnp.where(mirrored, late[None, :], 0).sum(axis=1)
    # The multiplier of a limit that does not bind fades, but never reaches zero.
    return jnp.where(net > 1e-3, net, 0.0)


def grid(points: int, constraints: int) -> np.ndarray:
    """Fixed multipliers for the paper's grid search, [points, k].

    A full grid grows exponentially with k, so the points follow the R_k low-discrepancy sequence, on a
    scale that is dense near zero.
    """
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (constraints + 1))
    unit = (np.arange(points)[:, None] * root ** -np.arange(1.0, constraints + 1)[None, :]) % 1
    return 0.02 * np.expm1(5 * unit)
