"""One replicate as a pure function: draw, split, fit the nuisances, learn, and score against the truth."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.datasets.simulator import Draw, Simulator, data_key
from jaxenc.effect_model.denoising import Denoised, needs_bending
from jaxenc.effect_model.inputs import POOL_ABOVE, Inputs, Scaling
from jaxenc.effect_model.model import fit_effects
from jaxenc.effect_model.readings import Observed
from jaxenc.estimation.folds import deal, requarter, seed_keys, shuffle
from jaxenc.estimation.glm import clip_bounds, cross_fit_glm
from jaxenc.estimation.moments import Sample, product
from jaxenc.estimation.scores import Predictions, make_scores
from jaxenc.learning.methods import PARTS, run_method, trained_parts
from jaxenc.learning.plan import FAILED, Plan, Targets
from jaxenc.learning.program import Part
from jaxenc.policies.networks import Embedding
from jaxenc.solver.model import PolicyClass
from jaxenc.solver.solution import Rule
from jaxenc.sweeps.encoding import Encoding, levels_of
from jaxenc.sweeps.truth import Population, design

BLOCK = 4096
"""People scored at once: few enough that a network's activations stay in the cache."""


@dataclass(frozen=True)
class Recipe:
    """The static half of a replicate. Changing any of it compiles a new program.

    Compiling can cost more than a whole cell's replicates, so simulators whose draws have the same
    shape share a recipe, and a traced index chooses among them.
    """

    simulators: tuple[Simulator, ...]
    rows: int
    plan: Plan
    nuisance: str = "glm"
    folds: int = 5
    sees_group: bool = False
    reference: str = "unconstrained"
    denoise: bool = False
    richer: PolicyClass | None = None  # takes the place of the plan's class where held-out rows call for it

    @property
    def groups(self) -> int:
        return self.simulators[0].groups


class Yardstick(NamedTuple):
    """A population in blocks, scaled so that a sum over them is a mean."""

    features: jax.Array  # [blocks, d, BLOCK]
    lift: jax.Array  # [blocks, 1 + m, BLOCK]

    @classmethod
    def of(cls, population: Population) -> "Yardstick":
        people = population.lift.shape[1]

        def blocks(lines: np.ndarray) -> np.ndarray:
            padded = np.pad(lines, ((0, 0), (0, -people % BLOCK)))
            return padded.reshape(len(lines), -1, BLOCK).transpose(1, 0, 2)

        return cls(*jax.tree.map(blocks, (population.features, population.lift / np.float32(people))))


class Outcome(NamedTuple):
    """What is kept of a replicate. The arrays of length k are as in ``Learned``."""

    status: jax.Array
    totals: jax.Array  # [1 + m] mean(π·lift) over the population
    training_gain: jax.Array
    effective: jax.Array  # [k]
    training: jax.Array  # [k]
    vouched: jax.Array
    relaxed: jax.Array
    richer: jax.Array  # whether an automatic choice took the richer class


def _draw(simulator: Simulator, rows: int, key: jax.Array) -> Draw:
    """The fields that a study has, in the same types for every simulator."""
    draw = simulator.draw(key, rows)
    real = jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), Draw(*draw[:6], weights=draw.weights))
    group, cluster = jax.tree.map(lambda array: jnp.asarray(array, jnp.int32), (draw.group, draw.cluster))
    return real._replace(group=group, cluster=cluster)


def _encoding(recipe: Recipe, draw: Draw, with_group: bool, coded_above: float) -> tuple[Encoding, jax.Array]:
    """The encoding of the covariates, with the group or without, and the draw's [d, n] encoded columns."""
    columns = design(draw, recipe.groups, with_group)
    encoding = Encoding.of(columns, levels_of(recipe.simulators[0], with_group), coded_above)
    return encoding, encoding.apply(columns)


