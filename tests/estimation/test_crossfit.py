import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxenc as je
from jaxenc.estimation.covariates import covariates
from jaxenc.estimation.crossfit import CrossFit


def test_folds_and_quarters_keep_clusters_whole(draw, study_of):
    table = draw(900, cluster_size=3)
    crossfit = CrossFit(study_of(table, cluster="cluster"))
    for labels, count in ((crossfit.fold, 5), (crossfit.quarter, 4)):
        assert (np.ptp(labels.reshape(-1, 3), axis=1) == 0).all()
        assert (np.bincount(labels) == 900 // count).all()


def test_a_split_never_reads_the_outcomes_outside_it(draw, study_of):
    table = draw(800)
    first = CrossFit(study_of(table), nuisance="glm")
    rows, expected = first.split((0, 2, 3), without=1)
    assert set(first.fold[rows]) == {0, 2, 3, 4} and set(first.quarter[rows]) == {0, 2, 3}
    table.loc[~table.index.isin(rows), "Y"] += 100
    second = CrossFit(study_of(table), nuisance="glm")
    second.split((0, 2, 3), without=4)  # leaves a shared fit behind
    np.testing.assert_array_equal(second.split((0, 2, 3), without=1)[1].value, expected.value)


def test_an_estimator_is_cross_fitted_as_a_plain_loop_would_do_it(draw, study_of):
    table = draw(600, weighted=True)
    pipeline = make_pipeline(StandardScaler(), LinearRegression())
    crossfit = CrossFit(study_of(table, weights="weight"), nuisance=je.Nuisance(outcome=pipeline))
    features = table[["a", "b", "c", "group"]]
    for fold in range(5):
        held_out = crossfit.fold == fold
        train = ~held_out & (table.R == 1)
        model = LinearRegression().fit(features[train], table.Y[train], table.weight[train])
        expected = model.predict(features[held_out])
        np.testing.assert_allclose(crossfit.predictions.outcome[1, held_out], expected, atol=1e-4)


def test_what_an_estimator_cannot_do_is_reported(draw, study_of):
    study = study_of(draw(400, weighted=True), weights="weight")
    assert any("is a classifier" in text for text in CrossFit(study, nuisance=LogisticRegression()).warnings)
    assert any("unweighted" in text for text in CrossFit(study, nuisance=KNeighborsRegressor(40)).warnings)


def test_auto_takes_trees_for_the_nuisance_that_needs_them(draw, study_of):
    table = draw(4000, propensity=lambda t: 0.2 + 0.6 * (t.a.abs() > 0.7))
    crossfit = CrossFit(study_of(table))
    learners = crossfit.settings()["learners"]
    assert learners["propensity"].startswith("boosted") and learners["take-up with encouragement"] == "glm"
    assert np.abs(crossfit.predictions.propensity - table.e).mean() < 0.06
    assert any("better than the GLM" in text for text in CrossFit(study_of(table), nuisance="glm").warnings)


def test_the_outcome_can_be_modelled_through_takeup(draw, study_of):
    table = draw(6000)
    nuisance = je.Nuisance(propensity="glm", takeup="glm", outcome="glm", outcome_model="through-takeup")
    outcome = CrossFit(study_of(table), nuisance=nuisance).predictions.outcome
    assert np.abs(outcome - table[["m0", "m1"]].T.to_numpy()).mean() < 0.1


def test_any_target_is_predicted_out_of_fold_from_the_rows_allowed(draw, study_of):
    table = draw(1500)
    crossfit, train = CrossFit(study_of(table), nuisance="glm"), table.R.to_numpy() == 1
    target = np.where(train, table.b, np.nan)
    assert np.abs(crossfit.predict(target, train=train) - table.b).mean() < 0.01
    moved = table.Y + 50 * (crossfit.fold == 2)
    np.testing.assert_array_equal(*(crossfit.predict(y)[crossfit.fold == 2] for y in (table.Y, moved)))


def test_strata_give_their_weighted_shares(draw, study_of):
    table = draw(3000, propensity=lambda t: 0.2 + 0.2 * (t.index % 4), weighted=True).assign(
        site=lambda t: t.index % 4
    )
    crossfit = CrossFit(study_of(table, strata=["site"], weights="weight"), nuisance="glm")
    sums = table.assign(hit=table.R * table.weight).groupby("site")[["hit", "weight"]].transform("sum")
    np.testing.assert_allclose(crossfit.predictions.propensity, sums.hit / sums.weight)


def test_matched_pairs_have_a_propensity_of_one_half(draw, study_of):
    table = draw(800, propensity=lambda t: t.index % 2).assign(pair=np.arange(800) // 2)
    crossfit = CrossFit(study_of(table, strata=["pair"]), nuisance="glm")
    assert (crossfit.predictions.propensity == 0.5).all() and not crossfit.warnings


def test_covariates_join_the_strata_when_they_matter(draw, study_of):
    table = draw(4000, propensity=lambda t: expit(t.a + t.index % 3 - 1)).assign(site=lambda t: t.index % 3)
    propensity = CrossFit(study_of(table, strata=["site"]), nuisance="glm").predictions.propensity
    assert np.abs(propensity - table.e).mean() < 0.025


def test_surplus_levels_are_merged_with_a_warning(draw, study_of, monkeypatch):
    monkeypatch.setattr("jaxenc.estimation.covariates.MOST_LEVELS", 3)
    site = np.repeat(list("uvwxyz"), [20, 200, 30, 150, 190, 10])
    study = study_of(draw(600).assign(site=site), covariates=["a", "site"])
    assert sorted(covariates(study).sum(axis=0).round()) == [0, 0, 150, 190, 200]
    assert any("the other 3 alike" in text for text in CrossFit(study, nuisance="glm").warnings)


def test_a_few_large_clusters_are_not_memorised(draw, study_of):
    table = draw(6000, propensity=lambda t: 0.5, cluster_size=200)
    traits = np.random.default_rng(1).normal(size=(8, 30))[:, table.cluster]
    table = table.assign(**{f"trait{i}": trait for i, trait in enumerate(traits)})
    crossfit = CrossFit(study_of(table, cluster="cluster", covariates=["a", "trait*"]))
    assert np.abs(crossfit.predictions.propensity - 0.5).mean() < 0.15 and not crossfit.without_overlap.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nuisance": "bosted"}, "Did you mean 'boosted'"),
        ({"nuisance": LinearRegression}, "Pass an instance"),
        ({"nuisance": 3}, "no fit and predict"),
        ({"nuisance": je.Predictions(0.5, np.zeros((100, 2)), np.zeros((2, 100)))}, r"takeup has the shape"),
        ({"nuisance": je.Predictions(1.5, np.zeros((2, 100)), np.zeros((2, 100)))}, "holds 1.5"),
        ({"folds": 1}, "folds is 1"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_settings_are_named(draw, study_of, settings, message):
    with pytest.raises(je.DataError, match=message):
        CrossFit(study_of(draw(100)), **settings)
