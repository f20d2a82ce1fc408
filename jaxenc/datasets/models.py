"""The built-in simulators. Wherever the groups differ, group 1 is the worse served.

In the first five, group 1 is harder to reach and the covariates hint at who belongs to it. Targeting by
value therefore opens a gap in take-up, which a policy can narrow without seeing the group.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax.nn import sigmoid, softplus
from jax.scipy.special import ndtr

from jaxenc.datasets.mechanism import PotentialResponse, shifted_normals, two_groups


def _linear(x: jax.Array, group: float) -> PotentialResponse:
    """Efficacy is linear, so with no limits the best rule is too. Four covariates are pure noise."""
    return PotentialResponse(
        propensity=sigmoid(0.3 * x[1] - 0.3 * x[4]),
        takeup=0.2 * sigmoid(0.5 * x[2]),
        responsiveness=0.8 * sigmoid(0.9 + 0.8 * x[0] + 0.3 * x[3] - 0.6 * group),
        baseline=1 + 0.5 * x[1] + 0.5 * x[4] - 0.3 * x[5],
        efficacy=0.6 + 0.6 * x[0] + x[1] - 0.6 * x[2],
    )


def _nonlinear(x: jax.Array, group: float) -> PotentialResponse:
    """Treatment helps inside an ellipse and harms outside it. Nobody takes it without encouragement."""
    return PotentialResponse(
        propensity=0.5,
        takeup=0.0,
        responsiveness=0.9 * sigmoid(0.8 + 0.9 * x[0] - 0.6 * group),
        baseline=1 + jnp.sin(x[1]) + 0.5 * x[3],
        efficacy=-2.5 + 5 * jnp.exp(-0.5 * x[1] ** 2 - 0.25 * x[2] ** 2) + 0.5 * x[0],
    )


def _interaction(x: jax.Array, group: float) -> PotentialResponse:
    """Treatment helps where two covariates agree in sign."""
    return PotentialResponse(
        propensity=0.25 + 0.5 * sigmoid(x[1] + x[3]),
        takeup=0.1,
        responsiveness=0.8 * sigmoid(0.9 + 0.9 * x[0] - 0.6 * group),
        baseline=1 + 0.5 * x[1] + 0.3 * x[3] * x[4],
        efficacy=0.5 + 2 * jnp.tanh(1.5 * x[1] * x[2]) + 0.5 * x[0],
    )


def _minority(x: jax.Array, group: float) -> PotentialResponse:
    """A 15% minority, whose take-up is therefore measured with much more noise than the majority's."""
    return PotentialResponse(
        propensity=sigmoid(0.3 * x[1] + 0.2 * x[3]),
        takeup=0.15 + 0.05 * jnp.tanh(x[2]) - 0.03 * group,
        responsiveness=0.75 * sigmoid(0.9 + 0.9 * x[0] - 0.5 * group),
        baseline=1 + 0.6 * x[1] - 0.4 * x[3] - 0.3 * group,
        efficacy=0.9 + 0.4 * x[0] + x[1] + 0.5 * x[2],
    )


_snap_normals = shifted_normals(0.2, (-1.8, 0.2, -0.3, 0.0, -0.4))


def _snap_people(key: jax.Array, rows: int) -> tuple[jax.Array, jax.Array]:
    """Normal covariates and a household size. Size is alike in both groups, so P(group | x) stays exact."""
    (access, benefit, earnings, size, tenure), chance = _snap_normals(key, rows)
    household = 1 + sum((size > cut).astype(jnp.float32) for cut in (0.0, 0.6, 1.1, 1.6))
    return jnp.stack([access, benefit, earnings, household, tenure]), chance


