"""The primal–dual loop: a policy descends the surrogate while multipliers chase its violations."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxenc.estimation.arms import any_arm
from jaxenc.solver import multipliers as dual
from jaxenc.solver.blocks import Blocks, Scaled, block_at, over_blocks, over_pieces
from jaxenc.solver.decisions import masked
from jaxenc.solver.model import PolicyClass, Variables
from jaxenc.solver.settings import Schedule
from jaxenc.solver.step_size import Objective
from jaxenc.solver.surrogates import curvature_bound, total_weight, within

BATCH_MEASURE_ROWS = 16_384
"""A block of this many rows steers the multipliers well enough. The iterates are then measured on every row
at the end, which reads the data once and not once a round."""
TOGETHER, PIECE = 48, 4096
"""So many policies are then measured at once on so many rows: one matrix product, within the cache."""
WARM_UP = 2
REACH = 0.15
"""On denoised scores, a multiplier's step moves them by about this share of their mean absolute size."""
LOGIT_PENALTY = 0.01
"""Denoised labels are separable, so without this the logits would grow until the model stopped learning."""
INSET = 0.02
"""Until some rule has met every limit, the multipliers aim up to this far inside them, in scaled units.
Otherwise the game can approach tight limits from outside, and leave the final LP nothing feasible."""


class Regularisation(NamedTuple):
    """Weight decay and early stopping for a network's flexible parameters. Both numbers are traced."""

    weight_decay: jax.Array
    rounds: jax.Array  # they stop learning after this many rounds; after none, they are zero


class Iterates(NamedTuple):
    """The deterministic rules that a search visited, in scaled units. Every array has one entry for each."""

    variables: Variables
    values: jax.Array  # [rules]
    objectives: jax.Array  # [rules] what the mixture maximises: the values, or a less noisy estimate of them
    constraints: jax.Array  # [rules, k] the value of each constraint
    multipliers: jax.Array  # [rules, k] those that each was trained against

    @classmethod
    def of(
        cls, scaled: Scaled, variables: Variables, measured: jax.Array, multipliers: jax.Array
    ) -> "Iterates":
        """Iterates from their ``variables`` and [..., 2 + m] totals, as ``Blocks.measure`` gives them."""
        return cls(
            variables, measured[..., 1], measured[..., 0], scaled.constraints(measured[..., 1:]), multipliers
        )


class TrainState(NamedTuple):
    """What the primal player carries from step to step."""

    variables: Variables
    optimizer_state: optax.OptState
    steps: jax.Array
    key: jax.Array


