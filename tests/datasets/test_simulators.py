import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxenc as je
from jaxenc.datasets.catalogue import SIMULATORS
from jaxenc.datasets.models import MODELS
from jaxenc.datasets.noisy import HELD_OUT, TUNING
from jaxenc.datasets.simulator import checked_draw, data_key

ROWS = 100_000


def z_scores(residual, instruments):
    products = residual[:, None] * instruments
    return products.mean(axis=0) / (products.std(axis=0) / np.sqrt(len(residual)))


@pytest.mark.long
@pytest.mark.parametrize("simulator", MODELS, ids=lambda simulator: simulator.name)
def test_what_is_observed_averages_to_the_stated_truth(simulator):
    draw = checked_draw(simulator, data_key(0), ROWS)
    arm, row = draw.encouraged.astype(int), np.arange(ROWS)
    covariates = np.column_stack([np.ones(ROWS), draw.covariates])
    before = np.column_stack([covariates, draw.group])
    after = np.column_stack([before, before * arm[:, None]])
    z = np.concatenate(
        [
            z_scores(draw.group - draw.group_probability[1], covariates),
            z_scores(draw.encouraged - draw.truth.propensity, before),
            z_scores(draw.treated - draw.truth.takeup[arm, row], after),
            z_scores(draw.outcome - draw.truth.outcome[arm, row], after),
        ]
    )
    assert np.abs(z).max() < 4.2
    np.testing.assert_allclose(
        np.diff(draw.truth.outcome, axis=0),
        np.diff(draw.truth.takeup, axis=0) * draw.efficacy[None],
        atol=1e-5,
    )
    np.testing.assert_array_equal(draw.takeup_by_group[draw.group, :, row].T, draw.truth.takeup)


@pytest.mark.long
@pytest.mark.parametrize("simulator", [*TUNING, *HELD_OUT], ids=lambda simulator: simulator.name)
def test_a_noisy_design_has_its_stated_truth_and_the_noise_of_a_real_study(simulator):
    draw = checked_draw(simulator, data_key(0), ROWS)
    arm, row = draw.encouraged.astype(int), np.arange(ROWS)
    weights = np.ones(ROWS) if draw.weights is None else draw.weights / draw.weights.mean()
    unit, chance = row if draw.cluster is None else draw.cluster, draw.truth.propensity

    def error(values):
        return np.sqrt((np.bincount(unit, values - values.mean()) ** 2).sum()) / ROWS

    gain = np.diff(draw.truth.outcome, axis=0)[0]
    noise = draw.outcome - draw.truth.outcome[arm, row]
    residuals = noise, draw.treated - draw.truth.takeup[arm, row], arm - chance
    for residual in residuals[:2]:
        for instrument in (1, arm, arm * gain, draw.group, arm * draw.covariates[:, 0]):
            assert abs((residual * instrument).mean()) < 4.2 * error(residual * instrument)
    assert abs(residuals[2].mean()) < 4.2 * error(residuals[2])
    average = np.average(gain, weights=weights)
    score = gain + residuals[2] / (chance * (1 - chance)) * noise
    assert 4 < average / (error(weights * (score - average)) * np.sqrt(ROWS / 9000)) < 10


def test_a_table_has_its_simulators_categories_weights_and_clusters():
    districts, villages = je.simulate("districts", 20_000), je.simulate("villages", 2000)
    assert districts.x9.nunique() == 300 and "weights" not in districts
    assert (villages.groupby("cluster").encouraged.nunique() == 1).all() and villages.weights.std() > 0.5
    with pytest.raises(je.DataError, match="in x9; every value must be a whole number from 0 to 9"):
        je.simulate(dataclasses.replace(SIMULATORS["districts"], categories={"x9": 10}), 50)


def test_the_designs_are_as_described():
    minority, snap, stylised = (je.simulate(name, ROWS) for name in ("minority", "snap", "stylised"))
    assert minority.group.mean() == pytest.approx(0.15, abs=0.004)
    assert snap.group.mean() == pytest.approx(0.2, abs=0.004)
    assert (snap.outcome == 0).mean() > 0.3
    assert snap.outcome.kurt() > 10
    responsiveness = (stylised.true_takeup_1 - stylised.true_takeup_0).groupby(stylised.group).mean()
    closed_form = 0.5 * norm.cdf(0.18 * np.array([2, -2]) / np.sqrt(1 + 0.18**2 + 0.9**2))
    np.testing.assert_allclose(responsiveness, closed_form, atol=0.002)


@pytest.mark.quick
def test_a_seed_means_the_same_rows_at_any_precision():
    table = je.simulate("snap", 200, seed=3)
    with jax.enable_x64(True):
        pd.testing.assert_frame_equal(je.simulate("snap", 200, seed=3), table)
    assert not table.equals(je.simulate("snap", 200, seed=4))


@pytest.mark.long
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda draw: draw._replace(covariates=draw.covariates.T), r"covariates with shape \(4, 50\)"),
        (lambda draw: draw._replace(group=draw.group + 1), "drew 2 in group"),
        (lambda draw: draw._replace(outcome=draw.outcome / 0), "in outcome; every value must be finite"),
        (lambda draw: draw._replace(group_probability=draw.group_probability / 2), "sum to 1"),
        (lambda draw: draw._replace(takeup_by_group=None), "together"),
        (tuple, "must return a jaxenc.Draw"),
    ],
)
def test_a_faulty_simulator_is_refused(spoil, message):
    sound = SIMULATORS["no-gap"]
    with pytest.raises(je.DataError, match=message):
        je.simulate(dataclasses.replace(sound, draw=lambda key, rows: spoil(sound.draw(key, rows))), 50)


def test_a_misspelt_simulator_names_the_nearest():
    with pytest.raises(je.DataError, match="Did you mean 'stylised'"):
        je.simulate("stylized", 10)
