"""Simulated studies with a fixed recommendation. Each is awkward, but its stated assumptions hold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxenc as je

POPULATION = 100_000


@dataclass(frozen=True)
class Design:
    """``draw(rng, rows)`` gives the columns of ``je.simulate``. ``study`` and ``card`` are options."""

    draw: Callable[[np.random.Generator, int], pd.DataFrame]
    rows: int
    covariates: list[str]
    study: dict[str, Any] = field(default_factory=dict)
    card: dict[str, Any] = field(default_factory=dict)

    def sample(self, seed: int, rows: int | None = None) -> je.Study:
        table = self.draw(np.random.default_rng([1, seed]), rows or self.rows)
        roles = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome"}
        return je.Study(table, covariates=self.covariates, **roles, **self.study)

    @cached_property
    def population(self) -> pd.DataFrame:
        return self.draw(np.random.default_rng(0), POPULATION)

    def truth(self, policy: Any) -> dict[str, Any]:
        """The true value, change from the status quo and gaps in take-up of a policy."""
        people, sign = self.population, -1 if self.study.get("minimize") else 1
        weights = people["weight"].to_numpy() if "weights" in self.study else np.ones(len(people))
        takeups, outcomes = (
            people[[f"true_{x}_0", f"true_{x}_1"]].to_numpy().T for x in ("takeup", "outcome")
        )
        values = outcomes - sign * self.study.get("treatment_cost", 0.0) * takeups
        chance = (
            policy.probability(people) if hasattr(policy, "probability") else policy(people).to_numpy(float)
        )
        takeup = takeups[0] + chance * (takeups[1] - takeups[0])
        by_group = {}
        for label in np.unique(people["group"]) if "group" in self.study else ():
            by_group[str(label)] = np.average(takeup, weights=weights * (people["group"] == label))
        change = (chance - people["encouraged"].to_numpy()) * (values[1] - values[0])
        return {
            "value": np.average(values[0] + chance * (values[1] - values[0]), weights=weights),
            "value_change": np.average(change, weights=weights),
            "takeup": by_group,
        }


def _table(
    rng: np.random.Generator, columns: dict, encouraged: Any, takeup: Any, mean: Any, noise: Any = None
) -> pd.DataFrame:
    """``takeup`` is by arm and ``mean`` by treatment. The outcome is binary unless there is ``noise``."""
    treated = rng.random(len(encouraged)) < np.where(encouraged, takeup[1], takeup[0])
    expected = np.where(treated, mean[1], mean[0])
    outcome = 1.0 * (rng.random(len(treated)) < expected) if noise is None else expected + noise
    truth = {f"true_takeup_{arm}": takeup[arm] for arm in (0, 1)}
    truth |= {f"true_outcome_{arm}": mean[0] + takeup[arm] * (mean[1] - mean[0]) for arm in (0, 1)}
    return pd.DataFrame(
        columns | {"encouraged": 1 * encouraged, "treated": 1 * treated, "outcome": outcome} | truth
    )


def _scores(rng: np.random.Generator, rows: int, levels: int) -> np.ndarray:
    shared = rng.normal(size=rows)
    raw = (levels + 1) / 2 + levels / 5 * (0.7 * shared + 0.7 * rng.normal(size=(2, rows)))
    return np.clip(np.round(raw), 1, levels)


def _pretrial(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    table = je.simulate("pretrial", rows, seed=int(rng.integers(2**31)))
    return table.assign(a=table["fta"], b=table["nca"])


def _sparse(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """36 cells, many with a handful of rows, and an effect that jumps from cell to cell."""
    (a, b), group = _scores(rng, rows, 6), rng.integers(0, 2, rows)
    takeup = [0.1 + 0.04 * a + 0.05 * group, 0.45 + 0.04 * b + 0.1 * group]
    risk = 0.15 + 0.04 * (a + b)
    return _table(
        rng, {"a": a, "b": b, "group": group}, a + b >= 9, takeup, [risk, risk - 0.15 * np.sin(a * b)]
    )


def _edge(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Take-up moves as fast as the stated constant allows, and the status quo is the best card."""
    a, b, group = rng.integers(1, 6, rows), rng.integers(1, 3, rows), rng.integers(0, 2, rows)
    takeup = [0.1 * a, 0.35 + 0.1 * a]
    effect = np.where(a >= 4, 0.05, -0.05)
    return _table(rng, {"a": a, "b": b, "group": group}, a >= 4, takeup, [0.4 + 0 * a, 0.4 + effect])


