"""A network's weight decay and stopping round: by a rule, or by one batched search on held-out scores."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.solver.blocks import Blocks, scale
from jaxenc.solver.decisions import largest
from jaxenc.solver.model import PolicyClass, Variables
from jaxenc.solver.primal_dual import Primal, Regularisation, TrainState, play
from jaxenc.solver.problem import Problem
from jaxenc.solver.settings import Schedule
from jaxenc.solver.surrogates import logistic, within

DECAY = 0.06
"""In units of √(d/n), the size of a chance correlation between the scores and a hidden unit."""
DECAYS = (0.25, 0.1, 0.04)
"""The search's candidates, in the same unit."""
LOOSER = 3
"""The logistic loss punishes overconfident logits, which a decision does not mind, and the final network has
more rows than the candidates had. So it gets this much less decay, and this many times the rounds."""
CHECKPOINTS = 4
FOLDS = 3
HELD_OUT_ROWS = 2000
"""Only as many folds are run as it takes to hold out this many rows."""
MOST_BLOCKS = 64
"""Held-out blocks beyond these add time and no precision that matters."""


def _chance_correlation(problem: Problem) -> jax.Array:
    """√(d/n), where n is the effective number of rows once the loss has weighted each by its gain."""
    assert problem.weights is not None
    gain = problem.gain if problem.expected is None else problem.expected[0]
    gain = gain if problem.allowed is None else jnp.where(problem.allowed, gain, 0)
    weight = largest(gain, gain.ndim > 1) * problem.weights
    share = weight / (weight.sum() + jnp.finfo(weight.dtype).tiny)
    return jnp.sqrt(problem.features.shape[1] * (share**2).sum())


def regularise(problem: Problem, policy: PolicyClass, schedule: Schedule, key: jax.Array) -> Regularisation:
    """The weight decay and the stopping round for a completed problem.

    The built-in networks follow a rule, which does as well as the search: on a few thousand rows, held-out
    scores are too noisy to improve on it. The rule does not suit embeddings or a model of unknown form.
    """
    rounds = jnp.array(schedule.rounds)
    if schedule.weight_decay is not None:
        return Regularisation(jnp.array(float(schedule.weight_decay)), rounds)
    if policy.has_linear_path and not policy.unscaled:
        # Each encouragement's logit has only its share of the loss to set against the decay.
        return Regularisation(DECAY * _chance_correlation(problem) / (policy.arms - 1) ** 0.5, rounds)
    return _search(problem, policy, schedule, key)


def _search(problem: Problem, policy: PolicyClass, schedule: Schedule, key: jax.Array) -> Regularisation:
    """The weight decay and the stopping round with the least held-out loss.

    A short pilot finds the multipliers, so that candidates are judged on the score that they will really
    be trained on. The logistic loss judges them because it is far less noisy than the value of a hard
    policy. A network is switched off only if its linear path alone is a standard error better. A branch kept
    in error costs little once it is decayed, and one dropped in error can cost most of the gain.
    """
    scaled = scale(problem, policy, schedule, at_least=FOLDS)
    blocks, decays = scaled.blocks, jnp.array(DECAYS) * _chance_correlation(problem)
    candidates = Regularisation(
        jnp.concatenate([decays[:1] * 2, decays]),
        jnp.array([0 if policy.has_linear_path else schedule.rounds] + [schedule.rounds] * len(DECAYS)),
    )
    cautious = Regularisation(candidates.weight_decay[0], candidates.rounds[0])
    short = replace(schedule, rounds=max(schedule.rounds // 2, 1), steps=max(schedule.steps // 2, 1))
    pilot = play(Primal(policy, short, blocks, cautious), scaled, scaled.scale_limits(problem.limits), key)
    lagrangian = scaled.lagrangian(pilot.multipliers[short.rounds // 2 :].mean(axis=0))

    count = blocks.weights.shape[0]
    held = min(count // FOLDS, MOST_BLOCKS)
    folds = min(-(-HELD_OUT_ROWS * FOLDS // problem.gain.shape[-1]), FOLDS)
    segment = -(-schedule.rounds // CHECKPOINTS)

    def held_out_losses(fold: jax.Array) -> jax.Array:
        """[candidates, checkpoints, held-out rows]"""
        order = (np.arange(count) + fold * held) % count
        test, train = (
            jax.tree.map(lambda a, rows=rows: a[rows], blocks) for rows in (order[:held], order[held:])
        )

        def losses(variables: Variables, block: Blocks) -> jax.Array:
            logits = policy.logits(variables, block.features.T)[0]
            return logistic(*within(block.allowed, logits, block.lagrangian(lagrangian)))

        def run(candidate: Regularisation) -> jax.Array:
            primal = Primal(policy, schedule, train, candidate)

            def advance(learner: TrainState, _: None) -> tuple[TrainState, jax.Array]:
                learner = primal.train(learner, lagrangian, segment * schedule.steps)
                return learner, jax.lax.map(lambda block: losses(learner.variables, block), test).ravel()

            return jax.lax.scan(advance, primal.start(key), length=CHECKPOINTS)[1]

        return jax.vmap(run)(candidates)

    losses = jnp.concatenate(jax.lax.map(held_out_losses, jnp.arange(folds)), axis=-1)
    extra = losses - losses[:1, -1:]
    total = extra.sum(axis=-1)
    if not policy.has_linear_path:
        # Its parameters must go on learning to follow the multipliers, so only the decay is chosen.
        return Regularisation(candidates.weight_decay[jnp.argmin(total[:, -1])], candidates.rounds[0])
    candidate, checkpoint = jnp.unravel_index(jnp.argmin(total.at[0].set(jnp.inf)), total.shape)
    error = extra[candidate, checkpoint].std() * np.sqrt(extra.shape[-1])
    stop = jnp.where(total[candidate, checkpoint] < error, (checkpoint + 1) * segment * LOOSER, 0)
    return Regularisation(candidates.weight_decay[candidate] / LOOSER, stop)
