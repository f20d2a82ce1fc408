"""Bounds on efficacy under unobserved confounding: the B-learner of Oprescu et al. (2023).

The marginal sensitivity model lets what was not recorded multiply or divide the odds of treatment by at
most Γ. ``side`` is +1 for an upper bound and −1 for a lower one. The ``tilted`` mean of an arm is the most
extreme mean that its outcome could have among those who did not take that arm.
"""

from typing import NamedTuple

import numpy as np


class OutcomeModel(NamedTuple):
    """The outcome given the covariates, without the treatment (index 0) and with it (index 1)."""

    mean: np.ndarray  # [2, n]
    spread: np.ndarray  # [2, n] standard deviation
    shape: tuple[np.ndarray, np.ndarray] | None  # sorted standardised residuals; None for two values
    least: float
    most: float


class EfficacyBound(NamedTuple):
    """One end of the interval for the effect of the treatment on each row."""

    predicted: np.ndarray  # [n] a function of the covariates
    score: np.ndarray  # [n] the B-learner's pseudo-outcome


def tilt(outcome: np.ndarray, quantile: np.ndarray | float, gamma: float, side: int) -> np.ndarray:
    """Z± = Y/Γ + (1 − 1/Γ)·H±. Its mean is the tilted mean at the right quantile, and wider at any other."""
    tail = quantile + side * np.maximum(side * (outcome - quantile), 0.0) * (1 + gamma)
    return outcome / gamma + (1 - 1 / gamma) * tail


def tilted_mean(model: OutcomeModel, arm: int, gamma: float, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The tilted mean ρ± of each row, and the quantile at which the tilt turns."""
    mean, width = model.mean[arm], model.most - model.least
    if model.shape is None:
        # The chance of the value that this side favours.
        chance = (mean - model.least) / width if side > 0 else (model.most - mean) / width
        tilted = np.minimum(gamma * chance, 1 - (1 - chance) / gamma)
        start = model.least if side > 0 else model.most
        return start + side * width * tilted, start + side * width * (chance > 1 / (1 + gamma))
    shape = model.shape[arm]
    level = gamma / (1 + gamma) if side > 0 else 1 / (1 + gamma)
    turn = shape[min(int(level * len(shape)), len(shape) - 1)]
    shift = (tilt(shape, turn, gamma, side) - shape).mean()
    return mean + model.spread[arm] * shift, mean + model.spread[arm] * turn


def efficacy_bound(
    model: OutcomeModel,
    treated: np.ndarray,
    outcome: np.ndarray,
    takeup: np.ndarray,
    seen: np.ndarray,
    gamma: float,
    side: int,
    response: np.ndarray | float = 1.0,
    span: tuple[float, float] | None = None,
) -> EfficacyBound:
    """φ±_1 − φ∓_0 and its prediction. At Γ = 1 they are the doubly robust score and the fitted effect.

    ``seen`` [2, n] says where each arm of the treatment occurs. Elsewhere the data are silent about that
    arm, and its outcome can be anywhere in ``span``, by default the model's range. ``response`` is how many
    people's outcomes each row stands for: none if its own is blank.
    """
    (least, most), ends = span or (model.least, model.most), []
    for arm, direction in ((0, -side), (1, side)):
        took = treated == arm
        chance = np.where(seen[arm], takeup if arm else 1 - takeup, 1.0)
        tilted, quantile = tilted_mean(model, arm, gamma, direction)
        correction = (1 - chance) / chance * (tilt(outcome, quantile, gamma, direction) - tilted)
        predicted = chance * model.mean[arm] + (1 - chance) * tilted
        surprise = response * np.nan_to_num(outcome + correction - model.mean[arm])
        score = np.where(took, model.mean[arm] + surprise, tilted)
        extreme = most if direction > 0 else least
        ends.append(np.where(seen[arm], [predicted, score], extreme))
    return EfficacyBound(*(ends[1] - ends[0]))
