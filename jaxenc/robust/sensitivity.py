"""How far the assumptions can be loosened before an improvement is lost, and what Γ is plausible."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from jaxenc.progress import track
from jaxenc.robust.effects import Shifts, efficacy_bounds, find_outlook, find_shifts, smallest_constant
from jaxenc.robust.evidence import Evidence, fit_on
from jaxenc.robust.figures import Choice, ends, forms, mean_of
from jaxenc.robust.forms import critical_value
from jaxenc.robust.surface import make_basis
from jaxenc.robust.uncertainty import Uncertainty

STEPS = 9
HALVINGS = 8
LARGEST_GAMMA = 100.0
LARGEST_CONSTANT = 1e4
ODDS_ROWS = 10_000
MOST_DROPPED = 25
ODDS_QUANTILES = {"q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95, "largest": 1.0}


def breakdown(
    evidence: Evidence, uncertainty: Uncertainty, shifts: Shifts, choice: Choice
) -> dict[str, pd.DataFrame]:
    """The worst-case improvement along L and along Γ, and the largest of each at which it is positive."""
    study = evidence.study
    figure, side = mean_of(study, "value", level=False), -study.sign

    def both_forms(these: Shifts, gamma: float) -> list:
        return forms(evidence, find_outlook(evidence, these, gamma), figure, side, choice.blocks)

    def improvement(these: Shifts, gamma: float) -> np.ndarray:
        identified, cautious = both_forms(these, gamma)
        return study.sign * np.array(ends(identified, cautious, choice, side, critical))

    stated = both_forms(shifts, uncertainty.gamma)[1]
    critical = critical_value(stated, choice.family, evidence.bootstrap, evidence.confidence)
    paths: dict[str, tuple[Callable[[float], np.ndarray], np.ndarray, float, float]] = {}
    if np.isfinite(shifts.constants[0]):
        least = smallest_constant(evidence)
        paths["lipschitz"] = (
            lambda value: improvement(
                find_shifts(evidence, replace(uncertainty, lipschitz=value)), uncertainty.gamma
            ),
            np.linspace(least, max(2 * shifts.constants[1], least + 0.05), STEPS),
            LARGEST_CONSTANT,
            shifts.constants[0],
        )
    grid = np.geomspace(1.0, max(3.0, 1.5 * uncertainty.gamma), STEPS)
    paths["gamma"] = (lambda value: improvement(shifts, value), grid, LARGEST_GAMMA, uncertainty.gamma)

    curves, largest = [], []
    for name in track(list(paths), "Loosening the assumptions"):
        at, grid, most, assumed = paths[name]
        at = cache(at)
        curves += [(name, value, *at(value)) for value in grid]
        search = [*grid, *(value for value in np.geomspace(grid[-1], most, 4)[1:] if value > grid[-1])]
        for end, basis in enumerate(("identified", "with sampling error")):
            value = _largest(at, end, search)
            verdict = "never" if np.isnan(value) else "always" if np.isinf(value) else "up to"
            largest.append((name, basis, assumed, verdict, value))
    return {
        "breakdown": pd.DataFrame(largest, columns=["parameter", "basis", "assumed", "survives", "largest"]),
        "sensitivity": pd.DataFrame(curves, columns=["parameter", "at", "identified", "improvement"]),
    }


def _largest(at: Callable[[float], np.ndarray], end: int, search: list[float]) -> float:
    """Where the improvement is first lost: NaN if it is from the start, and infinite if it never is."""
    lost = next((step for step, value in enumerate(search) if at(value)[end] <= 0), None)
    if lost is None or lost == 0:
        return np.inf if lost is None else np.nan
    good, bad = search[lost - 1], search[lost]
    for _ in range(HALVINGS):
        middle = float(np.sqrt(good * bad)) or bad / 2
        good, bad = (middle, bad) if at(middle)[end] > 0 else (good, middle)
    return good


def odds_ratios(evidence: Evidence, seed: int) -> pd.DataFrame:
    """By what factor, up or down, leaving out each covariate changes people's fitted odds of treatment."""
    study = evidence.study
    rows = np.random.default_rng(seed).permutation(study.rows)[:ODDS_ROWS]
    matrix = np.column_stack([study.covariate_matrix, study.encouraged]).astype(float)

    def log_odds(columns: np.ndarray) -> np.ndarray:
        basis = make_basis(columns, study.treated[None, :])
        return basis.terms[rows] @ fit_on(study, basis, study.treated, rows, binary=True).coefficients

    full, slices, lines = log_odds(matrix), study.covariate_encoder.slices, []
    link = np.abs((full - full.mean()) @ matrix[rows])
    strongest = sorted(slices, key=lambda name: -link[slices[name]].max())[:MOST_DROPPED]
    for name in track(strongest, "Leaving out each covariate"):
        ratio = np.exp(np.abs(full - log_odds(np.delete(matrix, slices[name], axis=1))))
        levels = list(ODDS_QUANTILES.values())
        lines.append((name, *np.quantile(ratio, levels, weights=study.weights[rows], method="inverted_cdf")))
    table = pd.DataFrame(lines, columns=["covariate", *ODDS_QUANTILES])
    return table.sort_values("q95", ascending=False, ignore_index=True)


def efficacy_table(evidence: Evidence, gamma: float) -> pd.DataFrame:
    """The B-learner's second stage: each row's bounds on efficacy, by regressing the pseudo-outcomes."""
    study = evidence.study
    basis = make_basis(study.covariate_matrix.astype(float), np.stack([study.treated, study.outcome]))

    def regress(target: np.ndarray) -> np.ndarray:
        return fit_on(study, basis, target, slice(None), binary=False).predict(basis.terms)

    unconfounded = efficacy_bounds(evidence, 1.0)
    point = (unconfounded[0].score + unconfounded[1].score) / 2
    low, high = efficacy_bounds(evidence, gamma)
    # Regressing the distances from the point estimate cancels the noise that the three share.
    centre, below, above = regress(point), regress(point - low.score), regress(high.score - point)
    return pd.DataFrame(
        {"efficacy": centre, "low": centre - np.maximum(below, 0), "high": centre + np.maximum(above, 0)}
    )
