"""The two-group mechanism that the built-in simulators share."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.datasets.simulator import Draw, Simulator
from jaxenc.estimation.moments import Array
from jaxenc.estimation.scores import Predictions


class Response(NamedTuple):
    """How people respond, given covariates and group. Each field is a number or one value for each row."""

    propensity: Array
    takeup: Array  # without encouragement
    responsiveness: Array
    baseline: Array  # mean outcome without treatment
    efficacy: Array


People = Callable[[jax.Array, int], tuple[jax.Array, jax.Array]]
"""Draws covariates, [d, n], and each row's chance of being in group 1 given them."""

Noise = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]
"""Draws outcomes from a key, their means and who was treated."""


def shifted_normals(share: float, shift: Sequence[float]) -> People:
    """Unit normal covariates whose means lie ``shift`` higher in group 1, which holds ``share`` of people."""

    def people(key: jax.Array, rows: int) -> tuple[jax.Array, jax.Array]:
        component_key, normal_key = jax.random.split(key)
        distance = jnp.asarray(shift, jnp.float32)[:, None]
        component = jax.random.uniform(component_key, (1, rows), jnp.float32) < share
        normals = jax.random.normal(normal_key, (len(shift), rows), jnp.float32)
        covariates = normals + distance * (component.astype(jnp.float32) - share)
        evidence = (distance * (covariates - distance * (0.5 - share))).sum(axis=0)
        return covariates, jax.nn.sigmoid(math.log(share / (1 - share)) + evidence)

    return people


def normal_noise(key: jax.Array, mean: jax.Array, treated: jax.Array) -> jax.Array:
    """Outcomes with a standard deviation of 1 about their means."""
    return mean + jax.random.normal(key, mean.shape, jnp.float32)


def two_groups(
    name: str,
    covariates: Sequence[str] | int,
    people: People,
    respond: Callable[[jax.Array, float], Response],
    noise: Noise = normal_noise,
) -> Simulator:
    """A simulator in which encouragement acts through treatment alone, and nothing unseen confounds either.

    Draws are float32 whatever JAX's settings, so that a seed always means the same rows.
    """

    def draw(key: jax.Array, rows: int) -> Draw:
        people_key, choice_key, noise_key = jax.random.split(key, 3)
        x, chance = people(people_key, rows)
        luck = jax.random.uniform(choice_key, (3, rows), jnp.float32)
        group = luck[0] < chance

        both = jax.tree.map(
            lambda *fields: jnp.stack([jnp.broadcast_to(jnp.float32(field), (rows,)) for field in fields]),
            respond(x, 0.0),
            respond(x, 1.0),
        )
        takeup = jnp.stack([both.takeup, both.takeup + both.responsiveness], axis=1)
        outcome = both.baseline[:, None] + takeup * both.efficacy[:, None]

        def own(by_group: jax.Array) -> jax.Array:
            return jnp.where(jnp.broadcast_to(group, by_group.shape[1:]), by_group[1], by_group[0])

        truth = Predictions(own(both.propensity), own(takeup), own(outcome))
        encouraged = luck[1] < truth.propensity
        treated = (luck[2] < jnp.where(encouraged, truth.takeup[1], truth.takeup[0])).astype(jnp.float32)
        return Draw(
            covariates=x.T,
            group=group.astype(jnp.int32),
            encouraged=encouraged.astype(jnp.float32),
            treated=treated,
            outcome=noise(noise_key, own(both.baseline) + treated * own(both.efficacy), treated),
            truth=truth,
            efficacy=own(both.efficacy),
            group_probability=jnp.stack([1 - chance, chance]),
            takeup_by_group=takeup,
            outcome_by_group=outcome,
        )

    names = [f"x{i + 1}" for i in range(covariates)] if isinstance(covariates, int) else covariates
    return Simulator(name, tuple(names), 2, draw)
