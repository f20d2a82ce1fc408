"""The problem that every solver takes."""

from functools import wraps
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxenc.errors import DataError
from jaxenc.estimation.moments import Array


class _ProblemFields(NamedTuple):
    features: Array
    gain: Array
    lifts: Array
    limits: Array
    weights: Array | None = None
    contrast: Array | None = None
    leeway: Array | None = None
    expected: Array | None = None
    allowed: Array | None = None


class Problem(_ProblemFields):
    """Maximise mean(gain·π) subject to mean(lifts[j]·π) ≤ limits[j], over policies π of the features.

    It is a pytree, so a batch of problems is one ``Problem`` with a leading axis. With several arms,
    π has a chance for each encouragement, and ``gain``, ``lifts``, ``expected`` and ``allowed`` have an axis
    of length arms − 1 before that of the rows.

    Attributes:
        features: [n, d] what the policy sees.
        gain: [n] what encouraging each row adds to the objective.
        lifts: [m, n] what encouraging each row adds to each constrained mean.
        limits: [k] upper limits. An infinite limit switches its constraint off.
        weights: [n] weights of the means. A row with weight zero is absent.
        contrast: [k, m] constrain these combinations of the means instead of the means themselves.
        elasticity: [k] makes limits soft: giving up one unit of the objective raises each limit by so much.
            ``leeway`` is another name for it.
        expected: [1 + m, n] less noisy estimates of the gain and then of each lift. The policy is trained on
            these and chosen for its expected gain, while its value and its limits are measured as before.
        allowed: [n] whether each row can be encouraged. By default all can.
    """

    __slots__ = ()
    elasticity = _ProblemFields.leeway

    @wraps(_ProblemFields.__new__)  # type: ignore[misc]
    def __new__(cls, *fields: Any, elasticity: Array | None = None, **named: Any) -> Self:
        named |= {} if elasticity is None else {"leeway": elasticity}
        return super().__new__(cls, *fields, **named)


def complete(problem: Problem) -> Problem:
    """The same problem in floating-point JAX arrays, with its shapes checked and its defaults filled in."""
    features, gain, lifts, limits = (jnp.asarray(array, float) for array in problem[:4])
    if features.ndim != 2 or not features.shape[0]:
        raise DataError(
            f"features has shape {features.shape}. Give it one row for each person and one column for each "
            "feature; to solve a batch of problems, use jax.vmap."
        )
    rows, limits = features.shape[0], jnp.atleast_1d(limits)
    arms = gain.shape[:1] if gain.ndim == 2 else ()
    lifts = (
        lifts.reshape(0, *arms, rows)
        if lifts.size == 0
        else lifts[None]
        if lifts.ndim == gain.ndim
        else lifts
    )
    constraints = limits.shape[0]
    means = constraints if problem.contrast is None else lifts.shape[0]
    completed: Any = Problem(
        features,
        gain,
        lifts,
        limits,
        jnp.ones(rows) if problem.weights is None else jnp.asarray(problem.weights, float),
        jnp.eye(means) if problem.contrast is None else jnp.asarray(problem.contrast, float),
        jnp.zeros(constraints) if problem.elasticity is None else jnp.asarray(problem.elasticity, float),
        None if problem.expected is None else jnp.atleast_2d(jnp.asarray(problem.expected, float)),
        None if problem.allowed is None else jnp.asarray(problem.allowed, bool),
    )
    shapes = [
        features.shape,
        (*arms, rows),
        (means, *arms, rows),
        (constraints,),
        (rows,),
        (constraints, means),
    ]
    shapes += [(constraints,), (1 + means, *arms, rows), (*arms, rows)]
    for name, array, shape in zip(Problem._fields, completed, shapes, strict=True):
        if array is not None and jnp.shape(array) != shape:
            raise DataError(
                f"{name} has shape {jnp.shape(array)}, but {rows} rows of features and {constraints} limits "
                f"call for {shape}."
            )
    if arms == (1,):
        by_arm = {name: getattr(completed, name) for name in ("gain", "lifts", "expected", "allowed")}
        return completed._replace(**jax.tree.map(lambda lines: lines[..., 0, :], by_arm))
    return completed


def arm_count(problem: Problem) -> int:
    """The arms of a completed problem, the control included."""
    return 2 if problem.gain.ndim == 1 else 1 + len(problem.gain)
