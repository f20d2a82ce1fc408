"""One replicate as a pure function: draw, split, fit the nuisances, learn, and score against the truth."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.datasets.simulator import Draw, Simulator, data_key
from jaxenc.estimation.folds import deal, seed_keys, shuffle
from jaxenc.estimation.glm import clip_bounds, cross_fit_glm
from jaxenc.estimation.moments import Sample, product
from jaxenc.estimation.scores import Predictions, Scores, make_scores
from jaxenc.learning.methods import PARTS, run_method
from jaxenc.learning.plan import FAILED, Plan, Targets
from jaxenc.learning.program import Part
from jaxenc.solver.blocks import FeatureScaling
from jaxenc.solver.solution import Rule
from jaxenc.sweeps.truth import Population, design

BLOCK = 4096
"""People scored at once: few enough that a network's activations stay in the cache."""


@dataclass(frozen=True)
class Recipe:
    """The static half of a replicate. Changing any of it compiles a new program.

    Compiling can cost more than a whole cell's replicates, so simulators with the same numbers of covariates
    and of groups share a recipe, and a traced index chooses among them.
    """

    simulators: tuple[Simulator, ...]
    rows: int
    plan: Plan
    nuisance: str = "glm"
    folds: int = 5
    sees_group: bool = False
    reference: str = "unconstrained"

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


def _draw(simulator: Simulator, rows: int, key: jax.Array) -> Draw:
    """The fields that every simulator has, in the same types."""
    draw = simulator.draw(key, rows)
    common = jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), Draw(*draw[:6]))
    return common._replace(group=jnp.asarray(draw.group, jnp.int32))


def _standardisation(columns: jax.Array, levels: int) -> FeatureScaling:
    """What ``Encoder`` does to [d, n] columns, the last ``levels`` of which are a category's indicators."""
    spread = jnp.where(((columns == 0) | (columns == 1)).all(axis=1), 0.5, columns.std(axis=1))
    category = np.arange(len(columns)) >= len(columns) - levels
    return FeatureScaling(
        jnp.where(category, 0.0, columns.mean(axis=1)), 1 / jnp.where(category | (spread == 0), 1.0, spread)
    )


def _encode(recipe: Recipe, draw: Draw, with_group: bool) -> tuple[jax.Array, FeatureScaling]:
    groups = recipe.groups
    columns = design(draw, groups, with_group)
    scaling = _standardisation(columns, groups if with_group and groups > 2 else 0)
    return scaling.apply(columns).T, scaling


def make_parts(recipe: Recipe, draw: Draw, features: jax.Array, key: jax.Array) -> tuple[Part, ...]:
    """The method's parts, dealt and cross-fitted as ``CrossFit`` does it."""
    _, group, encouraged, treated, outcome = draw[:5]
    order = shuffle(key, 2 * group + encouraged.astype(jnp.int32))
    dealt = deal(recipe.rows, recipe.folds)
    fold, quarter = (jnp.zeros_like(group).at[order].set(labels, unique_indices=True) for labels in dealt)
    covariates = _encode(recipe, draw, with_group=True)[0]
    splits = PARTS[recipe.plan.method]
    sizes = [int(np.isin(dealt[1], quarters).sum()) for quarters in splits]
    longest = max(sizes)

    def score(rows: jax.Array, size: jax.Array) -> tuple[Scores, jax.Array]:
        observed = encouraged[rows], treated[rows], outcome[rows]
        if recipe.nuisance == "truth":
            propensity = jnp.clip(draw.truth.propensity, *clip_bounds(encouraged, jnp.ones(recipe.rows)))
            predictions = Predictions(
                propensity[rows], draw.truth.takeup[:, rows], draw.truth.outcome[:, rows]
            )
        else:
            present = jnp.arange(longest) < size
            predictions = cross_fit_glm(covariates[rows], *observed, present, fold[rows], folds=recipe.folds)
        return make_scores(*observed, predictions), predictions.propensity

    def members(quarters: tuple[int, ...]) -> jax.Array:
        if longest == recipe.rows:
            return jnp.arange(longest)
        return jnp.flatnonzero(jnp.isin(quarter, np.array(quarters)), size=longest)

    # Padded to one length, the parts are turns of one loop, and the nuisances compile once.
    rows = jnp.stack([members(quarters) for quarters in splits])
    scores, propensity = jax.lax.map(lambda part: score(*part), (rows, np.array(sizes)))
    # As a policy for new people, the status quo is the chance of encouragement and not the draw.
    reference = {"observed": propensity, "everyone": jnp.ones_like(propensity)}.get(recipe.reference)
    parts = []
    for index, size in enumerate(sizes):
        own = rows[index, :size]
        parts.append(
            Part(
                features[own],
                Scores(scores.value[index, :, :size], scores.takeup[index, :, :size]),
                group[own],
                Sample(jnp.ones(size)),
                quarter[own],
                reference=None if reference is None else reference[index, :size],
            )
        )
    return tuple(parts)


def _true_totals(rule: Rule, scaling: FeatureScaling, yardstick: Yardstick) -> jax.Array:
    def block(people: Yardstick) -> jax.Array:
        scaled = rule.scaling.apply(scaling.apply(people.features))
        return rule.average(lambda decisions: product(people.lift, decisions.astype(jnp.float32)), scaled)

    return jax.lax.map(block, yardstick).sum(axis=0)


def replicate(
    recipe: Recipe, seed: jax.Array, simulator: jax.Array, targets: Targets, yardstick: Yardstick
) -> Outcome:
    """What ``learn(..., seed=seed)`` delivers on ``simulate(..., seed=seed)``, measured on the population."""
    branches = [partial(_draw, one, recipe.rows) for one in recipe.simulators]
    draw = jax.lax.switch(simulator, branches, data_key(seed))
    shuffle_key, solver_key = seed_keys(seed)
    features, scaling = _encode(recipe, draw, recipe.sees_group)
    learned = run_method(recipe.plan, make_parts(recipe, draw, features, shuffle_key), targets, solver_key)
    totals = _true_totals(learned.solution.rule, scaling, yardstick)
    # A study in which a group lacks an arm is one that learn refuses.
    cells = jnp.arange(2 * recipe.groups)[:, None]
    complete = ((2 * draw.group + draw.encouraged)[None, :] == cells).any(axis=1).all()
    sound = complete & jnp.isfinite(draw.outcome).all() & jnp.isfinite(totals).all()
    return Outcome(
        jnp.where(sound, learned.status, FAILED),
        totals,
        learned.solution.value,
        learned.effective,
        learned.training,
        learned.vouched.all(),
        learned.relaxed,
    )
