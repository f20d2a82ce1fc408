"""Simulated studies with a known gap, built to trouble an audit. Plain NumPy, sharing nothing with jaxenc."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import jaxenc as je

Curve = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function of the [4, n] covariates and of whether a row is in the last group."""


def _responsiveness(x: np.ndarray, last: np.ndarray) -> np.ndarray:
    return 0.7 * expit(0.5 + 0.8 * x[0])


def _efficacy(x: np.ndarray, last: np.ndarray) -> np.ndarray:
    return 1.5 + 0.5 * x[0] + 0.5 * x[1]


def harder_to_reach(x: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The last group responds half as often."""
    return _responsiveness(x, last) * (1 - 0.5 * last)


def helped_less(x: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The treatment does half as much, on average, for the last group."""
    return _efficacy(x, last) - 0.75 * last


def _aligned_along(shape: Callable[[np.ndarray], np.ndarray]) -> "Design":
    """Both effects follow one shape from −1 to 1: together in the first group, and apart in the last."""
    return Design(
        "alignment", lambda x, last: 0.4 + 0.25 * shape(x) * (1 - 2 * last), lambda x, last: 1 + shape(x)
    )


@dataclass(frozen=True)
class Design:
    """One mechanism. By default responsiveness and efficacy are correlated, and no group differs."""

    driver: str
    responsiveness: Curve = _responsiveness
    efficacy: Curve = _efficacy
    shares: tuple[float, ...] = (0.5, 0.5)
    always: tuple[float, float] = (0.2, 0.2)  # take-up without encouragement: other groups, last group
    confounding: float = 0.0  # how much an unrecorded keenness to be treated raises the outcome
    opt_in: float = 0.0  # how strongly the covariates sway encouragement
    surveyed: bool = False  # households of four, and weights that undo unequal sampling
    minimize: bool = False

    def draw(self, rows: int, seed: int) -> pd.DataFrame:
        """A sample, with each row's true responsiveness and efficacy."""
        rng = np.random.default_rng(seed)
        home = np.arange(rows) // (4 if self.surveyed else 1)
        x = rng.normal(size=(4, rows))
        # The survey over-samples high values of the second covariate.
        x[1] += 0.5 * self.surveyed
        weight = np.exp(0.125 - 0.5 * x[1]) if self.surveyed else np.ones(rows)
        group = rng.choice(len(self.shares), rows, p=self.shares)[home]
        last = group == len(self.shares) - 1
        encouraged = rng.random(rows)[home] < expit(self.opt_in * (x[2] - x[1]))
        keenness, responsiveness, efficacy = (
            rng.normal(size=rows),
            self.responsiveness(x, last),
            self.efficacy(x, last),
        )
        treated = ndtr(-keenness) < np.where(last, *self.always[::-1]) + encouraged * responsiveness
        noise = 0.7 * rng.normal(size=rows) + 0.7 * rng.normal(size=rows)[home]
        outcome = x[1] + np.sin(2 * x[3]) + treated * efficacy + self.confounding * keenness + noise
        sign = -1 if self.minimize else 1
        return pd.DataFrame(
            {"encouraged": encouraged * 1, "treated": treated * 1, "outcome": sign * outcome, "group": group}
            | {f"x{i + 1}": line for i, line in enumerate(x)}
            | {"weight": weight, "home": home, "responsiveness": responsiveness, "efficacy": sign * efficacy}
        )

    def study(self, rows: int, seed: int, **settings: object) -> je.Study:
        """A sample as a study."""
        survey = {"weights": "weight", "cluster": "home"} if self.surveyed else {}
        roles = {
            "encouragement": "encouraged",
            "treatment": "treated",
            "outcome": "outcome",
            "group": "group",
        }
        covariates = ["x1", "x2", "x3", "x4"]
        return je.Study(
            self.draw(rows, seed), covariates=covariates, minimize=self.minimize, **roles | survey | settings
        )


def true_parts(table: pd.DataFrame, group: str, versus: str) -> dict[str, float]:
    """The gap and its parts from the columns of true effects, by the formulas in the manual."""
    means = []
    for label in (group, versus):
        own = table[table["group"] == int(label)]
        effects = [own["responsiveness"], own["efficacy"], own["responsiveness"] * own["efficacy"]]
        means.append(np.average(effects, axis=1, weights=own.get("weight")))
    (k1, t1, s1), (k2, t2, s2) = means
    return {
        "total": s1 - s2,
        "takeup": (k1 - k2) * (k1 * t1 + k2 * t2) / (k1 + k2),
        "efficacy": (t1 - t2) * 2 * k1 * k2 / (k1 + k2),
        "alignment": (s1 - k1 * t1) - (s2 - k2 * t2),
    }


DESIGNS = {
    "confounded, take-up": Design("takeup", harder_to_reach, confounding=1.0),
    "confounded, efficacy": Design("efficacy", efficacy=helped_less, confounding=1.0),
    # Unequal take-up without encouragement makes the confounding bias differ between the groups.
    "confounded, no gap": Design("inconclusive", confounding=1.0, always=(0.3, 0.0)),
    "slightly confounded, no gap": Design("inconclusive", confounding=0.15, always=(0.3, 0.0)),
    "one-sided opt-in, 85/15, take-up": Design(
        "takeup", harder_to_reach, shares=(0.85, 0.15), always=(0, 0), opt_in=0.5
    ),
    "survey, minimised, efficacy": Design("efficacy", efficacy=helped_less, surveyed=True, minimize=True),
    "survey, no gap": Design("inconclusive", surveyed=True),
    "one group unmoved, take-up": Design("takeup", lambda x, last: _responsiveness(x, last) * ~last),
    "weak first stage, no gap": Design("inconclusive", lambda x, last: 0.02 + 0 * x[0], confounding=1.0),
    "alignment": Design(
        "alignment", lambda x, last: 0.4 + 0.3 * np.tanh(x[0]) * (1 - 2 * last), lambda x, last: 1 + x[0]
    ),
    "alignment, U shape": _aligned_along(lambda x: np.tanh(2 * (np.abs(x[0]) - 0.68))),
    "alignment, interaction": _aligned_along(lambda x: np.tanh(2 * x[0] * x[1])),
    "alignment, wave": _aligned_along(lambda x: np.sin(3 * x[0])),
    "a third unmoved, no gap": Design("inconclusive", lambda x, last: 0.6 * expit(2 + 4 * x[0])),
    "four groups, efficacy": Design("efficacy", efficacy=helped_less, shares=(0.3, 0.3, 0.15, 0.25)),
    "four groups, no gap": Design("inconclusive", shares=(0.3, 0.3, 0.15, 0.25)),
}
