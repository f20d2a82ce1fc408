"""The methods by name. ``learn`` and the sweeps both run them through ``run_method``."""

from collections.abc import Callable

import jax

from jaxenc.learning.calibrated import calibrated
from jaxenc.learning.certified import certified
from jaxenc.learning.pareto import pareto
from jaxenc.learning.plan import Learned, Plan, Targets
from jaxenc.learning.program import Part
from jaxenc.learning.slack import naive, one_stage
from jaxenc.learning.two_stage import two_stage

DEFAULT_METHOD = "calibrated"
DEFAULT_ALLOWANCE_SHARE = 0.1
"""What "pareto" may lose of the reference's gain when no allowance is given."""

_ALL, _HALVES = ((0, 1, 2, 3),), ((0, 1), (2, 3))
_METHODS: dict[str, tuple[Callable[..., Learned], tuple[tuple[int, ...], ...]]] = {
    "calibrated": (calibrated, _ALL),
    "certified": (certified, _HALVES),
    "naive": (naive, _ALL),
    "one-stage": (one_stage, _ALL),
    "two-stage": (two_stage, _HALVES),
    "two-stage-75": (two_stage, ((0, 1, 2), (1, 2, 3))),
    "pareto": (pareto, _ALL),
}
PARTS = {name: parts for name, (_, parts) in _METHODS.items()}
"""The quarters of the rows in each of a method's parts. Every part has nuisances of its own."""


def trained_parts(method: str) -> tuple[tuple[int, ...], ...]:
    """Those of a method's parts on which a policy is trained. One that only tests needs no effect model."""
    return PARTS[method][:1] if method == "certified" else PARTS[method]


def run_method(plan: Plan, parts: tuple[Part, ...], targets: Targets, key: jax.Array) -> Learned:
    """Learn a policy by the plan's method. It is pure, and works under ``jit`` and ``vmap``."""
    kernel = _METHODS[plan.method][0]
    # With no limit to keep, a margin or a second stage would only cost time.
    if kernel is calibrated and not plan.layout.rows:
        kernel = naive
    return kernel(plan, parts, targets, key)
