"""How far the assumptions can be loosened before an improvement is lost, and what Γ is plausible."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.progress import track
from jaxenc.robust.effects import WorstCases, efficacy_bounds, smallest_constant, worst_cases
from jaxenc.robust.figures import ChosenPolicy, OneSidedBound, mean_of
from jaxenc.robust.models import FittedModels, basis_targets, fit_on
from jaxenc.robust.surface import make_basis

STEPS = 9
HALVINGS = 8
LARGEST_GAMMA = 100.0
LARGEST_CONSTANT = 1e4
ODDS_ROWS = 10_000
MOST_DROPPED = 25
ODDS_QUANTILES = {"q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95, "largest": 1.0}


def breakdown(cases: WorstCases, choice: ChosenPolicy) -> dict[str, pd.DataFrame]:
    """The worst-case improvement along L and along Γ, and the largest of each at which it is positive."""
    (models, uncertainty, shifts), study = cases[:3], cases.models.study
    figure, side = mean_of(study, "value", level=False), -study.sign
    critical = OneSidedBound.of(cases, figure, side, choice.blocks).critical(choice.family)

    def improvement(name: str, value: Any) -> np.ndarray:
        other = worst_cases(
            models, replace(uncertainty, **{name: value}), shifts if name == "gamma" else None
        )
        return study.sign * np.array(
            OneSidedBound.of(other, figure, side, choice.blocks).at(choice, critical)
        )

    paths: dict[str, tuple[np.ndarray, float, float]] = {}
    if np.isfinite(shifts.constants[0]):
        least = smallest_constant(models)
        grid = np.linspace(least, max(2 * shifts.constants[1], least + 0.05), STEPS)
        paths["lipschitz"] = grid, LARGEST_CONSTANT, shifts.constants[0]
    paths["gamma"] = (
        np.geomspace(1.0, max(3.0, 1.5 * uncertainty.gamma), STEPS),
        LARGEST_GAMMA,
        uncertainty.gamma,
    )
    curves, largest = [], []
    for name in track(list(paths), "Loosening the assumptions"):
        at, (grid, most, assumed) = cache(partial(improvement, name)), paths[name]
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


def odds_ratios(models: FittedModels, seed: int) -> pd.DataFrame:
    """By what factor, up or down, leaving out each covariate changes people's fitted odds of treatment."""
    study = models.study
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


def efficacy_table(models: FittedModels, gamma: float) -> pd.DataFrame:
    """The B-learner's second stage: each row's bounds on efficacy, by regressing the pseudo-outcomes."""
    study, models = models.study, models.for_training()
    basis = make_basis(study.covariate_matrix.astype(float), basis_targets(study))

    def regress(target: np.ndarray) -> np.ndarray:
        return fit_on(study, basis, target, slice(None), binary=False).predict(basis.terms)

    unconfounded = efficacy_bounds(models, 1.0)
    point = (unconfounded[0].score + unconfounded[1].score) / 2
    low, high = efficacy_bounds(models, gamma)
    # Regressing the distances from the point estimate cancels the noise that the three share.
    centre, below, above = regress(point), regress(point - low.score), regress(high.score - point)
    return pd.DataFrame(
        {"efficacy": centre, "low": centre - np.maximum(below, 0), "high": centre + np.maximum(above, 0)}
    )
