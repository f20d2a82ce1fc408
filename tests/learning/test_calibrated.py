import numpy as np
import pytest

import jaxenc as je
from experiments.paper.harder import SIMULATORS
from jaxenc.estimation.moments import Sample
from jaxenc.learning.methods.calibrated import optimism

ROWS = 400
QUARTER = np.arange(ROWS) % 4


def pilots(seed, unit=1.0):
    """Four rules fitted by least squares to pure noise, and the optimism of their constraint."""
    random = np.random.default_rng(seed)
    features, (gain, lift) = random.normal(size=(ROWS, 30)), random.normal(size=(2, ROWS))
    score, held_out_shift, seen, unseen = 2 * gain - lift, np.zeros(ROWS), [], []
    for quarter in range(4):
        held = quarter == QUARTER
        rule = features @ np.linalg.lstsq(features[~held], score[~held])[0] > 0
        held_out_shift += np.where(held, 1, -1 / 3) * rule
        seen.append((lift * rule)[~held].mean())
        unseen.append((lift * rule)[held].mean())
    problem = je.Problem(features, 2 * gain * unit, lift[None], np.zeros(1), contrast=np.eye(1))
    whole, overfitting = optimism(problem, Sample(np.ones(ROWS)), np.array([unit]), held_out_shift)
    return float(whole[0]), float(overfitting[0]), np.mean(unseen) - np.mean(seen), -np.mean(seen)


def test_optimism_is_held_out_less_training_in_any_units():
    whole, overfitting, by_hand, _ = pilots(0)
    assert whole == pytest.approx(by_hand, rel=1e-4)
    for unit in (1e-20, 1e20):
        assert pilots(0, unit)[:2] == pytest.approx((whole, overfitting), rel=1e-4)


def test_the_regression_keeps_the_mean_of_the_optimism_and_halves_its_noise():
    runs = 400
    whole, overfitting, _, true = np.transpose([pilots(seed) for seed in range(runs)])
    # The lift has mean zero for new people, so the true optimism is minus its training value.
    assert abs((overfitting - true).mean()) < 3 * (overfitting - true).std() / np.sqrt(runs) < true.mean() / 3
    # The score explains a fifth of the lift's variance.
    assert overfitting.var() < whole.var() / 2


@pytest.mark.slow
def test_a_policy_that_overfits_still_keeps_its_limits(tmp_path):
    limits, runs = {"budget": 0.3, "takeup_gap": 0.12}, 800
    config = {
        "simulators": "100-covariates",
        "rows": 4000,
        "seeds": runs,
        "nuisance": "truth",
        "limits": limits,
    }
    results = je.sweep(config | {"first_seed": 2000}, tmp_path, simulators=SIMULATORS)
    assert (results.status == "ok").all()
    assert results.broke.mean() <= 0.075 + 2 * np.sqrt(0.075 * 0.925 / runs)
