"""The methods by name. ``learn`` and the sweeps both run them through ``run_method``."""

from collections.abc import Callable

import jax

from jaxenc.learning.methods.calibrated import calibrated
from jaxenc.learning.methods.certified import certified
from jaxenc.learning.methods.common import MethodResult, Plan, Targets
from jaxenc.learning.methods.naive import naive
from jaxenc.learning.methods.one_stage import one_stage
from jaxenc.learning.methods.pareto import pareto
from jaxenc.learning.methods.two_stage import two_stage
from jaxenc.learning.program import Split

DEFAULT_METHOD = "calibrated"
DEFAULT_ALLOWANCE_SHARE = 0.1
"""What "pareto" may lose of the reference's gain when no allowance is given."""

_ALL, _HALVES = ((0, 1, 2, 3),), ((0, 1), (2, 3))
_METHODS: dict[str, tuple[Callable[..., MethodResult], tuple[tuple[int, ...], ...]]] = {
    "calibrated": (calibrated, _ALL),
    "certified": (certified, _HALVES),
    "naive": (naive, _ALL),
    "one-stage": (one_stage, _ALL),
    "two-stage": (two_stage, _HALVES),
    "two-stage-75": (two_stage, ((0, 1, 2), (1, 2, 3))),
    "pareto": (pareto, _ALL),
}
SPLITS = {name: splits for name, (_, splits) in _METHODS.items()}
"""The quarters of the rows in each of a method's splits. Every split has nuisances of its own."""


def training_splits(method: str) -> tuple[tuple[int, ...], ...]:
    """Those of a method's splits on which a policy is trained. One that only tests needs no effect model."""
    return SPLITS[method][:1] if method == "certified" else SPLITS[method]


def run_method(plan: Plan, splits: tuple[Split, ...], targets: Targets, key: jax.Array) -> MethodResult:
    """Learn a policy by the plan's method. It is pure, and works under ``jit`` and ``vmap``."""
    kernel = _METHODS[plan.method][0]
    # With no limit to keep, a margin or a second stage would only cost time.
    if kernel is calibrated and not plan.layout.inequalities:
        kernel = naive
    return kernel(plan, splits, targets, key)
