"""Store a policy of each kind and a sweep, with their outputs: python -m tests.compatibility.record FOLDER

Run it once for each new file format, with --sweep or --policies if only one is new. All data are simulated.
"""

import sys
from pathlib import Path

import numpy as np
from flax import nnx

import jaxenc as je

ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "group": "group"}
SWEEP = {
    "simulators": "minority",
    "rows": 500,
    "methods": "naive",
    "seeds": 8,
    "population": 20_000,
    "limits": {"budget": 0.3, "takeup_gap": 0.15},
}
SWEEPS = {1: SWEEP, 2: SWEEP | {"denoise": [False, True]}}
"""The config of the stored sweep of each format."""


def own_model(features, rngs):
    return nnx.Sequential(nnx.Linear(features, 4, rngs=rngs), nnx.relu, nnx.Linear(4, 1, rngs=rngs))


SEVERAL_ARMS = {
    "mlp": je.MLP(hidden=4),
    "threshold": "threshold",
    "custom": own_model,
    "by-cluster": "linear",
    "decision-tree": je.Tree(2),
}


def with_awkward_columns(table):
    rows = np.arange(len(table))
    regions = np.array(["north", "south", "$50k+", "東"])
    return table.assign(
        x4=table.x4.mask(rows % 11 == 0), region=regions[rows % 4], id=[f"{row:05}" for row in rows]
    )


def record_policies(folder):
    table = with_awkward_columns(je.simulate("nonlinear", 3000))
    study = je.Study(table, **ROLES, covariates=["x*", "region"], labels={"x1": "first score"})
    classes = {
        "linear": je.Linear(),
        "mlp": je.MLP(hidden=8, embed_above=3),
        "residual-mlp": je.ResidualMLP(width=4),
        "monotone": je.Monotone(increasing="x1", hidden=4),
        "threshold": je.Threshold(),
        "custom": own_model,
        "decision-tree": je.Tree(3),
    }
    limits, solver = [je.Budget(0.3), je.TakeupParity(0.1)], je.Solver(weight_decay=0.001)
    settings = {"method": "naive", "nuisance": "glm", "frontier": False, "solver": solver}
    policies = {name: je.learn(study, model, limits, **settings).policy for name, model in classes.items()}

    scores = ["fta", "nca", "age", "felony", "male"]
    court = je.Study(je.simulate("pretrial", 20_000), **ROLES, covariates=scores, treatment_cost=0.2)
    robust = {
        "constraints": [je.Budget(0.18)],
        "uncertainty": je.Uncertainty(monotone=True),
        "sensitivity": False,
    }
    policies["scorecard"] = je.scorecard(court, ["fta", "nca"], split="age", **robust).policy
    policies["tree"] = je.learn_robust(court, **robust).policy

    people = with_awkward_columns(je.simulate("nonlinear", 60, seed=1))[
        ["id", "x1", "x2", "x3", "x4", "region"]
    ]
    people = people.join(je.simulate("pretrial", 60, seed=1)[scores]).round(3)
    people.to_csv(folder / "people.csv", index=False)
    expected = people[["id"]].copy()
    for name, policy in policies.items():
        policy.save(folder / f"{name}.jaxenc")
        expected[f"{name} probability"] = policy.probability(folder / "people.csv")
        expected[f"{name} encourage"] = policy.assign(folder / "people.csv", seed=7, id="id")
        expected[f"{name} reason"] = policy.reasons(folder / "people.csv")["reason_1"]
    expected["lottery"] = policies["linear"].assign(folder / "people.csv", seed=7, at_most=5)
    expected.to_csv(folder / "expected.csv", index=False)


def record_several_arms(folder):
    """Policies with four arms, of which one is not for all. The last decides for whole households."""

    def table(rows, seed):
        drawn = je.simulate("channels", rows, seed=seed).round(3)
        return drawn.assign(phone=(drawn.x1 > -1) * 1, home=drawn.index // 3, id=drawn.index)

    study = je.Study(
        table(6000, 0),
        **ROLES,
        control="none",
        covariates=["x1", "x2", "x5"],
        eligible={"text": "phone"},
        cluster="home",
    )
    spend, solver = je.Spend(0.6, {"text": 0.5, "letter": 1, "visit": 3}), je.Solver(weight_decay=0.001)
    settings = {"method": "naive", "nuisance": "glm", "frontier": False, "solver": solver, "folds": 3}
    people = table(60, 1)[["id", "home", "phone", "x1", "x2", "x5"]]
    people.to_csv(folder / "arms-people.csv", index=False)
    expected = people[["id"]].copy()
    for name, model in SEVERAL_ARMS.items():
        policy = je.learn(study, model, spend, by_cluster=name == "by-cluster", **settings).policy
        policy.save(folder / f"arms-{name}.jaxenc")
        expected = expected.join(policy.arm_probabilities(people).add_prefix(f"{name} "))
        expected[f"{name} arm"] = policy.assign_arm(people, seed=7, id="id")
        expected[f"{name} capped"] = policy.assign_arm(people, seed=7, id="id", at_most=15)
    expected.to_csv(folder / "arms-expected.csv", index=False)


if __name__ == "__main__":
    stored = Path(sys.argv[1])
    stored.mkdir(exist_ok=True)
    if "--sweep" not in sys.argv:
        record_policies(stored)
        record_several_arms(stored)
    if "--policies" not in sys.argv:
        je.sweep(SWEEPS[max(SWEEPS)], stored / "sweep").to_csv(stored / "sweep.csv", index=False)
