"""Sweeps of denoised policies, and of studies with weights, clusters and categories."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.datasets.catalogue import SIMULATORS, simulated_study
from jaxenc.datasets.ingredients import level_effects, records
from jaxenc.datasets.mechanism import PotentialResponse, two_groups
from jaxenc.sweeps.config import read_config
from jaxenc.sweeps.grid import Grid
from jaxenc.sweeps.truth import GainCurve, fixed_draw

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
PEOPLE = 20_000
SHOPS = two_groups(
    "shops",
    3,
    records(3, levels=25),
    lambda x, group: PotentialResponse(
        0.5, 0.1, 0.6 * jax.nn.sigmoid(x[0]), 0.0, 1 + level_effects(x[2], 25, 0)
    ),
    categories={"x3": 25},
)


@pytest.mark.long
@pytest.mark.parametrize(
    ("simulator", "method", "policy"),
    [
        (SIMULATORS["households"], "calibrated", "linear"),
        (SHOPS, "two-stage", "linear"),
        pytest.param(SIMULATORS["households"], "certified", "linear", marks=pytest.mark.slow),
        pytest.param(SHOPS, "naive", "mlp", marks=pytest.mark.slow),
        pytest.param(SIMULATORS["nonlinear"], "naive", "auto", marks=pytest.mark.slow),
    ],
)
def test_a_denoised_replicate_is_what_learn_gives(simulator, method, policy, tmp_path):
    config = {"simulators": simulator.name, "rows": 5000, "methods": method, "policies": policy, "seeds": 1}
    config |= {"denoise": True, "population": PEOPLE, "limits": {"budget": 0.3, "takeup_gap": 0.2}}
    (row,) = je.sweep(config, tmp_path, simulators=[SHOPS]).itertuples()
    study, limits = (
        simulated_study(simulator, je.simulate(simulator, 5000)),
        [je.Budget(0.3), je.TakeupParity(0.2)],
    )
    fit = je.learn(study, policy, limits, method=method, nuisance="glm", frontier=False)

    draw = fixed_draw(simulator, PEOPLE)
    people = pd.DataFrame(draw.covariates, columns=simulator.covariates)
    for name in simulator.categories:
        people[name] = [f"{name} {code:02.0f}" for code in people[name]]
    chance, gain = fit.policy.probability(people), np.diff(draw.truth.outcome, axis=0)[0]
    assert row.denoise and row.policy_class == fit.settings["policy"]
    assert row.budget_effective == pytest.approx(fit.limits.effective[0], abs=0.002)
    assert row.encouraged == pytest.approx(np.average(chance, weights=draw.weights), abs=0.004)
    assert row.gain == pytest.approx(np.average(chance * gain, weights=draw.weights), rel=0.02)
    weights = np.ones(PEOPLE) if draw.weights is None else draw.weights
    best = gain > np.quantile(gain, 1 - row.encouraged, weights=weights, method="inverted_cdf")
    own, most = (np.cov(rule, gain, aweights=weights)[0, 1] for rule in (chance, best))
    # The sweep's best rule is blind to the group, and this one is not.
    assert row.skill == pytest.approx(own / most, abs=0.03)


def test_skill_runs_from_a_lottery_to_the_best_rule():
    curve = GainCurve.of(np.array([1.0, 4.0, -1.0]), np.array([2.0, 1.0, 1.0]))
    np.testing.assert_allclose(curve.skill(np.array([0.625, 1.25, 0.0]), 0.5), [0, 1, -1])
    assert np.isnan(curve.skill(1.25, 1.0)) and np.isnan(GainCurve.of(np.ones(9), np.ones(9)).skill(0.3, 0.3))


def test_a_config_without_the_axis_trains_on_raw_scores(finished, small):
    assert "denoise" not in finished[1] and finished[1].skill.dropna().between(-1, 1).all()
    nothing = pd.DataFrame({"cell": [], "seed": []})
    for axis, expected in (({}, [False]), ({"denoise": [True, False]}, [True, False])):
        chunks = Grid(read_config(small | axis), (), None).pending(nothing, 128, 2.0)
        assert [spec.denoise for spec in dict.fromkeys(chunk.spec for chunk in chunks)] == expected


def test_the_users_own_simulator_may_have_a_noisy_designs_name(small):
    mine = dataclasses.replace(SIMULATORS["minority"], name="rare")
    assert Grid(read_config(small | {"simulators": "rare"}), [mine], None).simulators == {"rare": mine}
