"""Training on the effect model's predictions, and choosing the policy class."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxenc as je
from experiments.skill.honesty import shares
from experiments.skill.real_study import compare
from experiments.skill.run import Truth
from jaxenc.datasets.catalogue import SIMULATORS, simulated_study
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.learning.limits import StudyLimits
from jaxenc.learning.training import TrainingData

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
BUDGET = je.Budget(0.3)


def learn(name, seed=20, constraints=BUDGET, table=None, **settings):
    """These simulators have twelve covariates, so they share their compiled programs."""
    study = simulated_study(SIMULATORS[name], je.simulate(name, 9000, seed=seed) if table is None else table)
    return je.learn(study, constraints=constraints, nuisance="glm", frontier=False, **settings)


def test_the_solver_follows_the_expected_scores_and_is_judged_on_the_others():
    random = np.random.default_rng(0)
    x = random.normal(size=(3000, 3))
    expected = np.stack([1 + 0.1 * x[:, 0] + 0.05 * x[:, 1], 1 + 0.05 * x[:, 1] - 0.05 * x[:, 2]])
    gain, lift = expected * [[1], [1.5]] + [[20], [0.1]] * random.normal(size=(2, 3000))
    problem = je.Problem(x, gain, lift[None], np.array([0.45]), expected=expected)
    solution = je.solve(problem, je.Linear(), jax.random.key(0))
    chance = np.asarray(solution.probability(x))
    assert solution.value == pytest.approx((gain * chance).mean(), abs=1e-4)
    assert (lift * chance).mean() == pytest.approx(0.45, abs=1e-4)
    used = expected[1] @ chance
    best, lottery = -linprog(-expected[0], expected[1:], [used], bounds=(0, 1)).fun, used / expected[1].mean()
    assert expected[0] @ chance - lottery * expected[0].mean() > 0.97 * (best - lottery * expected[0].mean())
    with pytest.raises(je.DataError, match=r"expected has shape \(1, 3000\)"):
        je.solve(problem._replace(expected=expected[:1]), je.Linear(), jax.random.key(0))


@pytest.mark.long
def test_denoising_gains_more_under_a_parity_limit_that_binds():
    people, leads = je.simulate("rare", 50_000, seed=99), []
    truth, limits = Truth(people), [BUDGET, je.TakeupParity(0.1)]
    for seed in range(20, 24):
        fits = [learn("rare", seed, limits, policy="linear", denoise=denoise) for denoise in (True, False)]
        assert [fit.settings["denoise"] for fit in fits] == [True, False]
        assert fits[0].limits.training[1] == pytest.approx(fits[0].limits.effective[1], abs=1e-4)
        leads.append(truth.gain @ (fits[0].policy.probability(people) - fits[1].policy.probability(people)))
    assert np.mean(leads) > 2 * np.std(leads, ddof=1) / np.sqrt(len(leads))


@pytest.mark.long
def test_auto_takes_an_mlp_where_effects_jump_and_it_keeps_the_effect_models_skill():
    people = je.simulate("jumps", 20_000, seed=99)
    truth, fit = Truth(people), learn("jumps")
    model = je.effects(
        simulated_study(SIMULATORS["jumps"], je.simulate("jumps", 9000, seed=20)), nuisance="glm"
    )
    taught = truth.skill(truth.top(model.predict(people.drop(columns="group")).gain.to_numpy()))
    linear = truth.skill(learn("jumps", policy="linear").policy.probability(people))
    assert fit.settings["policy"] == "mlp" and linear + 0.2 < taught
    assert truth.skill(fit.policy.probability(people)) > 0.95 * taught
    assert learn("misleading").settings["policy"] == "linear"


@pytest.mark.long
def test_where_everyone_gains_alike_the_policy_is_a_lottery_and_says_so():
    fit = learn("flat")
    np.testing.assert_allclose(fit.policy.probability(je.simulate("flat", 500)), 0.3, atol=1e-4)
    assert not fit.beats_random and "the policy is a lottery" in fit.findings[0]
    assert any("single rule has nothing to select people by" in warning for warning in fit.warnings)


@pytest.mark.long
def test_two_stage_calls_its_policy_a_lottery_only_if_the_second_stage_gave_one():
    table = je.simulate("flat", 9000, seed=20)
    second = CrossFit(simulated_study(SIMULATORS["flat"], table)).quarter > 1
    table["outcome"] += second * table.encouraged * table.x3
    fit = learn("flat", table=table, policy="linear", method="two-stage")
    assert np.ptp(fit.policy.probability(table)) == 1 and "lottery" not in fit.findings[0]


@pytest.mark.parametrize("left_out", ["a fold", "the rows that certify"])
def test_rows_that_judge_a_policy_do_not_teach_it(left_out):
    def split(table):
        study = simulated_study(SIMULATORS["jumps"], table)
        quarters, without = ((0, 1, 2, 3), 2) if left_out == "a fold" else ((0, 1), None)
        training = TrainingData(
            CrossFit(study, nuisance="glm"), StudyLimits(study, [BUDGET]), "auto", quarters
        )
        unseen = training.crossfit.fold == 2 if without else training.crossfit.quarter > 1
        return training.split(quarters, without), unseen

    table = je.simulate("jumps", 3000)
    before, unseen = split(table)
    after, _ = split(
        table.assign(outcome=table.outcome + 5 * unseen * table.x3, treated=table.treated ^ unseen)
    )
    assert before.denoised.gain.any()
    jax.tree.map(np.testing.assert_array_equal, before, after)


@pytest.mark.long
def test_it_is_compared_with_targeting_by_risk_and_by_take_up():
    table = je.simulate("contrary", 9000, seed=20)
    fit, crossfit = (
        learn("contrary"),
        CrossFit(simulated_study(SIMULATORS["contrary"], table), nuisance="glm"),
    )
    rows, gain = fit.comparisons.set_index("policy"), np.diff(crossfit.scores().value, axis=0)[0]
    _, takeup, outcome = crossfit.predictions
    for name, priority in (("by predicted risk", -outcome[0]), ("by predicted take-up", takeup[1])):
        row = rows.loc[name]
        assert row.encouraged == pytest.approx(fit.encouraged.estimate)
        pooled = gain * (priority > np.quantile(priority, 1 - row.encouraged))
        # jaxenc ranks within folds, which moves a few rows at the margin.
        assert row.gain == pytest.approx(pooled.mean(), abs=0.5 * pooled.std() / np.sqrt(9000))
    assert any("does better than encouraging those most likely to take" in text for text in fit.findings)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["401k", *(pytest.param(one, marks=pytest.mark.slow) for one in ("oregon", "jobcorps"))]
)
def test_on_a_real_study_it_gains_no_less_than_on_raw_scores(name, real_study):
    data = je.demo_data() if name == "401k" else real_study(f"{name}.csv")
    default, raw, difference = compare(data, Path(__file__).parents[2] / "configs" / f"{name}.toml")
    assert difference.estimate == pytest.approx(default.gain.estimate - raw.gain.estimate)
    assert default.gain.low > 0 and difference.estimate > -difference.se


def test_denoise_must_be_true_or_false():
    with pytest.raises(je.DataError, match="denoise is 'no'"):
        learn("flat", denoise="no")


@pytest.mark.slow
def test_with_nothing_to_find_it_seldom_claims_to_and_its_interval_holds():
    runs = 200
    found, error = shares("flat", runs, 4000, first_seed=1000), np.sqrt(0.05 * 0.95 / runs)
    assert found["claims"] <= 0.05 + 2 * error and found["covers"] >= 0.95 - 2 * error
