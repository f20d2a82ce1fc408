"""Boosted trees looked up in tables, against scikit-learn's own predictions."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import jaxenc as je
from jaxenc.estimation import learners
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.forests import LEAVES, Forest

pytestmark = pytest.mark.quick


def columns(rows):
    """Numbers, a yes or no, and neighbouring float32 values, between which a threshold cannot be stored."""
    random = np.random.default_rng(rows)
    neighbours = 1 + np.finfo(np.float32).eps * random.integers(0, 4, rows)
    return np.vstack([random.normal(size=(2, rows)), random.random(rows) < 0.3, neighbours], dtype=np.float32)


@pytest.mark.parametrize("two_valued", [False, True])
@pytest.mark.parametrize("rows", [30, 90, 3000], ids=["no-split", "few-leaves", "full-trees"])
def test_tables_give_what_the_trees_give(rows, two_valued):
    x, new = columns(rows), columns(20_000)
    y = x[0] * x[1] + x[2] + np.round((x[3] - 1) / np.finfo(np.float32).eps) % 2
    kind = HistGradientBoostingClassifier if two_valued else HistGradientBoostingRegressor
    model = kind(max_iter=15, max_leaf_nodes=LEAVES).fit(x.T, y > 0.5 if two_valued else y)
    total = Forest.of(model).predict(new)
    expected = model.predict_proba(new.T)[:, 1] if two_valued else model.predict(new.T)
    np.testing.assert_allclose(expit(total) if two_valued else total, expected, atol=1e-12)
    assert (np.ptp(total) > 0) == (rows > 30)


def test_trees_that_cannot_be_read_are_walked_instead(monkeypatch):
    roles = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "covariates": "x*"}
    study, read = je.Study(je.simulate("nonlinear", 600), **roles, propensity=0.5), Forest.of
    by_table = CrossFit(study, nuisance="boosted", folds=2).predictions
    monkeypatch.setattr(learners.Forest, "of", lambda _: read(object()))
    for walked, own in zip(CrossFit(study, nuisance="boosted", folds=2).predictions, by_table, strict=True):
        np.testing.assert_allclose(walked, own, atol=1e-12)
