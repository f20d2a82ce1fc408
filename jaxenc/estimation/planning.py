"""How many people a study needs, from the normal approximation to the doubly robust estimates."""

import math

from scipy import optimize, special

from jaxenc.errors import DataError, checked_number
from jaxenc.estimation.performance import Evaluation


def _share(name: str, value: object, least: float = 1e-6, most: float = 1 - 1e-6) -> float:
    return checked_number(name, value, least, most, f"Give a share from {least:.2g} to {most:.2g}.")


def _positive(name: str, value: object) -> float:
    return checked_number(name, value, 1e-300, math.inf, "Give a number above 0.")


def _pilot_variance(pilot: Evaluation, of_gap: bool) -> float:
    """The variance of one person's contribution to the gain, or to the widest gap in take-up."""
    if not isinstance(pilot, Evaluation):
        raise DataError(f"pilot is a {type(pilot).__name__}. Give the result of evaluate or learn.")
    errors = [gap.takeup.se for gap in pilot.gaps.values()] if of_gap else [pilot.gain.se]
    if not (errors and all(error > 0 for error in errors)):
        raise DataError(
            f"The pilot has no standard error for {'the gap in take-up' if of_gap else 'the gain'}. Use a "
            "larger one, with a policy that encourages someone and any groups named, or plan without it."
        )
    return max(errors) ** 2 * pilot.rows


def sample_size(
    *,
    gain: float | None = None,
    takeup_gap: float | None = None,
    expected_gap: float = 0.0,
    pilot: Evaluation | None = None,
    outcome_sd: float | None = None,
    takeup: float = 0.5,
    budget: float = 1.0,
    propensity: float = 0.5,
    group_share: float = 0.5,
    design_effect: float = 1.0,
    confidence: float = 0.95,
    power: float = 0.8,
) -> int:
    """The number of people needed to detect a policy's ``gain``, to vouch for its ``takeup_gap``, or both.

    It is for a policy that is already chosen, and allows nothing for the rows that learning one takes.

    Args:
        gain: The gain per person, over everyone, whose interval should exclude zero.
        takeup_gap: The limit within which the gap between two groups should be shown to lie.
        expected_gap: The gap that the policy really has.
        pilot: The result of ``evaluate`` or ``learn`` on a study of the same design. Its standard errors then
            take the place of the next five arguments, and already allow for its clusters, weights and blanks.
        outcome_sd: The outcome's standard deviation within an arm, among people with the same covariates.
        takeup: The share who take the treatment. 0.5 needs the most people.
        budget: The share whom the policy encourages.
        propensity: The share whom the study encourages.
        group_share: The share of people in one of the two groups.
        design_effect: The factor by which clusters, weights or blanks raise the variance.
        confidence: Two-sided for the gain's interval. For the gap it is one-sided, as in ``learn``.
        power: The chance of success.
    """
    if gain is None and takeup_gap is None:
        raise DataError("Say what the study is for: give gain, takeup_gap, or both.")
    confidence, power = _share("confidence", confidence, 0.5), _share("power", power, 0.5)
    budget, chance, needed = _share("budget", budget, 0, 1), _share("propensity", propensity), []
    if gain is not None:
        size = _positive("gain", abs(gain) if isinstance(gain, int | float) else gain)
        if pilot is None:
            noise, rate = (
                _positive("outcome_sd", outcome_sd) ** 2 / chance / (1 - chance),
                _share("budget", budget, most=1),
            )
            variance = rate * noise + size**2 * (1 - rate) / rate
        else:
            variance = _pilot_variance(pilot, False)
        needed.append(variance * ((special.ndtri((1 + confidence) / 2) + special.ndtri(power)) / size) ** 2)
    if takeup_gap is not None:
        limit, gap = (
            _share("takeup_gap", takeup_gap, most=1),
            abs(_share("expected_gap", expected_gap, -1, 1)),
        )
        if gap >= limit:
            raise DataError(f"No study can show that a gap of {gap:g} is within {limit:g}. Raise takeup_gap.")
        rate, share, z = (
            _share("takeup", takeup),
            _share("group_share", group_share),
            special.ndtri(confidence),
        )
        variance = rate * (1 - rate) * (budget / chance + (1 - budget) / (1 - chance)) / share / (1 - share)

        def shortfall(precision: float) -> float:
            """Both ends of the interval must fall within the limit."""
            return (
                special.ndtr((limit - gap) * precision - z)
                - special.ndtr(z - (limit + gap) * precision)
                - power
            )

        precision = optimize.brentq(shortfall, 0, (z + 10) / (limit - gap))
        needed.append(precision**2 * (variance if pilot is None else _pilot_variance(pilot, True)))
    return math.ceil(max(needed) * _positive("design_effect", design_effect))
