import numpy as np
import pytest
from scipy.optimize import linprog

import jaxenc as je

ROWS = 600


def rule_inputs(rule, random, tied):
    group = random.random(ROWS) < 0.3
    response = random.random(ROWS) * np.where(group, 0.5, 1.0)
    efficacy = random.normal(0.2, 1, ROWS)
    if tied:
        response, efficacy = np.round(4 * response) / 4, np.round(efficacy)
    sides = np.where(group, -1 / group.mean(), 1 / (1 - group.mean()))
    budget, share, takeup = np.ones(ROWS), sides, response * sides
    lifts, limits = {
        "budget": ([budget], [0.3]),
        "budget that does not bind": ([budget], [0.9]),
        "encouragement parity": ([budget, share, -share], [0.3, 0, 0]),
        "encouragement parity, too few positive scores": ([budget, share, -share], [0.9, 0, 0]),
        "take-up parity": ([takeup, -takeup], [0.02, 0.02]),
        "take-up parity and budget": ([budget, takeup, -takeup], [0.3, 0.01, 0.01]),
    }[rule]
    return response * efficacy, np.array(lifts), np.array(limits, float)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(
    "rule",
    [
        "budget",
        "budget that does not bind",
        "encouragement parity",
        "encouragement parity, too few positive scores",
        "take-up parity",
        "take-up parity and budget",
    ],
)
def test_each_rule_matches_highs(rule, tied, highs):
    random = np.random.default_rng(1)
    for _ in range(5):
        gain, lifts, limits = rule_inputs(rule, random, tied)
        exact = je.exact_rule(gain, lifts, limits)
        assert exact.feasible
        assert exact.value == pytest.approx(-highs(gain, lifts, limits).fun / ROWS, abs=1e-9)
        assert exact.value == pytest.approx((gain * exact.probability).mean(), abs=1e-12)
        assert (lifts @ exact.probability / ROWS <= limits + 1e-9).all()


def test_a_budget_takes_the_top_scores_and_shares_out_the_ties():
    gain = np.repeat([3.0, 1.0, 0.0, -1.0], ROWS // 4)
    for budget, chances in ((0.375, [1, 0.5, 0, 0]), (0.9, [1, 1, 0, 0])):
        exact = je.exact_rule(gain, np.ones((1, ROWS)), [budget])
        np.testing.assert_allclose(exact.probability, np.repeat(chances, ROWS // 4), atol=1e-12)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("penalty", [0.1, 0.5, 20.0])
def test_the_penalised_form_matches_highs(penalty, tied):
    gain, lifts, _ = rule_inputs("take-up parity", np.random.default_rng(2), tied)
    reference = linprog(
        np.r_[-gain / ROWS, penalty],
        np.c_[lifts / ROWS, [-1, -1]],
        [0, 0],
        bounds=[(0, 1)] * ROWS + [(0, None)],
    )
    exact = je.exact_rule(gain, lifts, [0, 0], leeway=np.full(2, 1 / penalty))
    gap = abs(lifts[0] @ exact.probability / ROWS)
    assert exact.value - penalty * gap == pytest.approx(-reference.fun, abs=1e-9)


def test_it_knows_the_edge_of_the_feasible_range():
    gain, lifts, _ = rule_inputs("take-up parity", np.random.default_rng(3), tied=False)
    lowest = np.minimum(lifts[0], 0).mean()
    assert je.exact_rule(gain, lifts, [lowest + 1e-6, np.inf]).feasible
    assert not je.exact_rule(gain, lifts, [lowest - 1e-6, np.inf]).feasible


def test_it_refuses_scores_that_are_not_finite():
    with pytest.raises(je.DataError, match="finite"):
        je.exact_rule(np.full(ROWS, np.nan), np.ones((1, ROWS)), [0.3])
