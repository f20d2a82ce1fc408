"""jaxenc's side of each benchmark, and the bare matrix products that bound it."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from problems import Solved
from worker import timed

import jaxenc as je
from jaxenc.policies.catalogue import policy_class
from jaxenc.solver.exact import exact_rule


def _use_cores(cores):
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_num_cpu_devices", cores)


def _warm(compiled, *arguments):
    """The quickest of three runs after a first, or the first itself if it is long."""
    runs = [timed(lambda: jax.block_until_ready(compiled(*arguments)))]
    if runs[0][1] < 3:
        runs = [timed(lambda: jax.block_until_ready(compiled(*arguments))) for _ in range(3)]
    return min(runs, key=lambda run: run[1])


def _time_fits(fit, arrays, cores, batch):
    """Compile and time ``fit`` over the arrays' first axis: one device to a core, ``batch`` at a time."""
    if len(arrays[0]) == 1:
        many, arrays = fit, jax.device_put([array[0] for array in arrays])
    else:
        mesh, split = jax.make_mesh((cores,), ("fits",), (AxisType.Auto,)), PartitionSpec("fits")
        many = jax.shard_map(
            lambda arrays: jax.lax.map(fit, arrays, batch_size=batch),
            mesh=mesh,
            in_specs=split,
            out_specs=split,
            check_vma=False,
        )
        arrays = jax.device_put(list(arrays), NamedSharding(mesh, split))
    compiled, compile_seconds, _ = timed(lambda: jax.jit(many).lower(arrays).compile())
    return *_warm(compiled, arrays), compile_seconds


def solve(problems, policy, cores=1, batch=None, **solver):
    """``je.solve`` with the policy class's defaults, the final LP and the check of every limit included."""
    _use_cores(cores)
    fits, model, settings = len(problems.gain), policy_class(policy), je.Solver(**solver)

    def fit(arrays):
        return je.solve(je.Problem(*arrays[:4]), model, jax.random.key(arrays[4]), settings)

    solved, *times = _time_fits(fit, [*problems, np.arange(fits)], cores, batch)
    solved = jax.device_get(solved)
    each = [solved] if fits == 1 else [jax.tree.map(lambda leaf, i=i: leaf[i], solved) for i in range(fits)]
    return Solved([solution.probability for solution in each], *times)


def products(problems, policy, cores=1, batch=None):
    """Only the matrix products of the main loop: no activation, loss, optimiser, multiplier, search or LP."""
    _use_cores(cores)
    model = policy_class(policy)
    _, rows, columns = problems.features.shape
    schedule = model._raw_schedule(rows)
    widths = [columns, *getattr(model, "hidden", ()), 1]
    blocks = -(-rows // schedule.batch_size)
    size = rows // blocks

    def logits(layers, features):
        for layer in layers:
            features = layer[0] @ features if len(layer) == 1 else layer @ features
        return features

    def fit(arrays):
        features, scores = arrays

        def step(count, layers):
            # The absolute value is nearly free, and makes the backward products need the forward ones.
            block = features[count % blocks]
            pull = jax.grad(lambda layers: jnp.abs(logits(layers, block)).mean())(layers)
            return [layer - 1e-3 * change for layer, change in zip(layers, pull, strict=True)]

        def one_round(layers, count):
            layers = jax.lax.fori_loop(count * schedule.steps, (count + 1) * schedule.steps, step, layers)
            return layers, jax.lax.map(lambda pair: pair[1] @ logits(layers, pair[0]), (features, scores))

        layers = [jnp.full((outputs, inputs), 0.1) for inputs, outputs in pairwise(widths)]
        return jax.lax.scan(one_round, layers, jnp.arange(schedule.rounds))

    def in_blocks(array):
        return array[..., : blocks * size].reshape(*array.shape[:2], blocks, size).transpose(0, 2, 1, 3)

    scores = np.concatenate([problems.gain[:, None], problems.lifts], axis=1)
    arrays = [in_blocks(problems.features.transpose(0, 2, 1)), in_blocks(scores)]
    return Solved([], *_time_fits(fit, arrays, cores, batch)[1:])


def exact(problems):
    """The LP over all rules. Compilation is the first call's excess over a later one."""
    _use_cores(1)

    def work():
        return [exact_rule(*problem[1:]).probability for problem in problems.each()]

    first, (rules, seconds, cpu_seconds) = timed(work)[1], timed(work)
    return Solved(rules, seconds, cpu_seconds, max(first - seconds, 0.0))


def tree(problems, depth):
    """The exact tree, from the raw features: finding the cuts and binning the rows are in the time."""
    _use_cores(1)
    model, (problem,) = je.Tree(depth, min_leaf=1), problems.each()
    solution, *times = _warm(lambda: je.solve(je.Problem(*problem), model, jax.random.key(0)))
    return Solved([solution.probability], *times)