def _snap(x: jax.Array, group: float) -> PotentialResponse:
    """People opt in to a reminder of the interview that keeps their benefits, in thousands of dollars.

    Some who miss the interview reapply, and receive a quarter as much on average.
    """
    access, benefit, earnings, household, tenure = x
    entitlement = jnp.exp(0.3 + 0.35 * benefit - 0.25 * earnings + 0.2 * (household - 1))
    return PotentialResponse(
        propensity=0.2 + 0.6 * sigmoid(0.6 * access - 0.3 * tenure),
        takeup=0.4 + 0.08 * jnp.tanh(tenure) - 0.04 * group,
        responsiveness=0.5 * sigmoid(0.7 + 1.2 * access - 0.6 * group),
        baseline=0.25 * entitlement,
        efficacy=0.75 * entitlement,
    )


def _snap_benefits(key: jax.Array, mean: jax.Array, treated: jax.Array) -> jax.Array:
    """Zero for 15% of those who interview and 75% of the rest, and otherwise lognormal."""
    paid_key, amount_key = jax.random.split(key)
    chance, spread = 0.25 + 0.6 * treated, 0.7
    paid = jax.random.uniform(paid_key, mean.shape, jnp.float32) < chance
    amount = jnp.exp(spread * jax.random.normal(amount_key, mean.shape, jnp.float32) - spread**2 / 2)
    return jnp.where(paid, mean / chance * amount, 0.0)


def _stylised(x: jax.Array, group: float) -> PotentialResponse:
    """The paper's stylised model, in the reading of its parameters that reproduces its table."""
    shared, efficacy_only, takeup_only = x
    return PotentialResponse(
        propensity=0.5,
        takeup=0.2,
        responsiveness=0.5 * ndtr(0.18 * takeup_only + 0.9 * shared),
        baseline=0.0,
        efficacy=softplus(0.9 * shared + 1.25 * efficacy_only),
    )


def _audited(x: jax.Array, group: float, *, takeup_gap: float, efficacy_gap: float) -> PotentialResponse:
    """The gaps are constant shifts, so responsiveness and efficacy covary equally in both groups."""
    return PotentialResponse(
        propensity=0.5,
        takeup=0.2 + 0.05 * jnp.tanh(x[3]),
        responsiveness=0.45 + 0.15 * jnp.tanh(x[0]) + 0.08 * jnp.tanh(x[2]) - takeup_gap * group,
        baseline=1 + 0.5 * x[1] + 0.5 * x[3],
        efficacy=1.5 + 0.6 * x[1] + 0.4 * x[2] - efficacy_gap * group,
    )


_SNAP_COLUMNS = ("access", "past_benefit", "earnings", "household_size", "tenure")
_STYLISED_COLUMNS = ("shared", "efficacy_only", "takeup_only")
_alike = shifted_normals(0.4, (0.0,) * 4)

MODELS = (
    two_groups("linear", 10, shifted_normals(0.5, (-1.5, 0, 0, -0.5, 0, 0, 0, 0, 0, 0)), _linear),
    two_groups("nonlinear", 4, shifted_normals(0.4, (-1.6, 0, 0, -0.5)), _nonlinear),
    two_groups("interaction", 5, shifted_normals(0.4, (-1.6, 0, 0, 0, -0.5)), _interaction),
    two_groups("minority", 5, shifted_normals(0.15, (-1.6, 0, 0, 0, -0.8)), _minority),
    two_groups("snap", _SNAP_COLUMNS, _snap_people, _snap, _snap_benefits),
    two_groups("stylised", _STYLISED_COLUMNS, shifted_normals(0.5, (0, 0, -4)), _stylised),
    # Each gap takes 40% off the mean effect of encouragement in group 1.
    two_groups("takeup-gap", 4, _alike, partial(_audited, takeup_gap=0.18, efficacy_gap=0.0)),
    two_groups("efficacy-gap", 4, _alike, partial(_audited, takeup_gap=0.0, efficacy_gap=0.6)),
    two_groups("no-gap", 4, _alike, partial(_audited, takeup_gap=0.0, efficacy_gap=0.0)),
)
