import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxenc as je

ARMS = ["none", "letter", "text", "visit"]


def draw(rows, seed=0, confounded=False, phones=False):
    """A simulated study of four arms. ``takeup_ARM`` and ``value_ARM`` hold each row's truth."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    behind, phone = rng.random(rows) < expit(-2 * z), rng.random(rows) < (expit(1 + x) if phones else 1)
    odds = np.exp(np.c_[[0, 0.6, -0.6, 0.3]] * x * confounded)
    odds[2] *= phone
    chances = odds / odds.sum(axis=0)
    arm, row = (rng.random(rows) > chances.cumsum(axis=0)).sum(axis=0), np.arange(rows)
    cheap = 0.5 - 0.3 * behind
    takeup = 0.2 + np.stack([0 * x, cheap * expit(3 * x), cheap * expit(-3 * x), 0.5 + 0 * x])
    treated = rng.random(rows) < takeup[arm, row]
    table = {"offer": np.array(ARMS)[arm], "took": treated * 1, "y": x + 2 * treated + rng.normal(size=rows)}
    table |= {"x": x, "z": z, "side": np.where(behind, "b", "a"), "sex": rng.choice(["f", "m"], rows)}
    table |= {"phone": phone * 1, "travel": np.exp(0.9 - 0.2 * z), "id": row}
    for name, lines in {"takeup": takeup, "value": x + 2 * takeup, "chance": chances}.items():
        table |= {f"{name}_{label}": line for label, line in zip(ARMS, lines, strict=True)}
    return pd.DataFrame(table)


def study_of(table, **settings):
    roles = {"encouragement": "offer", "control": "none", "treatment": "took", "outcome": "y"}
    return je.Study(table, **roles | {"group": "side", "covariates": ["x", "z"]} | settings)


def truth(people, chances, name):
    """Each person's true take-up or value under a DataFrame of chances by arm."""
    return sum(chances[arm] * people[f"{name}_{arm}"] for arm in chances)


@pytest.fixture(scope="session")
def people():
    return draw(100_000, seed=99, phones=True)
