"""The two-group mechanism that the built-in simulators share."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.datasets.simulator import Draw, Simulator
from jaxenc.estimation.arms import drawn_arm
from jaxenc.estimation.moments import Array
from jaxenc.estimation.scores import Predictions


class PotentialResponse(NamedTuple):
    """How people respond, given covariates and group. Each field is a number or one value for each row.

    With several arms, ``propensity`` and ``responsiveness`` are tuples of those, one for each encouragement.
    """

    propensity: Array
    takeup: Array  # without encouragement
    responsiveness: Array
    baseline: Array  # mean outcome without treatment
    efficacy: Array
    direct: Array = 0.0  # what the encouragement itself adds to the outcome
    selection: Array = 0.0  # how far above the baseline the keenest are, and below it the most reluctant


class Sampling(NamedTuple):
    """How a study's rows depart from independent draws of equal weight."""

    clusters: Callable[[int], jax.Array] | None = None  # from a number of rows to their cluster codes
    encourages_clusters: bool = False  # one draw decides for a whole cluster
    weights: Callable[[jax.Array], jax.Array] | None = None  # from the [d, n] covariates


INDEPENDENT = Sampling()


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
    respond: Callable[[jax.Array, float], PotentialResponse],
    noise: Noise = normal_noise,
    sampling: Sampling = INDEPENDENT,
    categories: Mapping[str, int] | None = None,
    **offers: Any,
) -> Simulator:
    """A simulator in which encouragement is random given the covariates and the group.

    Each person has an unrecorded reluctance, and takes the treatment if it is below their chance of take-up.
    ``PotentialResponse.selection`` ties it to the outcome, which confounds treated against untreated.

    Draws are float32 whatever JAX's settings, so that a seed always means the same rows. ``offers`` are
    the arms and prices of a ``Simulator``.
    """

    def draw(key: jax.Array, rows: int) -> Draw:
        people_key, choice_key, noise_key = jax.random.split(key, 3)
        x, chance = people(people_key, rows)
        uniform = jax.random.uniform(choice_key, (3, rows), jnp.float32)
        group = uniform[0] < chance

        both = jax.tree.map(
            lambda *fields: jnp.stack([jnp.broadcast_to(jnp.float32(field), (rows,)) for field in fields]),
            respond(x, 0.0),
            respond(x, 1.0),
        )
        moved = jax.tree.leaves(both.responsiveness)
        takeup = jnp.stack([both.takeup, *(both.takeup + one for one in moved)], axis=1)
        outcome = both.baseline[:, None] + takeup * both.efficacy[:, None]
        outcome = outcome.at[:, 1:].add(both.direct[:, None])

        def own(by_group: jax.Array) -> jax.Array:
            return jnp.where(jnp.broadcast_to(group, by_group.shape[1:]), by_group[1], by_group[0])

        truth = Predictions(
            own(jnp.stack(both.propensity, axis=1) if moved[1:] else both.propensity),
            own(takeup),
            own(outcome),
        )
        cluster = sampling.clusters(rows) if sampling.clusters else None
        encouraged = drawn_arm(
            uniform[1, cluster] if sampling.encourages_clusters else uniform[1], truth.propensity
        )
        treated = (uniform[2] < jnp.take_along_axis(truth.takeup, encouraged[None], axis=0)[0]).astype(
            jnp.float32
        )
        mean = own(both.baseline) + treated * own(both.efficacy)
        mean += jnp.where(encouraged, own(both.direct), 0) + own(both.selection) * (1 - 2 * uniform[2])
        return Draw(
            covariates=x.T,
            group=group.astype(jnp.int32),
            encouraged=encouraged.astype(jnp.float32),
            treated=treated,
            outcome=noise(noise_key, mean, treated),
            truth=truth,
            efficacy=own(both.efficacy),
            group_probability=jnp.stack([1 - chance, chance]),
            takeup_by_group=takeup,
            outcome_by_group=outcome,
            weights=sampling.weights(x) if sampling.weights else None,
            cluster=cluster,
        )

    names = [f"x{i + 1}" for i in range(covariates)] if isinstance(covariates, int) else covariates
    return Simulator(name, tuple(names), 2, draw, categories or {}, **offers)
