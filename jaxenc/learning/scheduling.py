"""The order of a fit's work: the host fits models while XLA compiles or solves. No result depends on it."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import product
from typing import Any

import jax

from jaxenc.errors import DataError
from jaxenc.learning.frontier import AlternativeLimits, OtherLimits
from jaxenc.learning.limit_path import PathSolutions
from jaxenc.learning.methods.common import MethodResult
from jaxenc.learning.procedure import Procedure
from jaxenc.learning.training import Outline
from jaxenc.progress import track
from jaxenc.solver.model import BuiltInClass


def _compile(procedure: Procedure, thread: ThreadPoolExecutor) -> Future[Any]:
    """Start on a fit's two programs. They are traced here, where the caller's JAX settings hold."""
    limits = procedure.data.limits
    other = OtherLimits(procedure, limits.layout.inequality_limits(limits.requested))
    thread.submit(procedure.job().lowered().compile)
    return thread.submit(other.job(None, [other.point(other.kept)]).lowered().compile)


@contextmanager
def compiling_ahead(procedure: Procedure) -> Iterator[None]:
    """Compile a fit's programs on another thread during the block, and until they are done fit its models.

    If the effect model then calls for a richer class, that one's programs follow.
    """
    if procedure.data.is_tree:
        yield
        return
    outline, thread = Outline(procedure.data), ThreadPoolExecutor(1)
    try:
        # The user's own model is not traced until the study has passed its checks.
        early = isinstance(outline.policy_class().policy, BuiltInClass)
        last = _compile(replace(procedure, data=outline), thread) if early else None
        yield
        for _ in track([None], "Preparing to learn"):
            if last is None or procedure.data.policy_class() is not outline.policy_class():
                last = _compile(procedure, thread)
            _fit_models_until(last, procedure)
    finally:
        thread.shutdown(cancel_futures=True)


def _fit_models_until(compiled: Future[Any], procedure: Procedure) -> None:
    folds = None, *range(procedure.data.crossfit.folds)
    # An error here comes again in its turn, after any that the policy itself has.
    with suppress(DataError):
        for fold, (quarters, denoise) in product(folds, procedure.splits.items()):
            if not compiled.done():
                procedure.data.fit_models(quarters, fold, denoise=denoise)
    wait([compiled])


def solve_folds(
    procedure: Procedure, others: AlternativeLimits
) -> tuple[list[MethodResult], list[PathSolutions]]:
    """Without each fold, the procedure's result and the solutions at other limits.

    A fold is solved in the background while the host fits the next one's models. The host gets no further
    ahead than that, since each fold that waits holds its rows.
    """
    results: list[MethodResult] = []
    paths: list[PathSolutions] = []
    for fold in track(range(procedure.data.crossfit.folds), "Cross-validating it"):
        own, other = procedure.job(fold), others.job(fold)
        jax.block_until_ready(paths)
        results.append(own.start())
        paths.append(other.start())
    return jax.device_get((results, paths))
