"""How often a tree breaks a limit on new people, and what it gives up, on simulated designs kept out of
tuning.

Each run is the default method on every row, without the cross-validation that only ``learn``'s figures need.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxenc as je
from jaxenc.datasets.catalogue import simulated_study
from jaxenc.datasets.noisy import HELD_OUT
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.learning.limits import StudyLimits
from jaxenc.learning.methods.common import OK, Targets
from jaxenc.learning.procedure import Procedure, train
from jaxenc.learning.training import TrainingData

BUDGET, GAP, NEW_PEOPLE = 0.3, 0.1, 100_000


def judged(data, people):
    """The true gain of the policy that is learned from ``data``, and whether it breaks a limit."""
    learned = train(Procedure(data, "calibrated", Targets(data.limits.requested), je.Solver(), True))[1]
    chance = data.deliver(learned.solution.rule).probability(people)
    takeup = people["true_takeup_0"] + chance * (people["true_takeup_1"] - people["true_takeup_0"])
    gain = np.mean(chance * (people["true_outcome_1"] - people["true_outcome_0"]))
    broken = chance.mean() > BUDGET or np.ptp(takeup.groupby(people["group"]).mean()) > GAP
    return {"gain": gain, "broken": broken, "delivered": learned.status == OK}


def runs(seeds, rows, depth):
    for simulator in [one for one in HELD_OUT if one.groups > 1]:
        people = je.simulate(simulator, NEW_PEOPLE, seed=10**6)
        if "weights" in people:
            people = people.sample(NEW_PEOPLE, replace=True, weights="weights", random_state=0).reset_index()
        for seed in range(seeds):
            study = simulated_study(simulator, je.simulate(simulator, rows, seed=seed))
            limits = StudyLimits(study, [je.Budget(BUDGET), je.TakeupParity(GAP)])
            data = TrainingData(CrossFit(study, nuisance="glm", seed=seed), limits, je.Tree(depth))
            for name, own in (("tree", data), ("default", data.with_default_class())):
                yield {"design": simulator.name, "policy": name, **judged(own, people)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("seeds", 10), ("rows", 8000), ("depth", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    warnings.simplefilter("ignore", je.JaxencWarning)
    table = pd.DataFrame(runs(**vars(parser.parse_args())))
    print(table.groupby(["design", "policy"]).mean().unstack().round(3))
    print(table[table["delivered"]].groupby("policy")["broken"].agg(["sum", "size"]))
