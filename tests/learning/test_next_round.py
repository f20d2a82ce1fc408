"""A holdout keeps the limits and states true chances, the next round can be learned from, and plans hold."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import jaxenc as je
from jaxenc.cli.main import main
from jaxenc.files import pieces
from tests.arms.conftest import draw as draw_arms
from tests.arms.conftest import study_of as study_of_arms

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"treatment": "took", "outcome": "y", "group": "side", "covariates": ["x", "z"]}


def people(rows, seed):
    """Group b responds far less, so a lottery has a gap of 0.12 and would break a limit of 0.04."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    behind = rng.random(rows) < expit(-4 * z)
    table = {"id": np.arange(rows), "x": x, "z": z, "side": np.where(behind, "b", "a")}
    return pd.DataFrame(table | {"moved": 0.7 - 0.4 * behind, "effect": 2 + x})


def results(table, encouraged, seed):
    rng = np.random.default_rng(seed)
    took = rng.random(len(table)) < 0.1 + table.moved * encouraged
    return table.assign(
        encourage=encouraged, took=took * 1, y=table.z + took * table.effect + rng.normal(size=len(table))
    )


def gap(table, chance):
    return np.diff((table.moved * chance).groupby(table.side).mean())[0] * -1


@pytest.fixture(scope="module")
def study():
    return je.Study(results(people(20_000, 0), np.arange(20_000) % 2, 1), encouragement="encourage", **ROLES)


def learned(study, policy="linear"):
    return je.learn(study, policy, [je.Budget(0.3), je.TakeupParity(0.04)], nuisance="glm", frontier=False)


@pytest.fixture(scope="module")
def policy(study):
    return learned(study).policy


@pytest.fixture(scope="module")
def new():
    return people(200_000, 2)


@pytest.mark.parametrize("share", [0.05, 0.2, 0.4])
def test_a_holdout_keeps_the_limits_that_a_plain_lottery_breaks(share, policy, study, new):
    own, chance = policy.probability(new), policy.probability(new, holdout=share)
    assert chance.min() == pytest.approx(share * own.mean(), rel=0.03) and chance.max() < 1
    # The plans are fitted to the same rows, so they depart from the policy by less than its standard error.
    error = np.sqrt(4 * 0.25 * 2 / study.rows)
    assert chance.mean() < own.mean() + np.sqrt(0.21 / study.rows)
    assert gap(new, chance) < gap(new, own) + error / 2
    if share == 0.4:
        assert gap(new, (1 - share) * own + share * own.mean()) > 0.04 + error


@pytest.mark.long
def test_a_tree_and_its_file_hold_out_within_the_limits(study, new, tmp_path):
    (policy := learned(study, je.Tree(depth=2)).policy).save(tmp_path / "tree.jaxenc")
    chance = je.load(tmp_path / "tree.jaxenc").probability(new, holdout=0.3)
    np.testing.assert_array_equal(chance, policy.probability(new, holdout=0.3))
    assert chance.min() > 0 and chance.mean() < 0.305 and abs(gap(new, chance)) < 0.045


