"""How often a chosen card's ranges hold the truth, and the safe card is no worse than the status quo.

python -m experiments.robust.coverage [--runs 200] [--rows N] [--fixed] [DESIGN ...]
"""

import argparse
import warnings

import pandas as pd

import jaxenc as je
from experiments.robust.designs import CELLS, DESIGNS, Design
from jaxenc.robust.result import Bounds


def covered(result: Bounds, truth: dict) -> dict[str, float]:
    gaps = {(a, b): truth["takeup"][a] - truth["takeup"][b] for a, b in result.gaps}
    return {
        "value": result.value.low <= truth["value"] <= result.value.high,
        "change": result.value_change.low - 1e-12
        <= truth["value_change"]
        <= result.value_change.high + 1e-12,
        "gaps": all(span.low <= gaps[pair] <= span.high for pair, span in result.gaps.items())
        if gaps
        else None,
        "value, estimated bounds alone": result.value.identified_low
        <= truth["value"]
        <= result.value.identified_high,
    }


def run(design: Design, seed: int, rows: int | None = None) -> dict[str, float]:
    study = design.sample(seed, rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxencWarning)
        card, safe = (
            je.scorecard(study, CELLS, safe=safe, sensitivity=False, seed=seed, **design.card)
            for safe in (False, True)
        )
        truth, safe_truth = design.truth(card.policy), design.truth(safe.policy)
    return covered(card, truth) | {
        "ordinary card no worse": study.sign * truth["value_change"] >= -1e-12,
        "safe card no worse": study.sign * safe_truth["value_change"] >= -1e-12,
        "safe card changes": safe.improves,
    }


def run_fixed(design: Design, seed: int, rows: int | None = None) -> dict[str, float]:
    """A policy that was not searched for gets the narrowest ranges, and this one switches the most rows."""
    study, assumed = design.sample(seed, rows), design.card.get("uncertainty", je.Uncertainty())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxencWarning)
        result = je.bounds(study, "everyone", uncertainty=assumed, sensitivity=False, seed=seed)
    return covered(result, design.truth(lambda people: people["encouraged"] >= 0))


def shares(design: Design, runs: int, rows: int | None = None, *, fixed: bool = False) -> pd.Series:
    one_run = run_fixed if fixed else run
    return pd.DataFrame(one_run(design, seed, rows) for seed in range(runs)).astype(float).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--fixed", action="store_true", help="bound recommending everyone instead")
    options = parser.parse_args()
    for name in options.designs:
        found = shares(DESIGNS[name], options.runs, options.rows, fixed=options.fixed)
        print(
            f"{name}:", "; ".join(f"{key} {share:.1%}" for key, share in found.dropna().items()), flush=True
        )
