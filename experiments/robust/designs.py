"""Simulated studies, most with a fixed recommendation. Each is awkward, but its uncertainty set holds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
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

    @property
    def options(self) -> dict[str, Any]:
        """Those of ``card`` that ``bounds`` takes too."""
        return {name: self.card[name] for name in ("uncertainty", "nuisance") if name in self.card}

    @cached_property
    def population(self) -> pd.DataFrame:
        return self.draw(np.random.default_rng(0), POPULATION)

    def truth(self, policy: Any) -> dict[str, Any]:
        """The true value, change from the status quo, and each group's take-up and value, of a policy."""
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
        value = values[0] + chance * (values[1] - values[0])
        labels = np.unique(people["group"]) if "group" in self.study else ()
        members = {str(label): weights * (people["group"] == label).to_numpy() for label in labels}
        change = (chance - people["encouraged"].to_numpy()) * (values[1] - values[0])
        return {
            "value": np.average(value, weights=weights),
            "value_change": np.average(change, weights=weights),
            "takeup": {label: np.average(takeup, weights=member) for label, member in members.items()},
            "values": {label: np.average(value, weights=member) for label, member in members.items()},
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


def _plain(
    rng: np.random.Generator,
    rows: int,
    *,
    share: float | None = None,
    takeup: tuple[float, float] = (0.2, 0.7),
    rate: float = 0.3,
    effect: float = 0.0,
    amounts: bool = False,
) -> pd.DataFrame:
    """An event, or a lognormal amount of mean 1, at one ``rate``. A ``share`` is encouraged at random."""
    a, b, group = rng.integers(1, 6, rows), rng.integers(1, 3, rows), 1 * (rng.random(rows) < 0.3)
    encouraged = a >= 4 if share is None else rng.random(rows) < share
    chances, mean = (np.outer(pair, np.ones(rows)) for pair in (takeup, (rate, rate + effect)))
    table = _table(rng, {"a": a, "b": b, "group": group}, encouraged, chances, mean)
    return table.assign(outcome=table["outcome"] * rng.lognormal(-0.5, 1, rows)) if amounts else table


def _harm(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """The treatment slightly helps those who are recommended now and harms the rest, so any change harms."""
    a, b, x = rng.integers(1, 6, rows), rng.integers(1, 3, rows), rng.normal(size=rows)
    takeup, mean = np.outer((0.2, 0.7), np.ones(rows)), [x, x + np.where(a >= 4, 0.02, -0.02)]
    return _table(rng, {"a": a, "b": b, "x": x}, a >= 4, takeup, mean, rng.normal(size=rows))


def _misstated(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """No effect. The fortunate, in a pattern that no GLM fits, are encouraged far more often than stated."""
    a, b = rng.integers(1, 5, (2, rows))
    fortunate = (a + b) % 2
    encouraged, takeup = rng.random(rows) < 0.25 + 0.5 * fortunate, np.outer((0.2, 0.7), np.ones(rows))
    return _table(rng, {"a": a, "b": b}, encouraged, takeup, [fortunate, fortunate], rng.normal(size=rows))


def _blanks(rng: np.random.Generator, rows: int, *, share: float | None = None) -> pd.DataFrame:
    """Those who gain least answer most. Under the fixed rule, so do those who take the treatment."""
    a, b, group = rng.integers(1, 6, rows), rng.integers(1, 3, rows), rng.integers(0, 2, rows)
    x, takeup = rng.normal(size=rows), np.outer((0.2, 0.7), np.ones(rows))
    encouraged = a >= 4 if share is None else rng.random(rows) < share
    columns = {"a": a, "b": b, "x": x, "group": group}
    table = _table(rng, columns, encouraged, takeup, [x, x + 0.5 + x], rng.normal(size=rows))
    answers = expit(0.2 - x + table["treated" if share is None else "encouraged"])
    return table.assign(outcome=table["outcome"].where(rng.random(rows) < answers))


def _silent(rng: np.random.Generator, rows: int, *, share: float | None = None) -> pd.DataFrame:
    """The treatment helps at one site. At the other, where no outcome is recorded, it harms by more."""
    a, b, site = rng.integers(1, 6, rows), rng.integers(1, 3, rows), 1 * (rng.random(rows) < 0.3)
    encouraged = a >= 4 if share is None else rng.random(rows) < share
    mean = [np.where(site, 0.9, 0.3), np.where(site, 0.1, 0.6)]
    table = _table(rng, {"a": a, "b": b, "site": site}, encouraged, np.outer((0.2, 0.7), np.ones(rows)), mean)
    return table.assign(outcome=table["outcome"].where(site == 0))


def _assuming(**assumed: Any) -> dict[str, Any]:
    return {"uncertainty": je.Uncertainty(**assumed)}


GROUPED, CELLS = {"group": "group"}, ["a", "b"]
# With take-up known, or with overlap, the bounds have no width of their own for sampling error to hide in.
GLM = {"nuisance": "glm"}
KNOWN = GLM | _assuming(
    lipschitz=None, takeup_if_not=("true_takeup_0",) * 2, takeup_if_encouraged=("true_takeup_1",) * 2
)
LOWER = GROUPED | {"minimize": True}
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
    "null": Design(_plain, 2000, CELLS, GROUPED, KNOWN),
    "null-trial": Design(partial(_plain, share=0.5), 2000, CELLS, GROUPED, GLM),
    "harm": Design(_harm, 2000, [*CELLS, "x"], card=KNOWN),
    "misstated": Design(_misstated, 2000, CELLS, {"propensity": 0.5}, GLM),
    "rare": Design(partial(_plain, takeup=(0.05, 0.6), rate=0.005), 3000, CELLS, LOWER, KNOWN),
    "rare-trial": Design(partial(_plain, share=0.05, rate=0.005), 3000, CELLS, LOWER, GLM),
    "rare-harm": Design(
        partial(_plain, takeup=(0.05, 0.6), rate=0.003, effect=0.01),
        3000,
        CELLS,
        LOWER,
        GLM | _assuming(monotone=True),
    ),
    "rare-takeup": Design(partial(_plain, share=0.9, takeup=(0.005, 0.01)), 2000, CELLS, GROUPED, GLM),
    "amounts": Design(
        partial(_plain, takeup=(0.05, 0.6), rate=0.005, amounts=True), 3000, CELLS, LOWER, KNOWN
    ),
    "amounts-trial": Design(partial(_plain, share=0.05, rate=0.005, amounts=True), 3000, CELLS, LOWER, GLM),
    "blanks": Design(_blanks, 2000, [*CELLS, "x"], GROUPED, KNOWN),
    "blanks-trial": Design(partial(_blanks, share=0.5), 2000, [*CELLS, "x"], GROUPED, GLM),
    "silent": Design(_silent, 3000, [*CELLS, "site"], card=KNOWN),
    "silent-trial": Design(partial(_silent, share=0.5), 3000, [*CELLS, "site"], card=GLM),
}