@pytest.mark.long
@pytest.mark.parametrize("cap", [[], ["--at-most", "9000"]], ids=["whole", "capped"])
def test_the_list_goes_straight_into_the_next_study(cap, policy, new, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 2**20)
    policy.save("policy.jaxenc")
    (served := new.head(40_000)).to_csv("people.csv", index=False)
    flags = ["--id", "id", "--holdout", "0.2", "--seed", "7", "--out", "list.csv", *cap]
    assert main(["assign", "policy.jaxenc", "people.csv", *flags]) == 0
    listed, at_most = pd.read_csv("list.csv"), 9000 if cap else None
    np.testing.assert_array_equal(
        listed.encourage, policy.assign(served, id="id", seed=7, holdout=0.2, at_most=at_most)
    )
    assert listed.encourage.sum() <= (at_most or 0.31 * len(served))

    # The chances are true, and those held out are a random share whose offer ignores the policy.
    for chance, own in listed.groupby(listed.probability.round(2)):
        assert abs(own.encourage.mean() - own.probability.mean()) < 4 * np.sqrt(0.25 / len(own)), chance
        assert abs(own.held_out.mean() - 0.2) < 4 * np.sqrt(0.16 / len(own))
    held = listed[listed.held_out == 1]
    assert abs(np.corrcoef(held.encourage, held.probability)[0, 1]) < 4 / np.sqrt(len(held))

    table = results(served, listed.encourage, 3).assign(probability=listed.probability)
    study = je.Study(table, encouragement="encourage", propensity="probability", **ROLES)
    everyone, gain = je.evaluate(study, "everyone", nuisance="glm"), new.moved * new.effect
    assert abs(everyone.gain.estimate - gain.mean()) < 3 * everyone.gain.se
    if not cap:
        again = je.learn(study, "linear", [je.Budget(0.3)], nuisance="glm", frontier=False)
        best = np.sort(gain)[-len(new) * 3 // 10 :].sum() / len(new)
        assert np.mean(again.policy.probability(new) * gain) > 0.85 * best
        assert abs(again.gain.estimate - np.mean(again.policy.probability(new) * gain)) < 3 * again.gain.se


def test_a_holdout_that_cannot_keep_a_limit_is_refused_with_one_that_can(policy, new):
    plans = policy.shorter.holdouts
    limit = plans.limits[1]._replace(excess=[-0.01, -0.01, 0.02, 0.05, 0.1])
    strict = replace(
        policy, shorter=policy.shorter._replace(holdouts=plans._replace(limits=(plans.limits[0], limit)))
    )
    with pytest.raises(je.InfeasibleError, match=r"take-up gap of 0.04.*at most 0.1(5|49)"):
        strict.assign(new.head(10), holdout=0.3)
    with pytest.raises(je.DataError, match=r"from 0 to 0\.5"):
        policy.assign(new.head(10), holdout=10)


def test_a_policy_with_no_plan_keeps_its_rate_and_says_what_it_cannot_keep(policy, new):
    with pytest.warns(je.JaxencWarning, match="no plan for a holdout"):
        chance = replace(policy, shorter=None).probability(new, holdout=0.2)
    own = policy.probability(new)
    np.testing.assert_allclose(chance, 0.8 * own + 0.2 * own.mean())


@pytest.mark.long
def test_several_arms_are_each_tried_among_those_who_can_get_them():
    prices = {"letter": 1, "text": 0.5, "visit": 4}
    study = study_of_arms(draw_arms(8000, phones=True), eligible={"text": "phone"})
    policy = je.learn(study, "linear", [je.Spend(0.8, prices=prices)], nuisance="glm", frontier=False).policy
    new = draw_arms(50_000, seed=1, phones=True)
    own, chances = policy.arm_probabilities(new), policy.arm_probabilities(new, holdout=0.25)
    assert (chances[["none", "letter", "visit"]] > 0).all(axis=None)
    np.testing.assert_array_equal(chances.text > 0, new.phone == 1)
    spend = [one[list(prices)] @ pd.Series(prices) for one in (own, chances)]
    assert spend[1].mean() < spend[0].mean() + 3 * (spend[1] - spend[0]).std() / np.sqrt(study.rows)


def test_the_size_for_a_plain_trial_is_the_textbooks():
    assert (
        je.sample_size(gain=0.2, outcome_sd=1)
        == np.ceil(4 * (norm.ppf(0.975) + norm.ppf(0.8)) ** 2 / 0.04)
        == 785
    )
    assert je.sample_size(gain=0.2, outcome_sd=1, design_effect=2) == 1570


@pytest.mark.parametrize("expected", [0.0, 0.03])
def test_a_study_of_the_planned_size_succeeds_as_often_as_planned(expected):
    design, runs = {"budget": 0.3, "propensity": 0.4, "group_share": 0.25}, 2000
    rng, passed = np.random.default_rng(0), np.zeros(2)
    sizes = (
        je.sample_size(takeup_gap=0.08, expected_gap=expected, **design),
        je.sample_size(gain=0.06, outcome_sd=1, budget=0.3, propensity=0.4),
    )
    for _ in range(runs):
        chosen, offered, first = rng.random((3, sizes[0])) < np.c_[list(design.values())]
        rate = 0.5 + expected * (first - 0.5)
        score = rate + (chosen == offered) * ((rng.random(sizes[0]) < rate) - rate) / np.where(
            offered, 0.4, 0.6
        )
        error = np.sqrt(sum(score[side].var() / side.sum() for side in (first, ~first)))
        passed[0] += abs(score[first].mean() - score[~first].mean()) + norm.ppf(0.95) * error < 0.08
        chosen, offered = rng.random((2, sizes[1])) < np.c_[[0.3, 0.4]]
        score = chosen * (0.2 + rng.normal(size=sizes[1]) * np.where(offered, 1 / 0.4, -1 / 0.6))
        passed[1] += score.mean() > 1.96 * score.std() / np.sqrt(sizes[1])
    np.testing.assert_allclose(passed / runs, 0.8, atol=3 * np.sqrt(0.16 / runs))


def test_a_pilots_errors_give_the_size_that_its_design_implies():
    rng, rows = np.random.default_rng(0), 20_000
    table = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "y"])
    table[["encourage", "took", "side"]] = rng.integers(0, 2, (rows, 3))
    pilot = je.evaluate(je.Study(table, encouragement="encourage", **ROLES), "everyone", nuisance="glm")
    for aim in ({"gain": 0.1}, {"takeup_gap": 0.05}):
        assert je.sample_size(**aim, pilot=pilot) == pytest.approx(
            je.sample_size(**aim, outcome_sd=1), rel=4 * np.sqrt(2 / rows)
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "gain, takeup_gap"),
        ({"gain": 1}, "outcome_sd"),
        ({"takeup_gap": 0.05, "expected_gap": 0.06}, "No study"),
        ({"gain": 1, "pilot": 3}, "evaluate"),
    ],
)
def test_a_plan_that_cannot_be_made_is_refused(arguments, message):
    with pytest.raises(je.DataError, match=message):
        je.sample_size(**arguments)
