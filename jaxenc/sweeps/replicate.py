"""One replicate as a pure function: draw, split, fit the nuisances, learn, and score against the truth."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.datasets.simulator import Draw, Simulator, data_key
from jaxenc.effect_model.denoising import Denoised, needs_nonlinear_policy
from jaxenc.effect_model.inputs import POOL_ABOVE, Inputs, Scaling
from jaxenc.effect_model.model import fit_effects
from jaxenc.effect_model.readings import Observed
from jaxenc.estimation.arms import as_policy
from jaxenc.estimation.folds import deal, requarter, seed_keys, shuffled_places
from jaxenc.estimation.glm import clip_propensity, cross_fit_glm
from jaxenc.estimation.moments import Sample, product
from jaxenc.estimation.scores import Predictions, make_scores
from jaxenc.estimation.skew import Events, score_jumps
from jaxenc.learning.methods.catalogue import SPLITS, run_method, training_splits
from jaxenc.learning.methods.common import FAILED, Plan, Targets
from jaxenc.learning.program import Split
from jaxenc.policies.networks import Embedding
from jaxenc.solver.model import PolicyClass
from jaxenc.sweeps.encoding import Encoding, levels_of
from jaxenc.sweeps.truth import Population, design, own_columns

BLOCK = 4096
"""People scored at once: few enough that a network's activations stay in the cache."""


@dataclass(frozen=True)
class ReplicateSpec:
    """The static half of a replicate. Changing any of it compiles a new program.

    Compiling can cost more than a whole cell's replicates, so simulators whose draws have the same
    shape share a spec, and a traced index chooses among them.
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

    @property
    def arms(self) -> int:
        return len(self.simulators[0].arms)


class PopulationBlocks(NamedTuple):
    """A population in blocks, scaled so that a sum over them is a mean."""

    features: jax.Array  # [blocks, d, BLOCK]
    lift: jax.Array  # [blocks, 1 + m, BLOCK], or with an axis for several arms before the last

    @classmethod
    def of(cls, population: Population) -> "PopulationBlocks":
        people = population.lift.shape[-1]

        def blocks(lines: np.ndarray) -> np.ndarray:
            padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(0, -people % BLOCK)])
            return np.moveaxis(padded.reshape(*lines.shape[:-1], -1, BLOCK), -2, 0)

        return cls(*jax.tree.map(blocks, (population.features, population.lift / np.float32(people))))


class ReplicateResult(NamedTuple):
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


def _encoding(
    spec: ReplicateSpec, draw: Draw, with_group: bool, coded_above: float
) -> tuple[Encoding, jax.Array]:
    """The encoding of the covariates, with the group or without, and the draw's [d, n] encoded columns."""
    columns = design(draw, spec.groups, with_group)
    encoding = Encoding.of(columns, levels_of(spec.simulators[0], with_group), coded_above)
    return encoding, encoding.apply(columns)


