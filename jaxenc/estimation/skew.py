"""How much further an interval must reach when an arm has few events, or a skewed outcome.

An arm that happens to see too few events also shows too small a variance, so the usual interval is shortest
just where it is wrong. As in Wilson's interval, each arm is given the variance that it would have at the end
of its interval. As in Newcombe's, the arms' reaches are then added in squares. For a difference of two
proportions the result is close to Newcombe's, and it extends to weights, clusters and any policy.

The kernels take NumPy or JAX arrays, so that intervals and the margins of limits share them.
"""

from typing import NamedTuple

from jaxenc.estimation.arms import with_control
from jaxenc.estimation.glm import design_effect
from jaxenc.estimation.loops import NARROW_PIECE, summed_over_rows
from jaxenc.estimation.moments import (
    Array,
    Moments,
    Sample,
    cluster_totals,
    influence,
    lifted,
    namespace,
    product,
    shares,
)
from jaxenc.estimation.scores import Scores, arm_scores

Z = 1.96
COMMON = 0.2
"""A value that this share of the rows have is the absence of an event, as zero is for spending."""


class Events(NamedTuple):
    """Each row's arm, and how its scores would change with one event more or less."""

    encouraged: Array  # the study's assignment, as a policy
    jumps: Scores


def usual_value(values: Array, present: Array) -> tuple[Array, Array]:
    """The commoner of the least and the greatest value, or zero if that is commoner still, and its share."""
    xp = namespace(values, present)
    ends = xp.where(present, values, xp.inf).min(), xp.where(present, values, -xp.inf).max()
    candidates = xp.stack([*ends, 0 * ends[0]])
    counts = ((values[None, :] == candidates[:, None]) & present[None, :]).sum(axis=1)
    return candidates[counts.argmax()], counts.max() / present.sum()


def event_jumps(values: Array, encouraged: Array, sample: Sample) -> Array:
    """How each row's value would change if it gained an event, or lost the one that it has, [n].

    That is 1 − 2·value for a yes or no. It is zero throughout if no value is common. Where events come in
    clusters, each counts for as many as come together.
    """
    xp, weights = namespace(values, encouraged, *sample), sample.weights
    usual, share = usual_value(values, weights > 0)
    event = (values != usual) & (weights > 0)
    excess = xp.where(event, values - usual, 0.0)
    size = xp.where(excess.sum() < 0, -1, 1) * xp.sqrt((excess**2).sum() / xp.maximum(event.sum(), 1))
    size = xp.where(event.any(), size, xp.where(usual == 1, -1.0, 1.0) * ((usual == 0) | (usual == 1)))
    arms = with_control(encouraged)
    rates = (arms * (weights * event)[None, :]).sum(axis=1) / ((arms * weights[None, :]).sum(axis=1) + 1e-30)
    together = design_effect(event - (arms * rates[:, None]).sum(axis=0), sample)
    return xp.where((share >= COMMON) & (weights > 0), size * together * (1 - 2 * event), 0.0)


def score_jumps(
    encouraged: Array,
    treated: Array,
    outcome: Array,
    propensity: Array,
    sample: Sample,
    response: Array = 1.0,
) -> Scores:
    """How each row's scores would change with one event more or less. ``response`` weights the outcomes."""
    answered = sample._replace(weights=sample.weights * (response > 0))
    jumps = response * event_jumps(outcome, encouraged, answered), event_jumps(treated, encouraged, sample)
    return Scores(*(arm_scores(encouraged, line, propensity, None, "inverse-propensity") for line in jumps))


def excess_variance(errors: Array, jumps: Array | None, encouraged: Array, sample: Sample) -> Array:
    """What to add to the variance of m means for the reach below each and the reach above it, [2, m].

    ``errors`` holds each row's contribution to the error of each mean, [m, n], and ``jumps`` what one event
    more or less in that row would add to the mean. An entry is negative on the short side of a skewed mean.
    Entries add up over independent means, with the two sides swapped for a mean that is subtracted.
    """
    xp = namespace(errors, jumps, encouraged, *sample)
    # Whatever the outcome's units, cubes then stay within float32.
    given = [errors] if jumps is None else [errors, jumps]
    unit = xp.stack([xp.maximum(lines.max(axis=1), -lines.min(axis=1)) for lines in given]).max(axis=0)
    unit, sides = xp.where(unit > 0, unit, 1.0), []

    def powers(encouraged: Array, *lines: Array) -> list[tuple[Array, Array]]:
        """The [m, arms] sums of squares and of cubes: of the errors, and of the jumps down and up."""
        arms = (with_control(encouraged) > 0).astype(errors.dtype).T
        own, *steps = (one / unit[:, None] for one in lines)
        every = [own, *(xp.maximum(direction * one, 0.0) for one in steps for direction in (-1, 1))]
        return [(product(squares := one * one, arms), product(squares * one, arms)) for one in every]

    (variance, third), *by_side = summed_over_rows(powers, encouraged, *given, size=NARROW_PIECE)
    if sample.cluster is not None:
        scaled, arms = errors / unit[:, None], with_control(encouraged) > 0
        totals = xp.stack([cluster_totals(scaled * arm[None, :], sample) for arm in arms], axis=1)
        variance, third = (totals * totals).sum(axis=2), (totals * totals * totals).sum(axis=2)
    for direction, (squares, cubes) in zip((-1, 1), by_side or [(0.0, 0.0)] * 2, strict=True):
        step = cubes / (squares + 1e-30)
        # The variance grows by this much for each unit that the mean moves. One further event stands in for
        # the data where the arm has none.
        growth = (direction * third + step**3) / (variance + step**2 + 1e-30)
        reach = Z * growth / 2 + xp.sqrt(variance + (Z * growth / 2) ** 2)
        sides.append((reach**2 - variance).sum(axis=1))
    return xp.stack(sides) * unit[None, :] ** 2


def moment_excess(
    moments: Moments, jumps: Moments, encouraged: Array, sample: Sample, probability: Array
) -> Array:
    """``excess_variance`` of k moments under a policy, [2, k], floored at zero. ``jumps`` are moments too."""
    xp = namespace(*moments, probability)
    steps = shares(moments, sample) * (jumps.base + lifted(probability, jumps.lift))
    by_mean = excess_variance(influence(moments, sample, probability), steps, encouraged, sample)
    added, subtracted = (xp.maximum(sign * moments.contrast, 0).T ** 2 for sign in (1, -1))
    return xp.maximum(product(by_mean, added) + product(by_mean[::-1], subtracted), 0.0)


def student_excess(moments: Moments, sample: Sample, probability: Array) -> Array:
    """What to add to the variance of k moments so that a normal critical value acts as Student's would, [k].

    The degrees of freedom are Satterthwaite's, so they are few where a few rows or clusters carry the error.
    """
    totals = cluster_totals(influence(moments, sample, probability), sample)
    xp = namespace(totals)
    variance = (totals * totals).sum(axis=1)
    fractions = totals * totals / xp.where(variance > 0, variance, 1.0)[:, None]
    ratio = 1 + (Z**2 + 1) / 12 * (fractions * fractions).sum(axis=1)
    return product(moments.contrast**2, variance * (ratio**2 - 1))
