"""Intervals where an arm has few events or a skewed outcome. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import jaxenc as je
from experiments import awkward

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")


def counts(without, controls, with_, encouraged, size=1.0):
    """The effect of encouraging everyone, in a trial with so many events in each arm and no covariate."""
    arm = np.repeat([0, 1], [controls, encouraged])
    event = np.r_[np.arange(controls) < without, np.arange(encouraged) < with_] * 1
    table = pd.DataFrame({"r": arm, "t": event, "y": event * size, "x": np.arange(len(arm)) % 7})
    study = je.Study(table, encouragement="r", treatment="t", outcome="y", covariates=["x"])
    rates = np.outer([without / controls, with_ / encouraged], np.ones(len(arm)))
    return je.evaluate(study, "everyone", nuisance=je.Predictions(arm.mean(), rates, rates * size))


@pytest.mark.quick
@pytest.mark.parametrize(
    "table", [(0, 150, 14, 2850), (1, 200, 3, 1800), (2, 500, 9, 500), (300, 900, 420, 900)]
)
def test_a_difference_of_shares_gets_newcombes_interval(table):
    arms = [binomtest(*table[:2]), binomtest(*table[2:])]
    reach = np.array([np.abs(np.subtract(one.proportion_ci(method="wilson"), one.statistic)) for one in arms])
    below, above = np.hypot(reach[1], reach[0, ::-1])
    result = counts(*table)
    for figure in (result.gain, result.takeup_gain):
        assert figure.estimate == pytest.approx(arms[1].statistic - arms[0].statistic)
        # The short side keeps the usual reach, so it may be longer than Newcombe's.
        assert figure.estimate - figure.low >= 0.97 * below and figure.high - figure.estimate >= 0.97 * above
        assert figure.high - figure.low <= 1.25 * (below + above)


def test_a_few_amounts_cannot_show_how_large_amounts_run():
    result = counts(1, 500, 2, 500, size=80.0)
    assert np.isnan(result.gain.low) and result.takeup_gain.se > 0
    assert any("no interval" in text.lower() for text in result.warnings)


@pytest.mark.long
@pytest.mark.parametrize("condition", ["few events", "95/5 split", "heavy tails"])
def test_intervals_cover_on_awkward_studies(condition):
    runs = 100
    found = pd.DataFrame([awkward.evaluation(condition, seed) for seed in range(runs)]).astype(float)
    assert found.notna().all(axis=None)
    assert (found.mean() >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)).all()


@pytest.mark.long
def test_a_small_arm_with_no_event_does_not_make_an_effect():
    """The usual interval misses in nearly half of these runs, in which the controls have no event."""
    rng, runs = np.random.default_rng(0), 80
    gains = [counts(rng.binomial(200, 0.004), 200, rng.binomial(4800, 0.004), 4800).gain for _ in range(runs)]
    assert np.mean([gain.excludes_zero for gain in gains]) <= 0.05 + 3 * np.sqrt(0.95 * 0.05 / runs)


def test_no_share_leaves_its_range(draw, study_of):
    table = draw(600, 2, propensity=lambda table: 0.1 + 0 * table.a)
    table = table.assign(T=table.R * (table.c > -2.5), Y=(table.Y > -6) * 1)
    result = je.evaluate(study_of(table), table.c > -2, estimator="inverse-propensity", nuisance="glm")
    shares = result.group_table().filter(regex="^(value|takeup|encouraged)(_low|_high)?$")
    assert shares.min(axis=None) >= 0 and shares.max(axis=None) == 1
