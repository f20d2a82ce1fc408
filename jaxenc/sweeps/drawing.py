"""A replicate's first stages: draw a study, deal and encode its rows, and take those of one split."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.datasets.simulator import Draw, Simulator, data_key
from jaxenc.effect_model.inputs import POOL_ABOVE, Inputs, Scaling
from jaxenc.estimation.arms import as_policy
from jaxenc.estimation.folds import deal, requarter, seed_keys, shuffled_places
from jaxenc.estimation.glm import clip_propensity
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.scores import Predictions
from jaxenc.learning.split_sizes import shared_size
from jaxenc.sweeps.encoding import Encoding, levels_of
from jaxenc.sweeps.programs import Keyed
from jaxenc.sweeps.truth import design


class DrawSpec(NamedTuple):
    """What is static in a draw.

    Simulators whose draws have the same shape share a program, and a traced index chooses among them.
    """

    simulators: Keyed
    rows: int
    folds: int
    sees_group: bool
    coded_above: tuple[float, ...]  # for each policy class, as in ``Encoding``
    with_truth: bool  # whether the true nuisances take the place of fitted ones
    with_inputs: bool  # whether there is an effect model to fit


class DrawnRows(NamedTuple):
    """A study's rows, along the last axis of every array. Those of weight zero repeat the first."""

    encouraged: jax.Array  # the assignment, as a policy
    treated: jax.Array
    outcome: jax.Array
    group: jax.Array
    sample: Sample
    fold: jax.Array
    quarter: jax.Array
    covariates: jax.Array
    truth: Predictions | None
    features: tuple[jax.Array, ...]  # for each policy class
    inputs: Inputs | None  # the effect model's


class DrawnStudy(NamedTuple):
    """A study, padded to a size that it shares with others."""

    rows: DrawnRows
    encodings: tuple[Encoding, ...]  # of the features of each policy class
    cuts: jax.Array | None  # of the effect model's inputs
    sound: jax.Array  # whether ``learn`` would accept it


def _draw(simulator: Simulator, rows: int, key: jax.Array) -> Draw:
    """The fields that a study has, in the same types for every simulator."""
    draw = simulator.draw(key, rows)
    real = jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), Draw(*draw[:6], weights=draw.weights))
    group, cluster = jax.tree.map(lambda array: jnp.asarray(array, jnp.int32), (draw.group, draw.cluster))
    return real._replace(group=group, cluster=cluster)


def _places(stratum: jax.Array, strata: int, cluster: jax.Array | None, key: jax.Array) -> jax.Array:
    """Each row's place in the deal, with clusters kept whole, as in ``CrossFit``."""
    if cluster is None:
        return shuffled_places(key, stratum)
    # A cluster takes its first row's stratum. Codes that no row has come last, and so take no place.
    first = jax.ops.segment_min(jnp.arange(len(cluster)), cluster, len(cluster))
    return shuffled_places(key, stratum.at[first].get(mode="fill", fill_value=strata))[cluster]


def draw_study(spec: DrawSpec, seed: jax.Array, simulator: jax.Array) -> DrawnStudy:
    """What ``simulate(..., seed=seed)`` draws, dealt and encoded as ``learn(..., seed=seed)`` would."""
    simulators = spec.simulators.value
    groups, arms = simulators[0].groups, len(simulators[0].arms)
    draw = jax.lax.switch(simulator, [partial(_draw, one, spec.rows) for one in simulators], data_key(seed))
    stratum = arms * draw.group + draw.encouraged.astype(jnp.int32)
    encouraged = as_policy(draw.encouraged, arms)
    weights = jnp.ones(spec.rows) if draw.weights is None else draw.weights / draw.weights.mean()

    def encode(with_group: bool, coded_above: float) -> tuple[Encoding, jax.Array]:
        columns = design(draw, groups, with_group)
        encoding = Encoding.of(columns, levels_of(simulators[0], with_group), coded_above)
        return encoding, encoding.apply(columns)

    truth = inputs = cuts = None
    if spec.with_truth:
        truth = draw.truth._replace(propensity=clip_propensity(draw.truth.propensity, encouraged, weights))
    if spec.with_inputs:
        encoding, encoded = encode(True, POOL_ABOVE)
        scaling = Scaling.of((raw := Inputs.of(encoded, encoding.coded)).columns)
        inputs, cuts = scaling.apply(raw), scaling.cuts
    encodings, features = zip(*(encode(spec.sees_group, one) for one in spec.coded_above), strict=True)
    rows = DrawnRows(
        encouraged,
        draw.treated,
        draw.outcome,
        draw.group,
        Sample(weights, draw.cluster),
        *deal(_places(stratum, arms * groups, draw.cluster, seed_keys(seed)[0]), spec.folds),
        encode(True, np.inf)[1],
        truth,
        features,
        inputs,
    )
    place = jnp.arange(shared_size(spec.rows))
    complete = (stratum[None, :] == jnp.arange(arms * groups)[:, None]).any(axis=1).all()
    padded = _taken(rows, place * (place < spec.rows), place < spec.rows)
    return DrawnStudy(padded, encodings, cuts, complete & jnp.isfinite(draw.outcome).all())


def _taken(rows: DrawnRows, places: jax.Array, present: jax.Array) -> DrawnRows:
    some = jax.tree.map(lambda lines: jnp.take(lines, places, axis=-1, mode="clip"), rows)
    return _only(some, present)


def _only(rows: DrawnRows, present: jax.Array) -> DrawnRows:
    return rows._replace(sample=rows.sample._replace(weights=rows.sample.weights * present))


def take_split(
    size: int, rows: DrawnRows, count: jax.Array, quarters: jax.Array
) -> tuple[DrawnRows, jax.Array]:
    """Of a study's ``count`` rows, those in the ``quarters``, padded to ``size``, and their quarters anew.

    A split made of clusters has no static size, so it keeps every row and gives the others no weight.
    """
    place = jnp.arange(len(rows.quarter))
    inside = (rows.quarter[None, :] == quarters[:, None]).any(axis=0) & (place < count)
    if rows.sample.cluster is None:
        goal = jnp.where(inside, jnp.cumsum(inside) - 1, size)
        places = jnp.zeros(size, place.dtype).at[goal].set(place, mode="drop")
        some = _taken(rows, places, jnp.arange(size) < inside.sum())
    else:
        some = _only(rows, inside)
    return some, requarter(some.fold, some.quarter, quarters)
