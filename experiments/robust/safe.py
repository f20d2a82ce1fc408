"""How often the safe mode of learn_robust claims an improvement, and how often that claim is false.

python -m experiments.robust.safe [--runs 200] [--first-seed 0] [--rows N] [DESIGN ...]
"""

import argparse
import warnings

import pandas as pd

import jaxenc as je
from experiments.robust.designs import DESIGNS, Design


def run(design: Design, seed: int, rows: int | None = None) -> dict[str, bool]:
    study, options = design.sample(seed, rows), design.options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxencWarning)
        fit = je.learn_robust(study, safe=True, sensitivity=False, seed=seed, **options)
        kept = (fit.policy.probability(study.table) == study.encouraged).all() and not fit.improves
        change = 0.0 if kept else design.truth(fit.policy)["value_change"]
    assured = min(study.sign * fit.value_change.low, study.sign * fit.value_change.high)
    return {
        "claims": fit.improves,
        "false claims": fit.improves and study.sign * change <= 0,
        "does harm": study.sign * change < 0,
        "gains less than assured": study.sign * change < assured,
    }


def shares(design: Design, seeds: range, rows: int | None = None) -> pd.Series:
    return pd.DataFrame(run(design, seed, rows) for seed in seeds).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rows", type=int)
    options = parser.parse_args()
    for name in options.designs:
        seeds = range(options.first_seed, options.first_seed + options.runs)
        found = shares(DESIGNS[name], seeds, options.rows)
        print(f"{name}:", "; ".join(f"{key} {share:.1%}" for key, share in found.items()), flush=True)
