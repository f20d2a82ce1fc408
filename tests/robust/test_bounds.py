"""Bounds for a given policy, and the robust program, against simulators' truth and an LP solver."""

import json
from dataclasses import astuple
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import jaxenc as je
from experiments.robust.designs import DESIGNS
from jaxenc.robust import learn
from jaxenc.robust.effects import find_shifts, worst_cases
from jaxenc.robust.limits import steering
from jaxenc.robust.models import fit_models

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
PRETRIAL = DESIGNS["pretrial"]
TRUE_TAKEUP = {"takeup_if_not": ("true_takeup_0",) * 2, "takeup_if_encouraged": ("true_takeup_1",) * 2}


def high_fta(table):
    return table["a"] >= 3


def bound(study, policy=high_fta, **assumed):
    policy = policy(study.table).to_numpy(float) if callable(policy) else policy
    return je.bounds(study, policy, uncertainty=je.Uncertainty(**assumed), sensitivity=False)


def width(span):
    return span.identified_high - span.identified_low


@pytest.fixture(scope="module")
def study():
    return PRETRIAL.sample(0)


@pytest.fixture(scope="module")
def large():
    return PRETRIAL.sample(1, 30_000)


def test_ordinary_estimates_are_refused_on_a_fixed_rule(study):
    for refused in (lambda: je.evaluate(study, "everyone"), lambda: je.learn(study)):
        with pytest.raises(je.DataError, match=r"no overlap.*scorecard"):
            refused()


@pytest.mark.quick
def test_the_status_quo_is_its_observed_figures(study):
    result = bound(study, "observed")
    value = study.outcome - 0.2 * study.treated
    assert result.value.identified_low == pytest.approx(value.mean()) == result.value.identified_high
    assert result.value.high - value.mean() == pytest.approx(1.96 * value.std() / 4000**0.5, rel=0.12)
    assert astuple(result.value_change) == (0, 0, 0, 0)
    assert result.rows_without_overlap == 4000
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.long
def test_bounds_widen_with_the_constant_and_with_gamma(study):
    for results in (
        [bound(study, lipschitz=constant) for constant in (0.12, 0.2, 0.4, None)],
        [bound(study, gamma=gamma) for gamma in (1, 1.3, 2, 5)],
        [bound(DESIGNS["override"].sample(0), gamma=gamma) for gamma in (1, 1.3, 2)],
    ):
        for narrow, wide in pairwise(result.value for result in results):
            assert (
                wide.identified_low < narrow.identified_low <= narrow.identified_high < wide.identified_high
            )
            assert wide.low < narrow.low < narrow.high < wide.high


def test_each_assumption_narrows_the_bounds_and_they_combine(study):
    parts = [{"lipschitz": 0.3}, {"monotone": True}, {"takeup_if_encouraged": (0.1, 0.7)}]
    alone = [width(bound(study, **{"lipschitz": None} | part).takeup) for part in parts]
    together = width(bound(study, **parts[0], **parts[1], **parts[2]).takeup)
    switched = np.mean(high_fta(study.table) != study.encouraged)
    assert width(bound(study, lipschitz=None).takeup) == pytest.approx(switched)
    assert together < min(alone)
    assert max(alone) < switched


def test_a_set_of_zero_width_and_gamma_of_one_give_the_point_estimate(large):
    truth = PRETRIAL.truth(high_fta)
    known, extrapolated = bound(large, lipschitz=None, **TRUE_TAKEUP), bound(large, extrapolate=True)
    for result in (known, extrapolated):
        assert width(result.value) == width(result.takeup) == 0
        assert result.value.low < truth["value"] < result.value.high < result.value.low + 0.02
    assert any("extrapolated" in text for text in extrapolated.warnings)
    estimates = extrapolated.tables()["extrapolation"].set_index("extrapolation")["value"]
    assert estimates["parametric"] == pytest.approx(extrapolated.value.identified_low, abs=5e-4)
    assert estimates["control variate"] == pytest.approx(truth["value"], abs=0.009)


