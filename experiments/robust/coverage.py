"""How often a chosen card's ranges hold the truth, and the safe card is no worse than the status quo.

python -m experiments.robust.coverage [--runs 200] [--first-seed 0] [--rows N] [--fixed] [DESIGN ...]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxenc as je
from experiments.robust.designs import CELLS, DESIGNS, Design
from jaxenc.robust.result import Bounds


def covered(result: Bounds, truth: dict) -> dict[str, float]:
    """Whether each range holds the truth. One that is withheld counts neither way."""
    gaps = {(a, b): truth["takeup"][a] - truth["takeup"][b] for a, b in result.gaps}
    by_group = {"value": truth["values"], "takeup": truth["takeup"]}
    groups = [
        line["low"] <= by_group[line["figure"]][line["group"]] <= line["high"]
        for line in result.tables().get("groups", pd.DataFrame()).to_dict("records")
        if line["figure"] in by_group and np.isfinite(line["low"])
    ]
    spans = result.value_change, result.value
    given = bool(np.isfinite([(span.low, span.high) for span in spans]).all())
    return {
        "value": result.value.low <= truth["value"] <= result.value.high if given else None,
        "change": spans[0].low - 1e-12 <= truth["value_change"] <= spans[0].high + 1e-12 if given else None,
        "gaps": all(span.low <= gaps[pair] <= span.high for pair, span in result.gaps.items())
        if gaps
        else None,
        "by group": np.mean(groups) if groups else None,
        "withheld": not given,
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
    study = design.sample(seed, rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxencWarning)
        result = je.bounds(study, "everyone", sensitivity=False, seed=seed, **design.options)
    truth = design.truth(lambda people: people["encouraged"] >= 0)
    return covered(result, truth) | {
        "false claims": result.improves and study.sign * truth["value_change"] <= 0
    }


def shares(
    design: Design, runs: int, rows: int | None = None, *, fixed: bool = False, first_seed: int = 0
) -> pd.Series:
    one_run = run_fixed if fixed else run
    return (
        pd.DataFrame(one_run(design, seed, rows) for seed in range(first_seed, first_seed + runs))
        .astype(float)
        .mean()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--fixed", action="store_true", help="bound recommending everyone instead")
    options = parser.parse_args()
    for name in options.designs:
        found = shares(
            DESIGNS[name], options.runs, options.rows, fixed=options.fixed, first_seed=options.first_seed
        )
        print(
            f"{name}:", "; ".join(f"{key} {share:.1%}" for key, share in found.dropna().items()), flush=True
        )
