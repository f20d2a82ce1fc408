"""How often a chosen card's ranges hold the truth, and the safe card is no worse than the status quo.

python -m experiments.robust.coverage [--runs 200] [--rows N] [DESIGN ...]
"""

import argparse
import warnings

import pandas as pd

import jaxenc as je
from experiments.robust.designs import CELLS, DESIGNS, Design


def run(design: Design, seed: int, rows: int | None = None) -> dict[str, float]:
    study = design.sample(seed, rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxencWarning)
        card, safe = (
            je.scorecard(study, CELLS, safe=safe, sensitivity=False, seed=seed, **design.card)
            for safe in (False, True)
        )
        truth, safe_truth = design.truth(card.policy), design.truth(safe.policy)
    gaps = {(a, b): truth["takeup"][a] - truth["takeup"][b] for a, b in card.gaps}
    return {
        "value": card.value.low <= truth["value"] <= card.value.high,
        "change": card.value_change.low - 1e-12 <= truth["value_change"] <= card.value_change.high + 1e-12,
        "gaps": all(span.low <= gaps[pair] <= span.high for pair, span in card.gaps.items())
        if gaps
        else None,
        "value, estimated bounds alone": card.value.identified_low
        <= truth["value"]
        <= card.value.identified_high,
        "ordinary card no worse": study.sign * truth["value_change"] >= -1e-12,
        "safe card no worse": study.sign * safe_truth["value_change"] >= -1e-12,
        "safe card changes": safe.improves,
    }


def shares(design: Design, runs: int, rows: int | None = None) -> pd.Series:
    return pd.DataFrame(run(design, seed, rows) for seed in range(runs)).astype(float).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--rows", type=int)
    options = parser.parse_args()
    for name in options.designs:
        found = shares(DESIGNS[name], options.runs, options.rows)
        print(
            f"{name}:", "; ".join(f"{key} {share:.1%}" for key, share in found.dropna().items()), flush=True
        )