def test_with_overlap_the_bounds_are_the_ordinary_estimate():
    table = je.simulate("linear", 1500)
    roles = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "group": "group"}
    study = je.Study(table, covariates="x*", treatment_cost=0.1, encouragement_cost=0.05, **roles)
    ordinary = je.evaluate(study, 0.7, nuisance="glm").value
    result = je.bounds(study, 0.7, nuisance="glm", uncertainty=je.Uncertainty(gamma=2), sensitivity=False)
    assert result.value.identified_low == pytest.approx(ordinary.estimate) == result.value.identified_high
    assert result.value.high - result.value.low == pytest.approx(ordinary.high - ordinary.low, rel=0.15)


def test_minimising_mirrors_maximising_in_any_units(study):
    table = study.table.assign(outcome=1e6 * (1 - study.outcome))
    settings = {
        name: study.settings()[name]
        for name in ("encouragement", "treatment", "outcome", "covariates", "group")
    }
    mirror = je.Study(table, minimize=True, treatment_cost=2e5, encouragement_cost=1e4, **settings)
    first, second = (bound(one, gamma=1.5) for one in (study.replace(encouragement_cost=0.01), mirror))
    np.testing.assert_allclose(
        astuple(-second.value_change), 1e6 * np.array(astuple(first.value_change)), rtol=0.02
    )


def test_too_small_a_constant_is_raised_to_the_smallest_that_is_consistent(study):
    result = bound(study, lipschitz=0.001)
    assert result.lipschitz > 0.03
    assert any(f"smallest that is consistent, {result.lipschitz:.4g}" in text for text in result.warnings)
    assert not any("too small" in text for text in bound(study, lipschitz=1.01 * result.lipschitz).warnings)


def test_calibration_finds_the_true_slope_in_the_users_units():
    result = bound(DESIGNS["slope"].sample(0, 60_000), units={"a": 1}, over=["a"])
    assert result.lipschitz == pytest.approx(0.06, abs=0.015)
    assert result.settings["lipschitz_with_sampling_error"] > 0.06


def test_a_treatment_never_taken_without_encouragement_is_bounded_by_the_outcomes_range(study):
    table = study.table.assign(treated=study.treated * study.encouraged)
    one_sided = je.Study(
        table, encouragement="encouraged", treatment="treated", outcome="outcome", covariates=["a", "b"]
    )
    result = bound(one_sided, "everyone", lipschitz=None, takeup_if_encouraged=(1, 1))
    assert width(result.value) == pytest.approx(np.mean(1 - study.encouraged), abs=0.01)
    assert any("range of the outcome" in text for text in result.warnings)


def test_gamma_reaches_the_truth_that_confounding_hides():
    design = DESIGNS["confounded"]
    study, truth = design.sample(0, 20_000), design.truth(lambda table: table["a"] > 0)["value_change"]
    assert bound(study, "everyone", monotone=True).value_change.low > 0 > truth
    result = je.bounds(study, "everyone", uncertainty=je.Uncertainty(monotone=True, gamma=1.5))
    assert result.value_change.low < truth
    assert (
        result.efficacy["low"].mean()
        < -0.1
        < result.efficacy["efficacy"].mean()
        < result.efficacy["high"].mean()
    )


def test_the_improvement_is_lost_where_the_breakdown_says():
    table = DESIGNS["slope"].sample(0, 10_000).table
    table = table.assign(outcome=table["outcome"] + np.random.default_rng(0).normal(0, 1.5, 10_000))
    study = je.Study(
        table, encouragement="encouraged", treatment="treated", outcome="outcome", covariates="a"
    )
    tables = je.bounds(study, "everyone").tables()
    for row in tables["breakdown"].to_dict("records"):
        assert row["survives"] == "up to"
        for factor in (0.97, 1.03):
            change = bound(study, "everyone", **{row["parameter"]: factor * row["largest"]}).value_change
            worst = change.identified_low if row["basis"] == "identified" else change.low
            assert (worst > 0) == (factor < 1)


