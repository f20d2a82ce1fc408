"""One replicate as a pure function: draw, split, fit the nuisances, learn, and score against the truth.

Compiling can cost more than a whole cell's replicates. So a replicate is a chain of stages, each a program
that knows only what it must: methods share a draw, and sizes that are padded alike share all but the draw.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.effect_model.readings import Observed
from jaxenc.estimation.folds import QUARTERS, deal, seed_keys
from jaxenc.estimation.moments import Array, product
from jaxenc.estimation.scores import Predictions
from jaxenc.learning.methods.catalogue import SPLITS, run_method, training_splits
from jaxenc.learning.methods.common import FAILED, Plan, Targets
from jaxenc.learning.program import Layout, Split
from jaxenc.learning.split_sizes import shared_size
from jaxenc.policies.networks import Embedding, Linear
from jaxenc.solver.settings import Solver
from jaxenc.sweeps.drawing import DrawSpec, draw_study, take_split
from jaxenc.sweeps.encoding import Encoding, levels_of
from jaxenc.sweeps.programs import Keyed, RunStage, run_directly
from jaxenc.sweeps.scoring import EffectSpec, denoise, score_rows
from jaxenc.sweeps.truth import Population, own_columns

BLOCK = 4096
"""People scored at once: few enough that a network's activations stay in the cache."""
SAME_KERNEL = {"naive": "one-stage", "two-stage-75": "two-stage"}
"""Methods that differ from another only in their ``Targets`` or their splits."""


@dataclass(frozen=True)
class ReplicateSpec:
    """The static half of a replicate."""

    simulators: Keyed
    rows: int
    method: str
    policies: tuple[Keyed, ...]  # a second class takes the first's place where held-out rows call for it
    layout: Layout
    solver: Solver
    nuisance: str = "glm"
    folds: int = 5
    sees_group: bool = False
    reference: str = "unconstrained"
    denoise: bool = False

    @property
    def chooses(self) -> bool:
        """Whether the policy class is chosen automatically."""
        return len(self.policies) > 1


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
    """What is kept of a replicate. The arrays of length k are as in ``MethodResult``."""

    status: jax.Array
    totals: jax.Array  # [1 + m] mean(π·lift) over the population
    training_gain: jax.Array
    effective: jax.Array  # [k]
    training: jax.Array  # [k]
    vouched: jax.Array
    relaxed: jax.Array
    richer: jax.Array  # whether an automatic choice took the richer class


class _LearnSpec(NamedTuple):
    """What is static in learning a policy."""

    method: str
    policy: Keyed
    layout: Layout
    solver: Solver
    sizes: tuple[int | None, ...]  # the rows that each split is cut back to
    reference: str
    prices: tuple[float, ...]
    paid_on: str


def _learn(
    spec: _LearnSpec, scored: list[tuple[Split, Predictions]], seed: jax.Array, targets: Targets
) -> tuple[Any, dict[str, jax.Array]]:
    """The rule that the method learns from its splits, whose features are [d, n], and what it says of it."""

    def completed(padded: tuple[Split, Predictions], size: int | None) -> Split:
        split, predictions = jax.tree.map(lambda lines: lines[..., :size], padded)
        # As a policy for new people, the status quo is the chance of encouragement and not the draw.
        references = {"observed": predictions.propensity, "everyone": jnp.ones(len(split.quarter))}
        custom = own_columns(spec.prices, spec.paid_on, spec.layout, len(split.quarter))
        if split.denoised is not None and custom is not None and spec.paid_on == "takeup":
            split = split._replace(denoised=split.denoised._replace(takeup=predictions.takeup[0]))
        return split._replace(
            features=split.features.T, custom=custom, reference=references.get(spec.reference)
        )

    plan = Plan(spec.method, spec.policy.value, spec.layout, spec.solver)
    learned = run_method(plan, tuple(map(completed, scored, spec.sizes)), targets, seed_keys(seed)[1])
    kept = {name: getattr(learned, name) for name in ("status", "effective", "training", "relaxed")}
    return learned.solution.rule, kept | {
        "training_gain": learned.solution.value,
        "vouched": learned.vouched.all(),
    }


def _true_totals(rule: Any, encoding: Encoding, people_blocks: PopulationBlocks) -> jax.Array:
    def block(people: PopulationBlocks) -> jax.Array:
        scaled = rule.scaling.apply(encoding.apply(people.features))
        lift = people.lift.reshape(len(people.lift), -1)
        return rule.average(lambda decisions: product(lift, decisions.astype(jnp.float32).ravel()), scaled)

    return jax.lax.map(block, people_blocks).sum(axis=0)


