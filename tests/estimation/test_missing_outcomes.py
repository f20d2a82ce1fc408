"""Rows whose outcome is blank still count. All data are simulated."""

import numpy as np
import pytest
from scipy.special import expit

import jaxenc as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")


def blanked(table, chance):
    return table.assign(Y=table.Y.where(np.random.default_rng(5).random(len(table)) < chance))


@pytest.fixture(scope="module")
def table(draw):
    """Those who gain most answer most, so the complete cases overstate the gain."""
    whole = draw(12_000, 3, propensity=lambda table: 0.5 + 0 * table.a)
    return blanked(whole, expit(0.3 + 1.2 * whole.b))


@pytest.mark.quick
def test_the_gain_is_everyones_and_not_that_of_those_who_answered(table, study_of):
    true, answered = table.m1 - table.m0, table.Y.notna()
    everyone = je.evaluate(study_of(table), "everyone", nuisance="glm")
    complete = je.evaluate(study_of(table, complete_cases=True), "everyone", nuisance="glm")
    assert abs(everyone.gain.estimate - true.mean()) < 3 * everyone.gain.se
    assert abs(complete.gain.estimate - true[answered].mean()) < 3 * complete.gain.se
    assert true[answered].mean() - true.mean() > 4 * everyone.gain.se
    blanks = int((~answered).sum())
    assert (everyone.rows, everyone.rows_dropped, everyone.rows_without_outcome) == (12_000, 0, blanks)
    assert (complete.rows, complete.rows_dropped, complete.rows_without_outcome) == (
        12_000 - blanks,
        blanks,
        0,
    )
    assert any("missing at random" in text for text in everyone.assumptions)
    assert everyone.lee_bounds is None


def test_the_score_is_a_plain_doubly_robust_one_whatever_the_outcome_model(draw, study_of):
    """With response that depends on one category, its chance is known by counting."""
    whole = draw(20_000, 4, propensity=lambda table: 0.5 + 0 * table.a)
    table = blanked(whole.assign(Y=whole.Y + 5 * whole.group * whole.R), np.where(whole.group, 0.3, 0.9))
    wrong = je.Predictions(table.e, np.full((2, len(table)), 0.5), np.zeros((2, len(table))))
    gain = je.evaluate(study_of(table), "everyone", nuisance=wrong).gain
    chance = table.Y.notna().groupby([table.group, table.R]).transform("mean")
    by_hand = (2 * table.R - 1) / 0.5 * table.Y.fillna(0) / chance
    assert gain.se == pytest.approx(by_hand.sem(), rel=0.05)
    assert abs(gain.estimate - by_hand.mean()) < by_hand.sem()


def test_takeup_is_measured_on_every_row(table, study_of):
    whole = study_of(table.assign(Y=table.Y.fillna(0)))
    found, expected = (je.evaluate(one, 0.4, nuisance="glm").takeup for one in (study_of(table), whole))
    assert vars(found) == pytest.approx(vars(expected))


def test_lees_bounds_equal_trimmed_means_and_hold_the_truth(draw, study_of):
    """Encouragement keeps people with low outcomes in the study, which no covariate shows."""
    whole = draw(12_000, 6, propensity=lambda table: 0.5 + 0 * table.a)
    hidden = np.random.default_rng(0).normal(size=len(whole))
    table = whole.assign(Y=(hidden + 0.5 * whole.R).where((hidden > -0.6) | (whole.R == 1)))
    result = je.evaluate(study_of(table, propensity=0.5), "everyone", nuisance="glm")
    without, ordered = table.Y[table.R == 0], np.sort(table.Y[table.R == 1])
    kept = round(without.notna().mean() * len(ordered))
    bounds = result.lee_bounds
    by_hand = np.array([ordered[:kept].mean(), ordered[-kept:].mean()]) - without.mean()
    np.testing.assert_allclose([bounds.least, bounds.most], by_hand, atol=1e-3)
    assert bounds.low < 0.5 < bounds.high and result.gain.high < 0.2
    assert "Lee's bounds" in result.findings[1]
    assert result.to_dict()["lee_bounds"]["most"] == bounds.most


def test_people_who_never_have_an_outcome_get_no_interval(draw, study_of):
    whole = draw(6000, 7, propensity=lambda table: 0.5 + 0 * table.a)
    study = study_of(whole.assign(Y=whole.Y.where(whole.b < 0.8)))
    everyone = je.evaluate(study, "everyone", nuisance="glm")
    assert np.isnan(everyone.gain.low) and everyone.takeup_gain.se > 0
    assert any("not identified" in text and "'b'" in text for text in everyone.warnings)
    others = je.evaluate(study, whole.b < 0.5, nuisance="glm").gain
    assert abs(others.estimate - ((whole.m1 - whole.m0) * (whole.b < 0.5)).mean()) < 3 * others.se


def test_arrays_for_the_complete_cases_are_still_taken(table, study_of, truth_of):
    study, answered = study_of(table), table.dropna()
    policy = (answered.b > 0).to_numpy()
    expected = je.evaluate(study_of(answered), policy, nuisance=truth_of(answered))
    for chances in (policy, (table.b > 0).to_numpy()):
        result = je.evaluate(study, chances, nuisance=truth_of(answered))
        assert vars(result.gain) == pytest.approx(vars(expected.gain))
        assert result.rows == len(answered) and any("complete cases" in text for text in result.warnings)
    value = je.policy_value(je.scores(study, nuisance=truth_of(table)), policy)
    assert float(value) == pytest.approx(expected.value.estimate, rel=1e-4)
