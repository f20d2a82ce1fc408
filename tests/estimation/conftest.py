import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxenc as je

COVARIATES = ["a", "b", "c"]


def _draw(rows, seed=0, *, propensity=None, cluster_size=1, weighted=False):
    """A simulated study with its truth. A cluster shares ``a``, its arm and a shock to the outcome."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(rows) // cluster_size
    table = pd.DataFrame({"cluster": cluster, "a": rng.normal(size=rows)[cluster]})
    table["b"], table["c"] = rng.normal(size=(2, rows))
    table["group"] = (rng.random(rows) < 0.4).astype(int)
    table["weight"] = np.exp(0.5 * table.b) * rng.uniform(0.5, 1.5, rows) if weighted else 1.0
    table["e"] = expit(0.7 * table.a) if propensity is None else 1.0 * propensity(table)
    table["p0"], table["p1"] = expit(-1.5 + 0.5 * table.b), expit(1 + 0.5 * table.b - table.group)
    baseline, efficacy = 2 * table.a + table.c, 1 + table.b
    table["m0"], table["m1"] = baseline + table.p0 * efficacy, baseline + table.p1 * efficacy
    table["R"] = (rng.random(rows)[cluster] < table.e).astype(int)
    table["T"] = (rng.random(rows) < np.where(table.R, table.p1, table.p0)).astype(int)
    table["Y"] = baseline + table["T"] * efficacy + rng.normal(size=rows) + rng.normal(size=rows)[cluster]
    return table


@pytest.fixture(scope="session")
def draw():
    return _draw


@pytest.fixture(scope="session")
def study_of():
    def make(table, **settings):
        roles = {"encouragement": "R", "treatment": "T", "outcome": "Y", "covariates": COVARIATES}
        return je.Study(table, **{**roles, "group": "group", **settings})

    return make


@pytest.fixture(scope="session")
def truth_of():
    return lambda table: je.Predictions(
        table.e.to_numpy(), *(table[[f"{x}0", f"{x}1"]].T.values for x in "pm")
    )