def test_odds_ratios_recover_a_covariates_strength(large):
    odds = je.bounds(large, "observed").tables()["odds_ratios"].set_index("covariate")
    # A felony, which half have, adds 0.25 to the log odds of treatment.
    assert np.log(odds.at["felony", "median"]) == pytest.approx(0.125, abs=0.04)


@pytest.mark.parametrize(
    ("assumed", "message"),
    [
        ({"gamma": 0.5}, "gamma is 0.5"),
        ({"lipschitz": -1}, "lipschitz is -1"),
        ({"lipschitz": float("nan")}, "lipschitz is nan"),
        ({"lipschitz": 1, "extrapolate": True}, "only one"),
        ({"distance": "euclid"}, "Did you mean 'euclidean'"),
        ({"takeup_if_not": (0.6, 0.2)}, "low end first"),
        ({"takeup_if_not": (0.0, "age")}, "in data row 1"),
        ({"over": ["agee"]}, "Did you mean 'age'"),
        ({"units": {"age": 0}}, "unit of 'age'"),
    ],
)
def test_bad_assumptions_are_named(study, assumed, message):
    with pytest.raises(je.DataError, match=message):
        bound(study, **assumed)


@pytest.mark.parametrize(
    ("assumed", "gap"), [({"monotone": True}, 0.02), ({"lipschitz": None, **TRUE_TAKEUP}, 0.001)]
)
def test_the_exact_rule_equals_the_lp_over_all_rules(study, assumed, gap):
    study = study.replace(features=[*PRETRIAL.covariates, "group"])
    uncertainty, budget = je.Uncertainty(**assumed), 0.3
    models = fit_models(study, uncertainty, confidence=0.95, nuisance="auto", folds=5, seed=0)
    constraints = [je.Budget(budget), je.TakeupParity(gap)]
    shifts = find_shifts(models, uncertainty)
    # The paper's program, written out from the interval of take-up under each arm.
    takeup = [np.where(study.encouraged == arm, 0, shifts.identified.ends) + models.own for arm in (0, 1)]
    efficacy = models.outcome.mean[1] - models.outcome.mean[0] - 0.2
    worst = [efficacy * ends.mean(axis=0) - np.abs(efficacy) * (ends[1] - ends[0]) / 2 for ends in takeup]
    lines, room = [np.full(study.rows, 1 / study.rows)], [budget]
    for group in (0, 1):
        inside, observed = study.group == group, study.treated - models.own
        share = np.where(inside, 1 / inside.sum(), -1 / (~inside).sum())
        arms = [share * (np.where(inside, ends[1], ends[0]) + observed) for ends in takeup]
        lines.append(arms[1] - arms[0])
        room.append(gap - arms[0].sum())
    exact = linprog((worst[0] - worst[1]) / study.rows, lines, room, bounds=(0, 1))
    assert exact.ineqlin.marginals[1:].min() < 0

    effects = worst_cases(models, uncertainty, shifts)
    rule, feasible = learn._exact(
        models, learn.worst_case_problem(steering(study, constraints), effects, 0)[0]
    )
    chance = rule.probability(study.table)
    assert feasible
    assert np.mean((worst[1] - worst[0]) * chance) == pytest.approx(-exact.fun, abs=1e-7)
    assert (np.array(lines) @ chance <= np.array(room) + 1e-7).all()


