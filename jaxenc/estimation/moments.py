"""Everything that is estimated or constrained is affine in the policy: mean(base + π·lift).

These kernels take NumPy or JAX arrays and answer in kind. The host therefore gets float64 without
compiling, and the solver and the sweeps run the same lines under ``jit``.

With two arms a policy is [n] chances. With more it is [arms − 1, n], and every lift has that axis too.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any
"""A NumPy array or a JAX array."""


def namespace(*arrays: Array) -> Any:
    """``jax.numpy`` if any argument is a JAX array, and otherwise ``numpy``."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision: an accelerator's default could flip a feasibility decision."""
    if namespace(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def combined(coefficients: Array, lines: Array) -> Array:
    """``product`` over the first axis of ``lines``, whatever axes follow it."""
    if lines.ndim < 3:
        return product(coefficients, lines)
    flat = product(coefficients, lines.reshape(len(lines), lines.shape[1] * lines.shape[2]))
    return flat.reshape(*flat.shape[:-1], *lines.shape[1:])


def across_arms(combine: Callable[[Array, Array], Array], lines: Array) -> Array:
    """Fold [..., arms, n] lines into [..., n]. XLA's own reduction of that axis is far slower on a CPU."""
    return reduce(combine, (lines[..., arm, :] for arm in range(lines.shape[-2])))


def lifted(probability: Array, lift: Array) -> Array:
    """π·lift for each of m lifts, summed over any arms: [m, n]."""
    terms = probability[None] * lift
    return terms if terms.ndim == 2 else across_arms(operator.add, terms)


class Sample(NamedTuple):
    """How the rows were drawn. A row with weight zero is absent."""

    weights: Array  # [n]
    cluster: Array | None = None  # [n] integers below n; None where rows are independent


class Moments(NamedTuple):
    """k linear combinations of m weighted means of ``base + π·lift``, each over its own population.

    A gap between two groups is two means and the contrast (1, −1). Sharing the means keeps parity among
    G groups at G arrays of rows and not G².
    """

    base: Array  # [m, n]
    lift: Array  # [m, n] or [m, arms − 1, n]
    member: Array  # [m, n] booleans: the rows that each mean runs over
    contrast: Array  # [k, m]


def shares(moments: Moments, sample: Sample) -> Array:
    """Each row's share of each mean, [m, n]. An empty population has no shares."""
    xp = namespace(moments.member, sample.weights)
    weights = xp.where(moments.member, sample.weights[None, :], 0.0)
    total = weights.sum(axis=1, keepdims=True)
    return weights / xp.where(total > 0, total, 1.0)


def inflation(moments: Moments, sample: Sample) -> Array:
    """The [m, n] factors that turn each mean over its own population into a mean over all rows."""
    weights = sample.weights
    return shares(moments, sample) * (weights.sum() / namespace(weights).where(weights > 0, weights, 1))[None]


def estimate(moments: Moments, sample: Sample, probability: Array) -> Array:
    """The k moments of a policy that encourages each row with ``probability``."""
    score = moments.base + lifted(probability, moments.lift)
    return product(moments.contrast, (shares(moments, sample) * score).sum(axis=1))


def influence(moments: Moments, sample: Sample, probability: Array) -> Array:
    """Each row's contribution to the error of each of the m means, [m, n].

    A group's mean is a ratio, so its scores are centred on that mean. The paper's raw variance leaves the
    centring out and is too large.
    """
    share = shares(moments, sample)
    score = moments.base + lifted(probability, moments.lift)
    return share * (score - (share * score).sum(axis=1, keepdims=True))


def cluster_totals(contributions: Array, sample: Sample) -> Array:
    """Sum [m, n] contributions within clusters. The result is [m, n], padded with zeros."""
    if sample.cluster is None:
        return contributions
    rows = contributions.shape[1]
    if namespace(contributions, sample.cluster) is np:
        return np.stack([np.bincount(sample.cluster, line, minlength=rows) for line in contributions])
    return jax.ops.segment_sum(contributions.T, sample.cluster, num_segments=rows).T


def independent_units(moments: Moments, sample: Sample) -> Array:
    """The clusters, or rows, behind each of the m means."""
    return (cluster_totals(shares(moments, sample), sample) > 0).sum(axis=1)


def standard_error(moments: Moments, sample: Sample, probability: Array) -> Array:
    """Cluster-robust standard errors of the k moments, with the usual G/(G − 1) correction."""
    totals = cluster_totals(influence(moments, sample, probability), sample)
    xp = namespace(totals)
    units = independent_units(moments, sample)
    totals = totals * xp.sqrt(units / xp.maximum(units - 1, 1))[:, None]
    variance = (product(moments.contrast, product(totals, totals.T)) * moments.contrast).sum(axis=1)
    return xp.sqrt(xp.maximum(variance, 0.0))