def _judge(
    _: None,
    learned: list[tuple[Any, dict[str, jax.Array]]],
    encodings: tuple[Encoding, ...],
    sound: jax.Array,
    nonlinear: jax.Array | None,
    people_blocks: PopulationBlocks,
) -> ReplicateResult:
    """The result of the chosen class's rule on the population. Both are trained, whichever is kept."""
    richer, results = jnp.array(False) if nonlinear is None else nonlinear, []
    for (rule, kept), encoding in zip(learned, encodings, strict=True):
        totals = _true_totals(rule, encoding, people_blocks)
        status = jnp.where(sound & jnp.isfinite(totals).all(), kept["status"], FAILED)
        results.append(ReplicateResult(**kept | {"status": status, "totals": totals, "richer": richer}))
    return jax.tree.map(partial(jnp.where, richer), results[-1], results[0])


def _draw_spec(spec: ReplicateSpec) -> DrawSpec:
    most = max(levels_of(spec.simulators.value[0], spec.sees_group), default=0)
    coded_above = tuple(
        one.value.embed_above if isinstance(one.value, Embedding) and most > one.value.embed_above else np.inf
        for one in spec.policies
    )
    wanted = spec.nuisance == "truth", spec.denoise or spec.chooses
    return DrawSpec(spec.simulators, spec.rows, spec.folds, spec.sees_group, coded_above, *wanted)


def replicate(
    spec: ReplicateSpec,
    seed: Array,
    simulator: Array,
    targets: Targets,
    people_blocks: PopulationBlocks,
    run: RunStage = run_directly,
) -> ReplicateResult:
    """What ``learn(..., seed=seed)`` delivers on ``simulate(..., seed=seed)``, measured on the population.

    All the arithmetic is in the stages, so ``run`` may give each of them a whole batch of seeds.
    """
    first = spec.simulators.value[0]
    drawn = run(draw_study, _draw_spec(spec), (seed,), (simulator,))
    counts = np.bincount(deal(np.arange(spec.rows), spec.folds)[1], minlength=QUARTERS)
    clustered = drawn.rows.sample.cluster is not None
    sizes = [spec.rows if clustered else int(counts[list(one)].sum()) for one in SPLITS[spec.method]]

    splits: list[tuple[Split, Any, Predictions]] = []
    nonlinear = None
    for quarters in SPLITS[spec.method]:
        rows, inner, denoised = drawn.rows, drawn.rows.quarter, None
        if len(quarters) < QUARTERS:
            # With a quarter named twice, halves share the program of three quarters.
            wanted = np.int32(spec.rows), np.resize(np.array(quarters, np.int32), QUARTERS - 1)
            rows, inner = run(take_split, shared_size(max(sizes)), (rows,), wanted)
        predictions, scores, events = run(
            score_rows, spec.folds, (rows._replace(features=(), inputs=None),), ()
        )
        if quarters in training_splits(spec.method) and (spec.denoise or (spec.chooses and not splits)):
            observed = Observed(rows.encouraged, rows.treated, rows.outcome, predictions, rows.sample)
            seen = rows.inputs, drawn.cuts, observed, inner
            denoised, curved = run(denoise, EffectSpec.of(first, spec.sees_group, spec.chooses), seen, ())
            denoised, nonlinear = denoised if spec.denoise else None, nonlinear if splits else curved
        split = Split(None, scores, rows.group, rows.sample, rows.quarter, denoised=denoised, events=events)
        splits.append((split, rows.features, predictions))

    learned = []
    for place, policy in enumerate(spec.policies):
        # Padding would change a network's minibatches.
        kept = tuple(None if isinstance(policy.value, Linear) else size for size in sizes)
        method, offers = SAME_KERNEL.get(spec.method, spec.method), (tuple(first.prices), first.paid_on)
        own = _LearnSpec(method, policy, spec.layout, spec.solver, kept, spec.reference, *offers)
        scored = [(split._replace(features=features[place]), rest) for split, features, rest in splits]
        learned.append(run(_learn, own, (scored, seed), (targets,)))
    return run(_judge, None, (learned, drawn.encodings, drawn.sound, nonlinear), (people_blocks,))
