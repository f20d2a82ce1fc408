"""What ``learn`` hands over on awkward data, judged by a simulator's truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxenc as je
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.moments import Sample
from jaxenc.learning.cross_validation import reconcile
from jaxenc.learning.methods.one_stage import worst_standard_error
from jaxenc.learning.out_of_fold import OutOfFoldPolicy, measure
from jaxenc.learning.program import Layout, SampleProgram, Split

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROWS, QUICK = 4000, {"nuisance": "glm", "frontier": False}
LIMITS = [je.Budget(0.3), je.TakeupParity(0.15)]


@pytest.fixture(scope="module")
def table():
    return je.simulate("linear", ROWS, seed=21)


@pytest.fixture(scope="module")
def new():
    return je.simulate("linear", 100_000, seed=22)


@pytest.fixture(scope="module")
def clean(table, study_of):
    return je.learn(study_of(table), je.Linear(), LIMITS, **QUICK)


def test_limits_hold_on_everyone_and_not_on_those_who_answered(table, new, study_of, truth):
    gain = table.true_outcome_1 - table.true_outcome_0
    answers = np.random.default_rng(0).random(ROWS) < expit(0.5 - 1.2 * (gain - gain.mean()) / gain.std())
    fit = je.learn(study_of(table.assign(outcome=table.outcome.where(answers))), je.Linear(), LIMITS, **QUICK)
    true, share, gap = truth(fit.policy, new)
    error = np.sqrt(0.3 * 0.7 / ROWS)
    assert 0.3 - 6 * error < share < 0.3 + error and gap < 0.15 + fit.gap("0", "1").takeup.se
    assert abs(fit.gain.estimate - true) < 3 * fit.gain.se
    assert fit.policy.probability(table[answers]).mean() < 0.22


@pytest.mark.parametrize("column", ["x1", "outcome"])
def test_one_mistyped_cell_costs_little(column, table, new, study_of, truth, clean):
    spoiled = table.copy()
    spoiled.loc[(table.x1 * table.encouraged).idxmin(), column] = 3000.0
    fit = je.learn(study_of(spoiled), je.Linear(), LIMITS, **QUICK)
    assert truth(fit.policy, new)[0] > truth(clean.policy, new)[0] - clean.gain.se
    assert any(f"'{column}' has 3000 in data row" in text for text in fit.warnings)


@pytest.mark.parametrize("size", [6, 30])
def test_a_handful_of_people_do_not_steer_the_policy(size, table, new, study_of, truth, clean):
    few = table.groupby("encouraged").tail(size // 2).index
    study = study_of(table.assign(group=table.group.mask(table.index.isin(few), 2)))
    fit = je.learn(study, je.Linear(), LIMITS, **QUICK)
    true = truth(fit.policy, new)[0]
    assert true > truth(clean.policy, new)[0] - clean.gain.se
    assert abs(fit.gain.estimate - true) < 3 * fit.gain.se
    assert list(fit.limits.vouched) == [True, False]
    assert any("gap of 0.15 is not applied to '2'" in text for text in fit.warnings)
    assert not any("budget" in text for text in fit.warnings)
    with pytest.raises(je.InfeasibleError, match="too small to measure"):
        je.learn(study, je.Linear(), LIMITS, method="certified", **QUICK)


def test_only_the_limit_at_fault_is_blamed(table, study_of):
    fit = je.learn(study_of(table), je.Linear(), [je.Budget(0.3), je.TakeupParity(0.01)], **QUICK)
    assert list(fit.limits.vouched) == [True, False]
    assert not any("the budget" in text for text in fit.warnings)


def test_the_headline_moves_to_a_policy_that_differs_from_the_folds(table, study_of):
    scored = CrossFit(study_of(table), nuisance="glm").scored()
    gain = (table.true_outcome_1 - table.true_outcome_0).to_numpy()
    best, worst = ((sign * gain > np.quantile(sign * gain, 0.7)) * 1.0 for sign in (1, -1))
    folds = OutOfFoldPolicy(best, np.tile(best, (5, 1)))
    same, warnings = reconcile(scored, folds, best)
    assert not warnings and measure(scored, same).gain == measure(scored, folds).gain
    # A small difference moves no estimate, but the intervals allow for it.
    near, warnings = reconcile(scored, folds, best + 0.01 * (1 - best))
    takeup, own = (measure(scored, one).takeup for one in (near, folds))
    lift = 0.01 * ((1 - best) * (table.true_takeup_1 - table.true_takeup_0)).mean()
    assert not warnings and (takeup.estimate, takeup.low) == (own.estimate, own.low)
    assert abs(takeup.high - own.high - lift) < 3 * 0.01 * own.se * 2
    moved, (warning,) = reconcile(scored, folds, worst)
    figure = measure(scored, moved).gain
    assert abs(figure.estimate - (worst * gain).mean()) < 3 * figure.se < ((best - worst) * gain).mean()
    assert "differs from those learned in cross-validation" in warning


def test_a_limit_that_does_not_bind_has_no_price(table, study_of):
    fit = je.learn(study_of(table), je.Linear(), [je.Budget(0.3), je.TakeupParity(0.9)], **QUICK)
    assert fit.limits.shadow_price[0] > 0 and fit.limits.shadow_price[1] == 0
    assert 0 <= fit.price_of_fairness.estimate < fit.gain.se / 4
    assert not fit.price_of_fairness.excludes_zero


@pytest.mark.long
def test_the_price_of_fairness_is_the_limits_and_not_the_methods(table, new, study_of, clean):
    wider = je.learn(study_of(table), je.Linear(), LIMITS, method="one-stage", confidence=0.999, **QUICK)
    gain, lift = (new[f"true_{name}_1"] - new[f"true_{name}_0"] for name in ("outcome", "takeup"))
    sign = np.where(new.group == 0, 1 / (new.group == 0).mean(), -1 / (new.group == 1).mean())
    base, ones = (sign * new.true_takeup_0).mean(), np.ones(len(new))
    lifts = np.stack([ones, sign * lift, -sign * lift])
    free, fair = (
        (
            np.asarray(
                je.exact_rule(gain.to_numpy(), lifts, np.array([0.3, gap - base, gap + base])).probability
            )
            * gain
        ).mean()
        for gap in (1.0, 0.15)
    )
    assert wider.gain.estimate < clean.gain.estimate
    for price in (clean.price_of_fairness, wider.price_of_fairness):
        assert price.low >= 0 and abs(price.estimate - (free - fair)) < 3 * price.se


@pytest.mark.long
def test_a_cost_is_matched_to_rows_by_its_index(table, study_of):
    gain = table.true_outcome_1 - table.true_outcome_0
    cost = np.exp(gain / gain.std())
    limit = je.MomentLimit(cost.sort_values(), 0.2 * cost.mean())
    fit = je.learn(study_of(table), je.Linear(), [limit], **QUICK)
    assert (fit.policy.probability(table) * cost).mean() <= limit.limit


def test_training_rows_are_recognised_in_any_order_and_new_ones_are_not(
    table, new, study_of, clean, tmp_path
):
    clean.policy.save(tmp_path / "policy.jaxenc")
    policy = je.load(tmp_path / "policy.jaxenc")

    def noticed(rows):
        result = je.evaluate(study_of(rows.reset_index(drop=True)), policy, nuisance="glm")
        return any("was trained on" in text for text in result.warnings)

    shuffled = table.sample(frac=1, random_state=0)
    assert all(map(noticed, (shuffled, shuffled[:2000], pd.concat([shuffled, new[:2000]]))))
    assert not any(noticed(new[start : start + ROWS]) for start in range(0, 5 * ROWS, ROWS))


def test_the_one_stage_bound_holds_when_clusters_hold_both_groups():
    """In each village one group takes the treatment and the other does not, so their errors add up."""
    village, group = np.divmod(np.arange(1000), 2)
    taken = (village + group) % 2 * 1.0
    scores = je.Scores(np.zeros((2, 1000)), np.stack([taken, taken]))
    split = Split(np.zeros((1000, 1)), scores, group, Sample(np.ones(1000), village), village % 4)
    program = SampleProgram.of(Layout.of([je.TakeupParity(0.1)], ["a", "b"]), split)
    by_village = taken[group == 0] - taken[group == 1]
    np.testing.assert_allclose(worst_standard_error(program), by_village.std() / np.sqrt(500), rtol=1e-3)
