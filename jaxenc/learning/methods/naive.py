"""The naive method: one solve on every row, with no margin."""

import jax

from jaxenc.learning.methods.common import MethodResult, Plan, Targets
from jaxenc.learning.methods.one_stage import one_stage
from jaxenc.learning.program import Split


def naive(plan: Plan, splits: tuple[Split, ...], targets: Targets, key: jax.Array) -> MethodResult:
    """Meet the limits on the training rows, and no more."""
    return one_stage(plan, splits, targets._replace(naive=True), key)
