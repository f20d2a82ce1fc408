"""The true gain of the default MLP beside the linear and threshold policies, on five simulators.

python experiments/policy_classes.py OUT
"""

import sys

import jaxenc as je

CONFIG = {
    "simulators": ["linear", "minority", "snap", "nonlinear", "interaction"],
    "rows": [2000, 20_000],
    "policies": ["linear", "mlp", "threshold"],
    "methods": "naive",
    "seeds": 40,
    "population": 500_000,
    "limits": {"budget": 0.3, "takeup_gap": 0.15},
}

if __name__ == "__main__":
    results = je.sweep(CONFIG, sys.argv[1])
    results["share"] = 100 * results.gain / results.best_gain
    shares = results.pivot(index=["simulator", "rows", "seed"], columns="policy", values="share")
    shares["mlp - linear"] = shares["mlp"] - shares["linear"]
    cells = shares.groupby(["simulator", "rows"], sort=False)
    print("Percent of the best possible gain (simulated), with its Monte Carlo error")
    print((cells.mean().map("{:.1f}".format) + cells.sem().map(" ({:.1f})".format)).to_string())
