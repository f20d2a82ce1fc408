import numpy as np
import pytest
from scipy.optimize import linprog

import jaxenc as je
from jaxenc.datasets.catalogue import SIMULATORS
from jaxenc.sweeps.truth import draw_population, fixed_draw


def test_the_best_blind_rule_matches_highs():
    people, simulator = 3000, SIMULATORS["minority"]
    draw = fixed_draw(simulator, people)
    chance = draw.group_probability.astype(float)
    share = chance / chance.sum(axis=1, keepdims=True)
    gain = (chance * np.diff(draw.outcome_by_group, axis=1)[:, 0]).sum(axis=0) / people
    base = np.diff((share * draw.takeup_by_group[:, 0]).sum(axis=1))[0]
    gap = np.diff(share * np.diff(draw.takeup_by_group, axis=1)[:, 0], axis=0)[0]
    rows, bounds = [np.full(people, 1 / people), gap, -gap], [0.3, 0.1 - base, 0.1 + base]
    highs = linprog(-gain, A_ub=rows, b_ub=bounds, bounds=(0, 1))
    best = draw_population(simulator, people, sees_group=False).best({"budget": 0.3, "takeup_gap": 0.1})
    assert best.value == pytest.approx(-highs.fun, abs=1e-6)
    prices = -highs.ineqlin.marginals
    np.testing.assert_allclose(best.multipliers, [prices[0], prices[1:].sum()], atol=1e-3)
    seeing = draw_population(simulator, people, sees_group=True).best({"budget": 0.3, "takeup_gap": 0.1})
    assert seeing.value > best.value + 0.01


@pytest.mark.parametrize("sees_group", [False, True])
def test_a_rule_measures_as_it_does_on_other_people(sees_group):
    population = draw_population(SIMULATORS["snap"], 100_000, sees_group)
    measured = population.quantities((population.lift * (population.features[0] > 0)).mean(axis=1)[None])
    table = je.simulate("snap", 100_000, seed=1)
    encourage = table.access > 0
    takeup = table.true_takeup_1.where(encourage, table.true_takeup_0)
    gain = (table.true_outcome_1 - table.true_outcome_0) * encourage
    expected = {"gain": gain.mean(), "encouraged": encourage.mean(), "takeup": takeup.mean()}
    for name, values in {"takeup": takeup, "encouragement": encourage, "gain": gain}.items():
        expected[f"{name}_gap"] = np.ptp(values.groupby(table.group).mean().to_numpy())
    # About three standard errors of a difference between two such draws.
    assert {name: value[0] for name, value in measured.items()} == pytest.approx(expected, abs=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "nonlinear", "interaction", "minority", "snap"])
@pytest.mark.parametrize("budget", [0.3, 1.0])
def test_the_gap_limit_binds_and_can_be_met(name, budget):
    population = draw_population(SIMULATORS[name], 50_000, sees_group=False)
    loose, tight = (population.best({"budget": budget, "takeup_gap": gap}) for gap in (0.15, 0.1))
    assert tight.feasible
    assert loose.multipliers[1] > 0.1
