"""The problem that every solver takes."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxenc.errors import DataError
from jaxenc.estimation.moments import Array


class Problem(NamedTuple):
    """Maximise mean(gain·π) subject to mean(lifts[j]·π) ≤ limits[j], over policies π of the features.

    It is a pytree, so a batch of problems is one ``Problem`` with a leading axis.

    Attributes:
        features: [n, d] what the policy sees.
        gain: [n] what encouraging each row adds to the objective.
        lifts: [m, n] what encouraging each row adds to each constrained mean.
        limits: [k] upper limits. An infinite limit switches its constraint off.
        weights: [n] weights of the means. A row with weight zero is absent.
        contrast: [k, m] constrain these combinations of the means instead of the means themselves.
        leeway: [k] makes limits soft: giving up one unit of the objective raises every limit by its leeway.
        expected: [1 + m, n] less noisy estimates of the gain and then of each lift. The policy is trained on
            these and chosen for its expected gain, while its value and its limits are measured as before.
    """

    features: Array
    gain: Array
    lifts: Array
    limits: Array
    weights: Array | None = None
    contrast: Array | None = None
    leeway: Array | None = None
    expected: Array | None = None


def complete(problem: Problem) -> Problem:
    """The same problem in floating-point JAX arrays, with its shapes checked and its defaults filled in."""
    features, gain, lifts, limits = (jnp.asarray(array, float) for array in problem[:4])
    if features.ndim != 2 or not features.shape[0]:
        raise DataError(
            f"features has shape {features.shape}. Give it one row for each person and one column for each "
            "feature; to solve a batch of problems, use jax.vmap."
        )
    rows, limits = features.shape[0], jnp.atleast_1d(limits)
    lifts = lifts.reshape(0, rows) if lifts.size == 0 else jnp.atleast_2d(lifts)
    constraints = limits.shape[0]
    means = constraints if problem.contrast is None else lifts.shape[0]
    completed: Any = Problem(
        features,
        gain,
        lifts,
        limits,
        jnp.ones(rows) if problem.weights is None else jnp.asarray(problem.weights, float),
        jnp.eye(means) if problem.contrast is None else jnp.asarray(problem.contrast, float),
        jnp.zeros(constraints) if problem.leeway is None else jnp.asarray(problem.leeway, float),
        None if problem.expected is None else jnp.atleast_2d(jnp.asarray(problem.expected, float)),
    )
    shapes = [features.shape, (rows,), (means, rows), (constraints,), (rows,), (constraints, means)]
    shapes += [(constraints,), (1 + means, rows)]
    for name, array, shape in zip(Problem._fields, completed, shapes, strict=True):
        if array is not None and jnp.shape(array) != shape:
            raise DataError(
                f"{name} has shape {jnp.shape(array)}, but {rows} rows of features and {constraints} limits "
                f"call for {shape}."
            )
    return completed