def _slope(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Take-up is as steep everywhere as at its steepest, so half of all calibrations fall short."""
    a, b, group = rng.integers(1, 6, rows), rng.integers(1, 3, rows), rng.integers(0, 2, rows)
    takeup = [0.15 + 0.06 * a, 0.45 + 0.06 * a]
    columns = {"a": a, "b": b, "group": group}
    return _table(rng, columns, a >= 4, takeup, [0.1 * a, 0.1 * a + 2.0], rng.normal(0, 0.5, rows))


def _override(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Weights, clusters, three groups, a skewed cost to lower, and a rule that looks beyond the cells."""
    (a, b), cluster = _scores(rng, rows, 4), np.arange(rows) // 10
    x, flag, group = (
        rng.normal(size=rows),
        1 * (rng.random(rows) < 0.15),
        rng.choice(3, rows, p=[0.5, 0.35, 0.15]),
    )
    shock = rng.normal(size=cluster[-1] + 1)[cluster]
    leaning = -1.2 + 0.2 * (a - 2) + 0.3 * np.tanh(x) + 0.2 * (group == 2)
    takeup = [expit(leaning), expit(leaning + 1.6)]
    cost = 100 + 20 * a + 15 * x**2 + 30 * flag
    effect = 45 - 30 * b + 10 * x
    columns = {"a": a, "b": b, "x": x, "flag": flag, "group": group, "cluster": cluster}
    columns["weight"] = rng.uniform(0.3, 2, rows) * (1 + 0.3 * a)
    noise = 25 * shock + (10 + 10 * a) * (rng.exponential(size=rows) - 1)
    return _table(rng, columns, (a >= 4) | (flag == 1) | (x > 1.5), takeup, [cost, cost + effect], noise)


def _oblique(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Continuous scores under a slanted rule, three idle covariates and no groups."""
    a, b, *idle = rng.normal(size=(5, rows))
    takeup = [0.3 + 0.12 * np.sin(a), 0.7 + 0.12 * np.sin(b)]
    base = np.sin(2 * a) + 0.5 * a * b
    columns = {"a": a, "b": b} | {f"x{place}": column for place, column in enumerate(idle)}
    return _table(rng, columns, a + 0.5 * b > 0.7, takeup, [base, base + b - 0.2], rng.standard_t(4, rows))


def _mixed(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """A band of cells in which the recommendation is random, between two where it is fixed."""
    (a, b), group = _scores(rng, rows, 4), rng.integers(0, 2, rows)
    encouraged = rng.random(rows) < np.select([a + b >= 7, a + b >= 5], [1.0, 0.4], 0.0)
    takeup = [expit(-1.4 + 0.2 * a + 0.3 * group), expit(0.2 + 0.2 * b)]
    mean = [0.35 + 0.02 * b, 0.05 + 0.02 * b + 0.15 * a]
    return _table(rng, {"a": a, "b": b, "group": group}, encouraged, takeup, mean)


def _confounded(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """A harmful treatment that looks helpful: the fortunate have twice the odds of taking it."""
    (a, b), group = _scores(rng, rows, 3), rng.integers(0, 2, rows)
    fortunate, encouraged = rng.random(rows) < 0.5, a + b >= 5
    leaning = np.stack([-1.0 + 0.1 * a + 0.2 * group, 0.5 + 0.1 * a])
    given = expit(leaning + np.log(2) * (fortunate - 0.5))
    mean = [2.0 * fortunate, 2.0 * fortunate - 0.1]
    return _table(rng, {"a": a, "b": b, "group": group}, encouraged, given, mean, rng.normal(0, 0.3, rows))


def _assuming(**assumed: Any) -> dict[str, Any]:
    return {"uncertainty": je.Uncertainty(**assumed)}


GROUPED, CELLS = {"group": "group"}, ["a", "b"]
DESIGNS = {
    "pretrial": Design(
        _pretrial,
        4000,
        [*CELLS, "age", "felony", "male"],
        GROUPED | {"treatment_cost": 0.2},
        _assuming(monotone=True) | {"constraints": [je.Budget(0.25)]},
    ),
    "sparse": Design(_sparse, 800, CELLS, GROUPED | {"minimize": True}),
    "edge": Design(
        _edge, 2000, CELLS, GROUPED, _assuming(lipschitz=0.1, units={"a": 1, "b": 1}, monotone=True)
    ),
    "slope": Design(_slope, 2000, CELLS, GROUPED),
    "override": Design(
        _override,
        2000,
        [*CELLS, "x", "flag"],
        GROUPED | {"minimize": True, "weights": "weight", "cluster": "cluster", "treatment_cost": 10.0},
        _assuming(monotone=True),
    ),
    "oblique": Design(
        _oblique, 1500, [*CELLS, "x0", "x1", "x2"], card={"levels": {"a": [-1, 0, 1], "b": [-1, 0, 1]}}
    ),
    "mixed": Design(_mixed, 2000, CELLS, GROUPED),
    "confounded": Design(_confounded, 3000, CELLS, GROUPED, _assuming(gamma=1.5, monotone=True)),
}
