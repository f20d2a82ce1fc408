"""How often a default fit claims to beat a lottery, and how often its interval covers its policy's true gain.

python -m experiments.skill.honesty uniform --runs 200

All studies are simulated. In `uniform` and `flat` everyone gains alike, so every claim there is false.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxenc as je
from experiments.skill.run import BUDGET, FIRST_SEED, PEOPLE, Truth
from jaxenc.datasets.catalogue import find_simulator, simulated_study


def shares(name, runs, rows, nuisance="glm", first_seed=FIRST_SEED):
    """The share of runs in which each thing happens."""
    simulator, people = find_simulator(name), je.simulate(name, PEOPLE, seed=999_999)
    truth, records = Truth(people), []
    for seed in range(first_seed, first_seed + runs):
        study = simulated_study(simulator, je.simulate(simulator, rows, seed=seed))
        fit = je.learn(study, constraints=je.Budget(BUDGET), nuisance=nuisance, frontier=False, seed=seed)
        chance = fit.policy.probability(people)
        records.append(
            {
                "claims": fit.beats_random,
                "covers": fit.gain.low <= truth.share @ (chance * truth.gain) <= fit.gain.high,
                "is a lottery": np.ptp(chance) == 0,
                "is an MLP": fit.settings["policy"] == "mlp",
            }
        )
    return pd.DataFrame(records).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--rows", type=int, default=4000)
    parser.add_argument("--nuisance", default="glm")
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", je.JaxencWarning)
    for name in options.pop("names"):
        print(
            f"{name:12}",
            *(f"{key} {share:5.1%}" for key, share in shares(name, **options).items()),
            sep="  ",
            flush=True,
        )
