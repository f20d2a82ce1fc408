from functools import partial

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.glm import cross_fit_glm, fit_glm, indicator_steps
from jaxenc.estimation.scores import make_scores

kernel = jax.jit(partial(cross_fit_glm, folds=5))


def fitted(features, target, weights=None):
    weights = np.ones(len(target)) if weights is None else weights
    return fit_glm(features.T, target, weights, indicator_steps(features.T))


def arrays(table, fold):
    columns = (table[name].to_numpy(float) for name in ("R", "T", "Y", "weight"))
    return table[["a", "b", "c", "group"]].to_numpy(), *columns, fold


@pytest.mark.quick
def test_a_strong_signal_gives_the_weighted_maximum_likelihood_fit():
    rng = np.random.default_rng(0)
    features, weights = rng.normal(size=(20_000, 3)) * [1, 5, 0.2], rng.exponential(size=20_000)
    index = features @ [1.0, -0.3, 4.0] - 1
    # The weights change the relation, so an unweighted fit would fail.
    binary = (rng.random(20_000) < expit(index + (weights > 1))).astype(float)
    exact = LogisticRegression(C=np.inf).fit(features, binary, weights).predict_proba(features)[:, 1]
    np.testing.assert_allclose(fitted(features, binary, weights).predict(features.T), exact, atol=2e-3)
    numeric = index + weights + rng.normal(size=20_000)
    exact = LinearRegression().fit(features, numeric, weights).predict(features)
    np.testing.assert_allclose(fitted(features, numeric, weights).predict(features.T), exact, atol=1e-2)


def test_the_penalty_removes_most_of_the_fit_to_noise():
    rng = np.random.default_rng(1)
    features, target = rng.normal(size=(300, 60)), rng.normal(size=300)
    unpenalised = LinearRegression().fit(features, target).predict(features)
    assert fitted(features, target).predict(features.T).std() < unpenalised.std() / 5


def test_sparse_columns_give_the_same_fit():
    rng = np.random.default_rng(3)
    features = np.column_stack([np.eye(40)[rng.integers(40, size=2000)], rng.normal(size=2000)])
    target = (rng.random(2000) < expit(features @ rng.normal(size=41))).astype(float)
    found = fit_glm(sparse.csc_array(features.T), target, np.ones(2000), indicator_steps(features.T))
    np.testing.assert_allclose(found.slopes, fitted(features, target).slopes, atol=1e-8)


def test_separated_classes_give_finite_and_correct_chances():
    features = np.random.default_rng(2).normal(size=(500, 2))
    target = (features[:, 0] > 0).astype(float)
    assert np.mean(np.abs(fitted(features, target).predict(features.T) - target)) < 0.03


@pytest.mark.parametrize("quarters", [(0, 1, 2, 3), (0, 1)])
def test_the_kernel_and_the_host_give_the_same_scores(draw, study_of, quarters):
    table = draw(600 * 4 // len(quarters), weighted=True)
    crossfit = CrossFit(study_of(table, weights="weight"), nuisance="glm")
    rows, expected = crossfit.split(quarters)
    given = arrays(table.iloc[rows], crossfit.fold[rows])
    found = make_scores(*given[1:4], kernel(*given))
    np.testing.assert_allclose(found.value, expected.value, atol=5e-3, rtol=2e-3)
    np.testing.assert_allclose(found.takeup, expected.takeup, atol=1e-3, rtol=2e-3)


def test_one_sided_non_compliance_is_exact_and_zero_weights_are_absent(draw):
    table = draw(600).assign(T=lambda t: t["T"] * t.R, weight=np.arange(600) % 7 > 0)
    fold = np.arange(600) % 5
    found = kernel(*arrays(table, fold))
    assert (np.asarray(found.takeup[0]) == 0).all()
    spoiled = kernel(*arrays(table.assign(Y=table.Y.where(table.weight, 1e9)), fold))
    np.testing.assert_array_equal(spoiled.outcome, found.outcome)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_kernel_lowers_for_accelerators(draw, platform):
    exported = jax.export.export(kernel, platforms=[platform])(*arrays(draw(50), np.arange(50) % 5))
    assert "callback" not in exported.mlir_module()
