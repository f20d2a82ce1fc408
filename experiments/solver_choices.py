"""Compare the surrogates and the multiplier rules on simulated studies, with a linear policy.

python experiments/solver_choices.py OUT
"""

import sys
from pathlib import Path

import pandas as pd

import jaxenc as je

CONFIG = {
    "simulators": ["minority", "snap", "interaction"],
    "rows": 4000,
    "methods": "naive",
    "seeds": 96,
    "population": 200_000,
    "limits": {"budget": 0.3, "takeup_gap": 0.15},
}
CHOICES = [
    ("logistic", "second-order"),
    ("hinge", "second-order"),
    ("smoothed-value", "second-order"),
    ("logistic", "exponentiated-gradient"),
    ("logistic", "grid"),
]

if __name__ == "__main__":
    table = {}
    for surrogate, rule in CHOICES:
        solver = {"surrogate": surrogate, "multipliers": rule}
        results = je.sweep(CONFIG | {"solver": solver}, Path(sys.argv[1]) / f"{surrogate}-{rule}")
        shares = (100 * results.gain / results.best_gain).groupby(results.simulator)
        table[surrogate, rule] = shares.mean().map("{:.1f}".format) + shares.sem().map(" ({:.1f})".format)
        table[surrogate, rule]["infeasible"] = f"{(results.status != 'ok').mean():.0%}"
    print("Percent of the best possible gain (simulated), with its Monte Carlo error")
    print(pd.DataFrame(table).T.to_string())