def _deal(spec: ReplicateSpec, draw: Draw, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row's fold and quarter, with clusters kept whole, as ``CrossFit`` deals them."""
    stratum, row = spec.arms * draw.group + draw.encouraged.astype(jnp.int32), jnp.arange(spec.rows)
    if draw.cluster is not None:
        # A cluster takes its first row's stratum. Codes that no row has come last, and so take no place.
        first = jax.ops.segment_min(row, draw.cluster, spec.rows)
        stratum = stratum.at[first].get(mode="fill", fill_value=spec.arms * spec.groups)
    return deal(shuffled_places(key, stratum)[row if draw.cluster is None else draw.cluster], spec.folds)


def _denoise(
    spec: ReplicateSpec, draw: Draw, rows: jax.Array, observed: Observed, quarter: jax.Array
) -> tuple[Denoised, jax.Array]:
    """The effect model's scores for some rows, and whether they call for a non-linear policy."""
    encoding, encoded = _encoding(spec, draw, True, POOL_ABOVE)
    coded, levels = encoding.coded, 2 + max([0, *(one for one in encoding.levels if one > POOL_ABOVE)])
    scaling = Scaling.of((raw := Inputs.of(encoded, coded)).columns)
    inputs = scaling.apply(raw).take(rows)
    model = fit_effects(inputs, scaling.cuts, levels, observed, quarter, doses=spec.simulators[0].doses)
    # The group comes last, and has too few levels to be a code.
    hidden = 0 if spec.sees_group else spec.groups if spec.groups > 2 else spec.groups - 1
    seen = np.arange(len(raw.columns)) < len(raw.columns) - hidden
    features = inputs.showing(seen, np.ones(coded.sum(), bool), levels)
    nonlinear = jnp.array(False)
    if spec.richer is not None:
        nonlinear = needs_nonlinear_policy(model, model.by_member(features).gain, features, levels, quarter)
    return Denoised.of(model.by_member(inputs)), nonlinear


def make_splits(spec: ReplicateSpec, draw: Draw, key: jax.Array) -> tuple[tuple[Split, ...], jax.Array]:
    """The method's splits as ``TrainingData`` makes them, and whether they call for the richer policy class.

    In place of features, each split holds the positions of its rows in the draw.
    """
    _, group, arm, treated, outcome = draw[:5]
    encouraged = as_policy(arm, spec.arms)
    fold, quarter = _deal(spec, draw, key)
    covariates = _encoding(spec, draw, True, np.inf)[1].T
    weights = jnp.ones(spec.rows) if draw.weights is None else draw.weights / draw.weights.mean()
    splits, dealt = SPLITS[spec.plan.method], deal(np.arange(spec.rows), spec.folds)[1]
    # A split made of clusters has no static size, so it keeps every row and gives the others no weight.
    sizes = [int(np.isin(dealt, one).sum()) if draw.cluster is None else spec.rows for one in splits]
    longest = max(sizes)

    def members(quarters: tuple[int, ...], size: int) -> tuple[jax.Array, jax.Array]:
        inside = jnp.isin(quarter, np.array(quarters))
        if longest == spec.rows:
            return jnp.arange(longest), weights * inside
        rows = jnp.flatnonzero(inside, size=longest)
        return rows, weights[rows] * (jnp.arange(longest) < size)

    def observe(rows: jax.Array, present: jax.Array) -> Observed:
        seen = encouraged[..., rows], treated[rows], outcome[rows]
        sample = Sample(present, None if draw.cluster is None else draw.cluster[rows])
        if spec.nuisance == "truth":
            propensity = clip_propensity(draw.truth.propensity, encouraged, weights)
            predictions = Predictions(
                propensity[..., rows], draw.truth.takeup[:, rows], draw.truth.outcome[:, rows]
            )
        else:
            predictions = cross_fit_glm(
                covariates[rows], *seen, present, fold[rows], folds=spec.folds, cluster=sample.cluster
            )
        return Observed(*seen, predictions, sample)

    # Padded to one length, the splits are turns of one loop, and each model compiles once.
    rows, present = map(jnp.stack, zip(*map(members, splits, sizes), strict=True))
    observed = jax.lax.map(lambda split: observe(*split), (rows, present))
    trained, denoised, nonlinear = len(training_splits(spec.plan.method)), None, jnp.zeros(1, bool)
    if spec.denoise or spec.richer is not None:
        inner = jnp.stack([requarter(fold, quarter, one)[own] for one, own in zip(splits, rows, strict=True)])
        learning = jax.tree.map(lambda array: array[:trained], (rows, observed, inner))
        denoised, nonlinear = jax.lax.map(lambda split: _denoise(spec, draw, *split), learning)

    def split(index: int, size: int) -> Split:
        own, seen = jax.tree.map(lambda array: array[index, ..., :size], (rows, observed))
        # As a policy for new people, the status quo is the chance of encouragement and not the draw.
        references = {"observed": seen.predictions.propensity, "everyone": jnp.ones(size)}
        effects = jax.tree.map(
            lambda array: array[index, ..., :size], denoised if spec.denoise and index < trained else None
        )
        custom = own_columns(spec.simulators[0], spec.plan.layout, size)
        if effects is not None and custom is not None and spec.simulators[0].paid_on == "takeup":
            effects = effects._replace(takeup=seen.predictions.takeup[0])
        return Split(
            own,
            make_scores(*seen[:4]),
            group[own],
            seen.sample,
            quarter[own],
            custom,
            reference=references.get(spec.reference),
            denoised=effects,
            events=Events(
                seen.encouraged,
                score_jumps(
                    seen.encouraged, seen.treated, seen.outcome, seen.predictions.propensity, seen.sample
                ),
            ),
        )

    return tuple(map(split, range(len(sizes)), sizes)), nonlinear[0]


def _true_totals(rule: Any, encoding: Encoding, people_blocks: PopulationBlocks) -> jax.Array:
    def block(people: PopulationBlocks) -> jax.Array:
        scaled = rule.scaling.apply(encoding.apply(people.features))
        lift = people.lift.reshape(len(people.lift), -1)
        return rule.average(lambda decisions: product(lift, decisions.astype(jnp.float32).ravel()), scaled)

    return jax.lax.map(block, people_blocks).sum(axis=0)


def replicate(
    spec: ReplicateSpec,
    seed: jax.Array,
    simulator: jax.Array,
    targets: Targets,
    people_blocks: PopulationBlocks,
) -> ReplicateResult:
    """What ``learn(..., seed=seed)`` delivers on ``simulate(..., seed=seed)``, measured on the population."""
    branches = [partial(_draw, one, spec.rows) for one in spec.simulators]
    draw = jax.lax.switch(simulator, branches, data_key(seed))
    shuffle_key, solver_key = seed_keys(seed)
    splits, nonlinear = make_splits(spec, draw, shuffle_key)
    # A study in which a group lacks an arm is one that learn refuses.
    cells = jnp.arange(spec.arms * spec.groups)[:, None]
    complete = ((spec.arms * draw.group + draw.encouraged)[None, :] == cells).any(axis=1).all()

    def outcome(policy: Any) -> ReplicateResult:
        coded_above = policy.embed_above if isinstance(policy, Embedding) else np.inf
        encoding, encoded = _encoding(spec, draw, spec.sees_group, coded_above)
        filled = tuple(split._replace(features=encoded.T[split.features]) for split in splits)
        learned = run_method(replace(spec.plan, policy=policy), filled, targets, solver_key)
        totals = _true_totals(learned.solution.rule, encoding, people_blocks)
        sound = complete & jnp.isfinite(draw.outcome).all() & jnp.isfinite(totals).all()
        return ReplicateResult(
            jnp.where(sound, learned.status, FAILED),
            totals,
            learned.solution.value,
            learned.effective,
            learned.training,
            learned.vouched.all(),
            learned.relaxed,
            nonlinear,
        )

    if spec.richer is None:
        return outcome(spec.plan.policy)
    # Under vmap both classes are trained, whichever is kept.
    return jax.tree.map(partial(jnp.where, nonlinear), outcome(spec.richer), outcome(spec.plan.policy))
