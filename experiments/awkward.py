"""Coverage of intervals, and the rate of broken limits, on awkward studies. All data are simulated.

python experiments/awkward.py --evaluations 1000 --fits 200 --out out/awkward

Each run is stored as it ends, so the command can be stopped and started again.
"""

import argparse
import json
import multiprocessing
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxenc as je

CONDITIONS = (
    "none",
    "missing outcomes",
    "few events",
    "95/5 split",
    "heavy tails",
    "few clusters",
    "uneven weights",
    "small groups",
)
ROWS, POPULATION, CLUSTERS = 3000, 200_000, 20
BUDGET, GAP = 0.3, 0.12
FIGURES = ("gain", "takeup", "takeup_gap", "gain_gap")


def draw(condition, rows, seed, clusters=CLUSTERS):
    """A study's table. Each row also has its true take-up without encouragement, lift in take-up and gain."""
    rng = np.random.default_rng([seed, CONDITIONS.index(condition)])
    x, z, noise, error = rng.normal(size=(4, rows))
    behind = rng.random(rows) < 0.4
    group, z = np.where(behind, "b", "a"), z - 0.8 * behind
    encouraged = rng.random(rows) < (0.95 if condition == "95/5 split" else 0.5)
    base, lift = 0.2 - 0.05 * behind, 0.7 * expit(1.2 * z + 0.8 - 0.6 * behind)
    table = {"weight": np.ones(rows), "village": np.arange(rows)}
    if condition == "few clusters":
        village = table["village"] = rng.integers(clusters, size=rows)
        encouraged = (rng.permutation(clusters) % 2 == 1)[village]
        base = base + rng.uniform(-0.1, 0.1, clusters)[village]
        error = error + 0.4 * rng.normal(size=clusters)[village]
    treated = rng.random(rows) < base + encouraged * lift
    effect = 1 + x + 0.5 * np.maximum(x, 0) ** 2
    outcome = z + 0.5 * x**2 + treated * effect + error
    if condition == "missing outcomes":
        outcome = np.where(rng.random(rows) < expit(0.3 + 0.9 * x + 0.4 * encouraged), outcome, np.nan)
    elif condition == "few events":
        effect = 0.01 * expit(2 * x)
        outcome = (rng.random(rows) < 0.003 + treated * effect) * 1
    elif condition == "heavy tails":
        # Three in five spend nothing. The rest are log-normal, with a mean of one before the scale.
        scale, effect = np.exp(0.3 * z), np.exp(0.3 * z) * 2 * expit(2 * x)
        outcome = (rng.random(rows) < 0.4) / 0.4 * np.exp(1.5 * error - 1.125) * (scale + treated * effect)
    elif condition == "uneven weights":
        table["weight"] = np.exp(0.5 * x + rng.normal(size=rows))
    elif condition == "small groups":
        group = np.where(rng.random(rows) < 0.005, "c", group)
    table |= {"x": x, "z": z, "noise": noise, "group": group, "base": base, "lift": lift}
    return pd.DataFrame(
        table | {"encouraged": encouraged * 1, "treated": treated * 1, "y": outcome, "gain": lift * effect}
    )


def study(condition, seed, rows=ROWS):
    return je.Study(
        draw(condition, rows, seed),
        encouragement="encouraged",
        treatment="treated",
        outcome="y",
        group="group",
        covariates=["x", "z", "noise"],
        weights="weight" if condition == "uneven weights" else None,
        cluster="village" if condition == "few clusters" else None,
    )


@cache
def population(condition):
    return draw(condition, POPULATION, 2**31, clusters=POPULATION)


def truth(condition, probability):
    """The figures of a policy on new people, and whether it breaks a limit there."""
    people = population(condition)
    takeup, gain = people.base + probability * people.lift, probability * people.gain

    def mean(values, group=None):
        return np.average(values, weights=people.weight * (group is None or people.group == group))

    other = "c" if condition == "small groups" else "b"
    return {
        "gain": mean(gain),
        "takeup": mean(takeup),
        "takeup_gap": mean(takeup, "a") - mean(takeup, other),
        "gain_gap": mean(gain, "a") - mean(gain, other),
        "broken": bool(mean(probability) > BUDGET or abs(mean(takeup, "a") - mean(takeup, "b")) > GAP),
    }


def covered(condition, result, true):
    """For each figure, whether its interval holds the truth. None if it was withheld."""
    gap = result.gap("a", "c" if condition == "small groups" else "b")
    figures = zip(FIGURES, (result.gain, result.takeup, gap.takeup, gap.gain), strict=True)
    return {
        name: None if np.isnan(one.low) else bool(one.low <= true[name] <= one.high) for name, one in figures
    }


@cache
def fixed_truth(condition):
    return truth(condition, (population(condition).x > 0) * 1.0)


def evaluation(condition, seed):
    """One run of ``evaluate``, on the policy that encourages those with a positive x."""
    sample = study(condition, seed)
    result = je.evaluate(sample, sample.table.x > 0, nuisance="glm", seed=seed)
    return covered(condition, result, fixed_truth(condition))


def fit(condition, seed):
    """One run of ``learn``, judged by what the policy that it hands over does to new people."""
    limits = [je.Budget(BUDGET), je.TakeupParity(GAP)]
    result = je.learn(study(condition, seed), constraints=limits, nuisance="glm", frontier=False, seed=seed)
    true = truth(condition, result.policy.probability(population(condition)))
    warned = any("cannot vouch" in text or "breaks the" in text for text in result.warnings)
    return covered(condition, result, true) | {"broken": true["broken"], "warned": warned}


def run(job):
    command, condition, seed = job
    with warnings.catch_warnings(action="ignore"):
        try:
            found = {"evaluate": evaluation, "learn": fit}[command](condition, seed)
        except je.JaxencError as error:
            found = {"refused": str(error)}
    return {"command": command, "condition": condition, "seed": seed, **found}


def table(runs):
    """Percentages by command and condition. A refusal counts as withholding every interval."""
    runs = runs.reindex(columns=["command", "condition", *FIGURES, "broken", "warned", "refused"])
    shares = runs[[*FIGURES, "broken"]].astype(float)
    shares["broken with no warning"] = shares.broken * (1 - runs.warned.astype(float))
    shares["withheld"], shares["refused"] = shares[list(FIGURES)].isna().any(axis=1), runs.refused.notna()
    by = shares.groupby([runs.command, runs.condition], sort=False)
    return (100 * by.mean()).round(1).assign(runs=by.size())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=1000)
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=10_000, help="lower seeds were used in tuning")
    parser.add_argument("--conditions", nargs="+", default=CONDITIONS, choices=CONDITIONS)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("out/awkward"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    stored = options.out / "runs.jsonl"
    runs = [json.loads(line) for line in stored.read_text().splitlines()] if stored.exists() else []
    done = {(one["command"], one["condition"], one["seed"]) for one in runs}
    jobs = [
        (command, condition, options.first_seed + place)
        for command, count in (("evaluate", options.evaluations), ("learn", options.fits))
        for place in range(count)
        for condition in options.conditions
    ]
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool, stored.open("a") as file:
        for one in pool.imap(run, [job for job in jobs if job not in done]):
            runs.append(one)
            print(json.dumps(one), file=file, flush=True)
    print(table(pd.DataFrame(runs)).to_string())