def _deal(recipe: Recipe, draw: Draw, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row's fold and quarter, with clusters kept whole, as ``CrossFit`` deals them."""
    stratum, row = 2 * draw.group + draw.encouraged.astype(jnp.int32), jnp.arange(recipe.rows)
    if draw.cluster is not None:
        # A cluster takes its first row's stratum. Codes that no row has come last, and so take no place.
        first = jax.ops.segment_min(row, draw.cluster, recipe.rows)
        stratum = stratum.at[first].get(mode="fill", fill_value=2 * recipe.groups)
    order, unit = shuffle(key, stratum), row if draw.cluster is None else draw.cluster
    fold, quarter = (
        jnp.zeros_like(stratum).at[order].set(labels, unique_indices=True)[unit]
        for labels in deal(recipe.rows, recipe.folds)
    )
    return fold, quarter


def _denoise(
    recipe: Recipe, draw: Draw, rows: jax.Array, observed: Observed, quarter: jax.Array
) -> tuple[Denoised, jax.Array]:
    """The effect model's scores for some rows, and whether they call for a non-linear policy."""
    encoding, encoded = _encoding(recipe, draw, True, POOL_ABOVE)
    coded, levels = encoding.coded, 2 + max([0, *(one for one in encoding.levels if one > POOL_ABOVE)])
    columns = encoded[~coded] if not coded.all() else jnp.zeros((1, recipe.rows))
    scaling = Scaling.of(columns)
    inputs = Inputs(scaling.apply(columns), encoded[coded].astype(jnp.int32)).take(rows)
    model = fit_effects(inputs, scaling.cuts, levels, observed, quarter)
    # The group comes last, and has too few levels to be a code.
    hidden = 0 if recipe.sees_group else recipe.groups if recipe.groups > 2 else recipe.groups - 1
    seen = np.arange(len(columns)) < len(columns) - hidden
    features = inputs.showing(seen, np.ones(coded.sum(), bool), levels)
    bends = jnp.array(False) if recipe.richer is None else needs_bending(model, features, levels, quarter)
    return Denoised.of(model.by_member(inputs)), bends


def make_parts(recipe: Recipe, draw: Draw, key: jax.Array) -> tuple[tuple[Part, ...], jax.Array]:
    """The method's parts as ``Training`` makes them, and whether they call for the richer policy class.

    In place of features, each part holds the positions of its rows in the draw.
    """
    _, group, encouraged, treated, outcome = draw[:5]
    fold, quarter = _deal(recipe, draw, key)
    covariates = _encoding(recipe, draw, True, np.inf)[1].T
    weights = jnp.ones(recipe.rows) if draw.weights is None else draw.weights / draw.weights.mean()
    splits, dealt = PARTS[recipe.plan.method], deal(recipe.rows, recipe.folds)[1]
    # The size of a part made of clusters is not static, so it keeps every row and gives the others no weight.
    sizes = [int(np.isin(dealt, one).sum()) if draw.cluster is None else recipe.rows for one in splits]
    longest = max(sizes)

    def members(quarters: tuple[int, ...], size: int) -> tuple[jax.Array, jax.Array]:
        inside = jnp.isin(quarter, np.array(quarters))
        if longest == recipe.rows:
            return jnp.arange(longest), weights * inside
        rows = jnp.flatnonzero(inside, size=longest)
        return rows, weights[rows] * (jnp.arange(longest) < size)

    def observe(rows: jax.Array, present: jax.Array) -> Observed:
        seen = encouraged[rows], treated[rows], outcome[rows]
        sample = Sample(present, None if draw.cluster is None else draw.cluster[rows])
        if recipe.nuisance == "truth":
            propensity = jnp.clip(draw.truth.propensity, *clip_bounds(encouraged, weights))
            predictions = Predictions(
                propensity[rows], draw.truth.takeup[:, rows], draw.truth.outcome[:, rows]
            )
        else:
            predictions = cross_fit_glm(
                covariates[rows], *seen, present, fold[rows], folds=recipe.folds, cluster=sample.cluster
            )
        return Observed(*seen, predictions, sample)

    # Padded to one length, the parts are turns of one loop, and each model compiles once.
    rows, present = map(jnp.stack, zip(*map(members, splits, sizes), strict=True))
    observed = jax.lax.map(lambda part: observe(*part), (rows, present))
    trained, denoised, bends = len(trained_parts(recipe.plan.method)), None, jnp.zeros(1, bool)
    if recipe.denoise or recipe.richer is not None:
        inner = jnp.stack([requarter(fold, quarter, one)[own] for one, own in zip(splits, rows, strict=True)])
        learning = jax.tree.map(lambda array: array[:trained], (rows, observed, inner))
        denoised, bends = jax.lax.map(lambda part: _denoise(recipe, draw, *part), learning)

    def part(index: int, size: int) -> Part:
        own, seen = jax.tree.map(lambda array: array[index, ..., :size], (rows, observed))
        # As a policy for new people, the status quo is the chance of encouragement and not the draw.
        references = {"observed": seen.predictions.propensity, "everyone": jnp.ones(size)}
        effects = denoised if recipe.denoise and index < trained else None
        return Part(
            own,
            make_scores(*seen[:4]),
            group[own],
            seen.sample,
            quarter[own],
            reference=references.get(recipe.reference),
            denoised=jax.tree.map(lambda array: array[index, ..., :size], effects),
        )

    return tuple(map(part, range(len(sizes)), sizes)), bends[0]


def _true_totals(rule: Rule, encoding: Encoding, yardstick: Yardstick) -> jax.Array:
    def block(people: Yardstick) -> jax.Array:
        scaled = rule.scaling.apply(encoding.apply(people.features))
        return rule.average(lambda decisions: product(people.lift, decisions.astype(jnp.float32)), scaled)

    return jax.lax.map(block, yardstick).sum(axis=0)


def replicate(
    recipe: Recipe, seed: jax.Array, simulator: jax.Array, targets: Targets, yardstick: Yardstick
) -> Outcome:
    """What ``learn(..., seed=seed)`` delivers on ``simulate(..., seed=seed)``, measured on the population."""
    branches = [partial(_draw, one, recipe.rows) for one in recipe.simulators]
    draw = jax.lax.switch(simulator, branches, data_key(seed))
    shuffle_key, solver_key = seed_keys(seed)
    parts, bends = make_parts(recipe, draw, shuffle_key)
    # A study in which a group lacks an arm is one that learn refuses.
    cells = jnp.arange(2 * recipe.groups)[:, None]
    complete = ((2 * draw.group + draw.encouraged)[None, :] == cells).any(axis=1).all()

    def outcome(policy: PolicyClass) -> Outcome:
        coded_above = policy.embed_above if isinstance(policy, Embedding) else np.inf
        encoding, encoded = _encoding(recipe, draw, recipe.sees_group, coded_above)
        filled = tuple(part._replace(features=encoded.T[part.features]) for part in parts)
        learned = run_method(replace(recipe.plan, policy=policy), filled, targets, solver_key)
        totals = _true_totals(learned.solution.rule, encoding, yardstick)
        sound = complete & jnp.isfinite(draw.outcome).all() & jnp.isfinite(totals).all()
        return Outcome(
            jnp.where(sound, learned.status, FAILED),
            totals,
            learned.solution.value,
            learned.effective,
            learned.training,
            learned.vouched.all(),
            learned.relaxed,
            bends,
        )

    if recipe.richer is None:
        return outcome(recipe.plan.policy)
    # Under vmap both classes are trained, whichever is kept.
    return jax.tree.map(partial(jnp.where, bends), outcome(recipe.richer), outcome(recipe.plan.policy))