class Primal(NamedTuple):
    """The primal player: a policy class, its training settings and the rows that it trains on."""

    policy: PolicyClass
    schedule: Schedule
    blocks: Blocks
    regularisation: Regularisation

    def _where_flexible(self, flag: jax.Array, chosen: list, otherwise: list) -> list[jax.Array]:
        flexible = self.policy.flexible(self.blocks.features.shape[1])
        return [
            jnp.where(flag, new, old) if marked else old
            for marked, new, old in zip(flexible, chosen, otherwise, strict=True)
        ]

    def start(self, key: jax.Array) -> TrainState:
        """A fresh model and optimiser."""
        init_key, key = jax.random.split(key)
        params, state = self.policy.init(init_key, self.blocks.features.shape[1])
        params = self._where_flexible(self.regularisation.rounds == 0, [0.0] * len(params), params)
        return TrainState(Variables(params, state), self.schedule.optimizer.init(params), jnp.array(0), key)

    def step(self, learner: TrainState, lagrangian: jax.Array) -> TrainState:
        """One optimiser step on the next block."""
        block = block_at(self.blocks, learner.steps)
        lagrangian_score = block.lagrangian(lagrangian)
        score = within(block.allowed, lagrangian_score, lagrangian_score)[1]
        # Dividing by the scores' size keeps the curvature near ¼ whatever the multipliers are.
        size = total_weight(score).sum() + jnp.finfo(score.dtype).tiny
        key = jax.random.fold_in(learner.key, learner.steps)
        params, state = learner.variables
        flexible = self.policy.flexible(block.features.shape[0])
        progress = learner.steps / (self.schedule.rounds * self.schedule.steps)
        # At full strength from the start, decay would kill units before they had found anything.
        decay = self.regularisation.weight_decay * jnp.minimum(WARM_UP * progress, 1)

        def forward(params: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
            return self.policy.logits(Variables(params, state), block.features.T, key)

        def loss(params: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
            logits, new_state = forward(params)
            penalty = sum((leaf**2).sum() for leaf, marked in zip(params, flexible, strict=True) if marked)
            fit = self.schedule.surrogate(*within(block.allowed, logits, lagrangian_score)).sum() / size
            if block.expected is not None:
                squares = any_arm(logits**2) / (self.policy.arms - 1)
                fit += 0.5 * LOGIT_PENALTY * (block.weights * squares).sum() / (block.weights.sum() + 1e-30)
            return fit + 0.5 * decay * penalty, new_state

        def curvature(direction: list[jax.Array]) -> jax.Array:
            change = jax.jvp(lambda params: forward(params)[0], (params,), (direction,))[1]
            return curvature_bound(change, score) / size

        (value, new_state), gradient = jax.value_and_grad(loss, has_aux=True)(params)
        updates, optimizer_state = optax.with_extra_args_support(self.schedule.optimizer).update(
            gradient,
            learner.optimizer_state,
            params,
            value=value,
            grad=gradient,
            value_fn=Objective(lambda params: loss(params)[0], curvature),
        )
        # Shrinking the steps to nothing averages away the noise of minibatches, for any optimiser.
        pace = 1 - progress
        moved = [
            leaf + (pace * update).astype(leaf.dtype) for leaf, update in zip(params, updates, strict=True)
        ]
        stopped = learner.steps >= self.regularisation.rounds * self.schedule.steps
        variables = Variables(self._where_flexible(stopped, params, moved), new_state)
        return TrainState(variables, optimizer_state, learner.steps + 1, learner.key)

    def train(self, learner: TrainState, lagrangian: jax.Array, steps: int) -> TrainState:
        """Several steps against fixed multipliers."""
        return jax.lax.fori_loop(0, steps, lambda _, learner: self.step(learner, lagrangian), learner)

    def reach(self, learner: TrainState, scaled: Scaled, multipliers: jax.Array) -> jax.Array | None:
        """The [k] distances that the multipliers may move in a round, for denoised scores.

        Those can be nearly alike for everyone. A step that moved them by more than their size would then
        swing every label at once, and the model would spend its training on the intercept.
        """
        if self.blocks.expected is None:
            return None
        block = block_at(self.blocks, learner.steps)
        score = block.lagrangian(scaled.lagrangian(multipliers))
        sizes = jnp.abs(block.targets[1:]).sum(axis=tuple(range(1, block.targets.ndim)))
        lifts = (jnp.abs(scaled.contrast) * sizes[None, :]).sum(axis=1)
        return REACH * (jnp.abs(score).sum() + 0.01 * block.weights.sum()) / (lifts + 1e-20)

    def _totals(self, variables: Variables, block: Blocks) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return block.measure(masked(self.policy.logits(variables, block.features.T)[0], block.allowed))

    def measure(self, variables: Variables) -> jax.Array:
        """The [2 + m] totals of the hard policy over every row. The surrogate's would misjudge the limits."""
        return over_blocks(partial(self._totals, variables), self.blocks)

    def measure_on_batch(self, learner: TrainState) -> jax.Array:
        """The [2 + m] totals of the hard policy, estimated from the next block alone."""
        block = block_at(self.blocks, learner.steps)
        return self._totals(learner.variables, block) / (block.weights.sum() + 1e-30)

    def measure_all(self, stacked: Variables) -> jax.Array:
        """The totals of many policies, in one pass over the rows."""
        pieces = 1 if self.schedule.shard else -(-self.blocks.weights.shape[1] // PIECE)

        def together(block: Blocks) -> jax.Array:
            return jax.lax.map(partial(self._totals, block=block), stacked, batch_size=TOGETHER)

        return over_blocks(lambda block: over_pieces(together, block, pieces), self.blocks)


class _Game(NamedTuple):
    learner: TrainState
    dual_state: dual.DualState
    latest: Iterates  # of one rule
    met: jax.Array  # whether nobody, or some iterate so far, meets every limit
    settled: jax.Array  # consecutive rounds that met the tolerance


def play(primal: Primal, scaled: Scaled, limits: jax.Array, key: jax.Array) -> Iterates:
    """Alternate the two players for the scheduled rounds, and return every iterate."""
    schedule, rule = primal.schedule, primal.schedule.multipliers
    if rule is None:
        return _search_grid(primal, scaled, key)

    soft = scaled.elasticity > 0
    count, rows = primal.blocks.weights.shape
    on_batches = count > 1 and rows >= BATCH_MEASURE_ROWS and schedule.tolerance is None

    def one_round(game: _Game) -> _Game:
        multipliers = dual.multipliers(game.dual_state.played)
        learner = primal.train(game.learner, scaled.lagrangian(multipliers), schedule.steps)
        measured = primal.measure_on_batch(learner) if on_batches else primal.measure(learner.variables)
        latest = Iterates.of(scaled, learner.variables, measured, multipliers)
        violation = latest.constraints - limits
        change = jnp.abs(latest.objectives - game.latest.objectives)
        unsettled = change + (multipliers * jnp.abs(violation)).sum()
        close = unsettled + violation.max(initial=0) <= (schedule.tolerance or 0)
        met = game.met | ((violation <= 0) | soft).all()
        inset = jnp.where(met | soft, 0.0, INSET * (1 - learner.steps / (schedule.rounds * schedule.steps)))
        reach = primal.reach(learner, scaled, multipliers)
        dual_state = dual.step(game.dual_state, violation + inset, rule, scaled.elasticity, reach)
        return _Game(learner, dual_state, latest, met, jnp.where(close, game.settled + 1, 0))

    def body(game: _Game, _: None) -> tuple[_Game, Iterates]:
        if schedule.tolerance is None:
            game = one_round(game)
        else:
            done = (game.settled >= 3) & (game.latest.constraints <= limits).all()
            game = jax.lax.cond(done, lambda game: game, one_round, game)
        return game, game.latest

    learner = primal.start(key)
    blank = Iterates(learner.variables, *[jnp.zeros(())] * 2, *[jnp.zeros_like(limits)] * 2)
    game = _Game(learner, dual.start(limits), blank, ((limits >= 0) | soft).all(), jnp.array(0))
    iterates = jax.lax.scan(body, game, length=schedule.rounds)[1]
    if not on_batches:
        return iterates
    return Iterates.of(
        scaled, iterates.variables, primal.measure_all(iterates.variables), iterates.multipliers
    )


def _search_grid(primal: Primal, scaled: Scaled, key: jax.Array) -> Iterates:
    """The solver of the paper's appendix: train one policy for each multiplier on a grid, side by side."""

    def respond(multipliers: jax.Array) -> Iterates:
        steps = primal.schedule.rounds * primal.schedule.steps
        variables = primal.train(primal.start(key), scaled.lagrangian(multipliers), steps).variables
        return Iterates.of(scaled, variables, primal.measure(variables), multipliers)

    return jax.vmap(respond)(jnp.asarray(dual.grid(primal.schedule.rounds, scaled.contrast.shape[0]), float))
