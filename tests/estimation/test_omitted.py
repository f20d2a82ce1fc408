"""The sensitivity of a gain to an unrecorded confounder."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxenc as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"encouragement": "offer", "outcome": "y"}


def confounded(rows=40_000, slope=0.8):
    """Simulated. Encouragement does nothing, but follows x and the unrecorded u, as the outcome does."""
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=rows), rng.choice([-1.0, 1.0], rows)
    chance = expit(slope * x + 0.5 * u)
    offer = (rng.random(rows) < chance) * 1
    return pd.DataFrame(
        {"x": x, "u": u, "offer": offer, "chance": chance, "y": x + u + rng.normal(size=rows)}
    )


def test_the_bound_is_the_closed_form_and_holds_the_true_bias():
    table = confounded()
    found = je.evaluate(je.Study(table, **ROLES, covariates=["x"]), "everyone", nuisance="glm")
    by_u = expit(0.8 * table["x"].to_numpy()[:, None] + [-0.5, 0.5])
    short, offer = by_u.mean(axis=1), table["offer"]
    mean_u = np.where(offer, np.diff(by_u)[:, 0] / short, -np.diff(by_u)[:, 0] / (1 - short)) / 2
    residual, weights = np.mean(2 - mean_u**2), np.mean(1 / (short * (1 - short)))
    strength = found.sensitivity
    assert strength.bias_scale == pytest.approx(np.sqrt(residual * weights), rel=4 / np.sqrt(len(table)))
    of_outcome, of_weights = 1 - 1 / residual, 1 - weights / np.mean(1 / (by_u * (1 - by_u)))
    bound = strength.bias_scale * np.sqrt(of_outcome * of_weights / (1 - of_weights))
    assert 0 < found.gain.low < bound
    value = strength.robustness_value
    assert strength.bias_scale * value / np.sqrt(1 - value) == pytest.approx(found.gain.estimate)
    assert 0 < strength.interval_value < value and strength.benchmark == "x"
    assert found.to_dict()["sensitivity"]["robustness_value"] == value


def test_it_is_left_out_where_encouragement_was_or_looks_random():
    stated = je.Study(confounded(3000), **ROLES, covariates=["x", "u"], propensity="chance")
    unrelated = je.Study(confounded(3000, slope=0), **ROLES, covariates=["x"])
    assert all(
        je.evaluate(one, "everyone", nuisance="glm").sensitivity is None for one in (stated, unrelated)
    )
