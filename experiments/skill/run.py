"""The skill of jaxenc's default policy beside other tools, on simulators that played no part in its tuning.

python -m experiments.skill.run OUT [--seeds 6]

Skill is the share of the best rule's advantage over a lottery that a policy has. Finished work is kept in
OUT, so a run can be stopped and resumed. The rivals need the bench extra.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxenc as je
from experiments.skill import rivals
from jaxenc.datasets.catalogue import simulated_study
from jaxenc.datasets.noisy import HELD_OUT
from jaxenc.estimation.ranking import Ranking
from jaxenc.sweeps.truth import GainCurve

ROWS, PEOPLE, FIRST_SEED = 9000, 40_000, 100
BUDGET, TAKEUP_GAP = 0.3, 0.09
DESIGNS = [simulator for simulator in HELD_OUT if simulator.name != "uniform"]
SIDES = {"jaxenc": {}, "raw scores": {"policy": "linear", "denoise": False}}


class Truth:
    """What any chances of encouragement would achieve among some simulated people."""

    def __init__(self, people):
        weights = people["weights"].to_numpy() if "weights" in people else np.ones(len(people))
        self.share = weights / weights.sum()
        self.gain = (people.true_outcome_1 - people.true_outcome_0).to_numpy()
        second = people.group.to_numpy() == 1
        side = np.where(second, -1 / (self.share @ second), 1 / (self.share @ ~second))
        self.gap_base = self.share @ (side * people.true_takeup_0)
        self.gap_lift = side * (people.true_takeup_1 - people.true_takeup_0).to_numpy()
        self.curve = GainCurve.of(self.gain, weights)

    def skill(self, chance):
        return float(self.curve.skill(self.share @ (chance * self.gain), self.share @ chance))

    def top(self, predicted):
        return Ranking.of(predicted, self.share, np.zeros(len(predicted), int)).top(BUDGET)

    def within(self, predicted, used):
        """The exact rule for a predicted gain, with the share encouraged and the gap that ``used`` has.

        It knows each person's true responsiveness and group, which no policy does.
        """
        gap = abs(self.gap_base + self.share @ (used * self.gap_lift))
        lifts = np.stack([np.ones(len(used)), self.gap_lift, -self.gap_lift])
        limits = [self.share @ used, gap - self.gap_base, gap + self.gap_base]
        return je.exact_rule(predicted, lifts, limits, self.share).probability


def kept(path, compute):
    """The arrays that ``compute`` returns, from the file if an earlier run saved them."""
    if not path.exists():
        np.savez(path, **compute())
    with np.load(path) as arrays:
        return dict(arrays)


def measure(simulator, seed, people, out):
    study, truth = simulated_study(simulator, je.simulate(simulator, ROWS, seed=seed)), Truth(people)
    stem = f"{simulator.name}-{seed}"

    def chances(*limits):
        fits = {
            side: je.learn(study, constraints=limits, frontier=False, seed=seed, **settings)
            for side, settings in SIDES.items()
        }
        return {side: fit.policy.probability(people) for side, fit in fits.items()}

    predicted = kept(out / f"{stem}-rivals.npz", lambda: rivals.predictions(study, people, seed))
    budget = kept(out / f"{stem}-budget.npz", lambda: chances(je.Budget(BUDGET)))
    budget |= {name: truth.top(gain) for name, gain in predicted.items()}
    parity = kept(out / f"{stem}-parity.npz", lambda: chances(je.Budget(BUDGET), je.TakeupParity(TAKEUP_GAP)))
    parity |= {name: truth.within(gain, parity["jaxenc"]) for name, gain in predicted.items()}
    best = truth.share @ (truth.within(truth.gain, parity["jaxenc"]) * truth.gain)
    cell = {"design": simulator.name, "seed": seed}
    yield cell | {"table": "Skill under a budget"} | {side: truth.skill(one) for side, one in budget.items()}
    gains = {side: truth.share @ (one * truth.gain) / best for side, one in parity.items()}
    yield cell | {"table": "Share of the best gain under a budget and parity"} | gains


def report(results):
    for title, table in results.groupby("table", sort=False):
        sides = table.drop(columns=["table", "design", "seed"])
        means = sides.groupby(table.design, sort=False).mean()
        means.loc["mean"] = sides.mean()
        leads = sides.drop(columns="jaxenc").rsub(sides.jaxenc, axis=0).groupby(table.design)
        means.loc["jaxenc's lead"] = leads.mean().mean()
        means.loc["its standard error"] = np.sqrt((leads.sem() ** 2).sum()) / leads.ngroups
        print(f"\n{title} (simulated)\n{means.round(3).to_string()}")
        print("Standard errors of the cells:", sides.groupby(table.design).sem().round(3), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, default=6)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", je.JaxencWarning)
    lines = []
    for simulator in DESIGNS:
        people = je.simulate(simulator, PEOPLE, seed=999_999)
        for seed in range(FIRST_SEED, FIRST_SEED + arguments.seeds):
            lines += measure(simulator, seed, people, arguments.out)
    report(pd.DataFrame(lines))
