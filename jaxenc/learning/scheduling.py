"""The order of a fit's work: the host fits models while XLA compiles or solves. No result depends on it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product

import jax

from jaxenc.errors import DataError
from jaxenc.learning.frontier import AlternativeLimits, OtherLimits
from jaxenc.learning.limit_path import PathSolutions
from jaxenc.learning.methods.common import MethodResult
from jaxenc.learning.procedure import Procedure
from jaxenc.progress import track


def compile_ahead(procedure: Procedure) -> None:
    """Compile a fit's two programs on another thread, and until they are done fit the folds' models.

    They are traced on this thread, where the caller's JAX settings hold.
    """
    data, limits = procedure.data, procedure.data.limits
    if data.is_tree:
        return
    other = OtherLimits(procedure, limits.layout.inequality_limits(limits.requested))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(procedure.job().lowered().compile)
        last = pool.submit(other.job(None, [other.point(other.kept)]).lowered().compile)
        # An error here comes again in its turn, after any that the policy itself has.
        with suppress(DataError):
            for fold, (quarters, denoise) in product(range(data.crossfit.folds), procedure.splits.items()):
                if not last.done():
                    data.fit_models(quarters, fold, denoise=denoise)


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