@pytest.mark.long
@pytest.mark.parametrize("policy", ["exact", je.Linear()])
def test_a_robust_policy_keeps_its_budget_in_truth_and_survives_saving(large, policy, tmp_path):
    constraints, assumed = [je.Budget(0.05)], je.Uncertainty(monotone=True)
    fit = je.learn_robust(
        large, policy=policy, constraints=constraints, uncertainty=assumed, sensitivity=False
    )
    fit.policy.save(tmp_path / "policy.jaxenc")
    loaded = je.load(tmp_path / "policy.jaxenc")
    np.testing.assert_array_equal(loaded.probability(large.table), fit.policy.probability(large.table))
    truth = PRETRIAL.truth(loaded)
    assert fit.value.low < truth["value"] < fit.value.high
    assert truth["value_change"] > 0
    # The budget binds, so it is spent.
    spent = loaded.probability(PRETRIAL.population).mean()
    assert spent == pytest.approx(0.05, abs=3 * (0.05 * 0.95 / 15_000) ** 0.5)
    assert fit.settings["held_out_rows"] == 15_000


@pytest.mark.long
@pytest.mark.parametrize("policy", ["exact", je.Linear()])
def test_a_robust_policy_keeps_in_truth_a_gap_that_it_would_otherwise_break(policy):
    def people(seed, rows):
        """The treatment adds x, which runs higher in group 1. A recommendation lifts take-up by 0.5."""
        rng = np.random.default_rng(seed)
        group, z = rng.integers(0, 2, rows), rng.normal(size=rows)
        x, treated = rng.normal(group - 0.5), rng.random(rows) < 0.2 + 0.5 * (z > 0)
        outcome = treated * x + rng.normal(size=rows)
        return pd.DataFrame({"x": x, "z": z, "g": group, "r": z > 0, "t": treated, "y": outcome})

    roles = {"encouragement": "r", "treatment": "t", "outcome": "y", "group": "g"}
    study = je.Study(people(0, 12_000), covariates=["x", "z"], features=["x", "z", "g"], **roles)
    known = je.Uncertainty(lipschitz=None, takeup_if_not=(0.2, 0.2), takeup_if_encouraged=(0.7, 0.7))
    new, gaps = people(1, 50_000), []
    for constraints in ([], [je.TakeupParity(0.05)]):
        fit = je.learn_robust(
            study, policy=policy, constraints=constraints, uncertainty=known, sensitivity=False
        )
        gaps.append(0.5 * np.diff(pd.Series(fit.policy.probability(new)).groupby(new["g"]).mean())[0])
    error = (2 * 0.25 / 3000) ** 0.5
    # Unlimited, the best rule is x > 0, whose gap is 0.5·(Φ(0.5) − Φ(−0.5)).
    assert gaps == pytest.approx([0.191, 0.05], abs=3 * error)


@pytest.mark.long
def test_a_penalty_trades_value_for_a_smaller_gap(large):
    seen = large.replace(features=[*PRETRIAL.covariates, "group"])
    free, charged = (
        PRETRIAL.truth(je.learn_robust(seen, takeup_gap_penalty=penalty, sensitivity=False).policy)["takeup"]
        for penalty in (0.0, 0.3)
    )
    assert abs(charged["1"] - charged["0"]) < abs(free["1"] - free["0"]) - 0.01


def test_safe_learning_keeps_the_status_quo_unless_it_can_vouch_for_a_change():
    edge = DESIGNS["edge"].sample(0)
    kept = je.learn_robust(edge, safe=True, sensitivity=False)
    np.testing.assert_array_equal(kept.policy.assign(edge.table), edge.encouraged)
    assert not kept.improves
    with pytest.raises(je.InfeasibleError, match="status quo"):
        je.learn_robust(edge, safe=True, constraints=[je.Budget(0.1)])
    changed = je.learn_robust(DESIGNS["slope"].sample(0, 20_000), safe=True, sensitivity=False)
    assert changed.improves
    assert DESIGNS["slope"].truth(changed.policy)["value_change"] > 0.2


def test_limits_that_no_rule_meets_are_reported(study):
    with pytest.raises(je.InfeasibleError, match="take-up floor") as raised:
        je.learn_robust(study, constraints=[je.TakeupFloor(0.9)])
    assert raised.value.attainable["take-up floor"][1] < 0.9
    with pytest.raises(je.DataError, match="no worst-case form"):
        je.learn_robust(study, constraints=[je.GainParity(0.1)])
