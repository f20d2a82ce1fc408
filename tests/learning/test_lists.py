"""Capped lists, budgets as counts, and planning for a given list. All data are simulated."""

import numpy as np
import pytest

import jaxenc as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
QUICK = {"nuisance": "glm", "frontier": False}
GAP = je.TakeupParity(0.15)


@pytest.fixture(scope="module")
def study(study_of):
    return study_of(je.simulate("linear", 8000, seed=31))


@pytest.fixture(scope="module")
def new():
    return je.simulate("linear", 40_000, seed=32)


@pytest.fixture(scope="module")
def fit(study):
    return je.learn(study, je.Linear(), [je.Budget(0.4), GAP], **QUICK)


def figures(table, chance):
    """The true gain and take-up gap."""
    takeup = table.true_takeup_0 + chance * (table.true_takeup_1 - table.true_takeup_0)
    return (chance * (table.true_outcome_1 - table.true_outcome_0)).mean(), np.ptp(
        takeup.groupby(table.group).mean()
    )


@pytest.mark.long
@pytest.mark.parametrize("share", [0.28, 0.12])
def test_a_capped_list_is_as_good_as_a_fit_for_that_budget(share, study, fit, new):
    cap = int(share * len(new))
    drawn = fit.policy.assign(new, at_most=cap)
    gain, gap = figures(new, drawn)
    afresh = je.learn(study, je.Linear(), [je.Budget(share), GAP], **QUICK)
    whole = fit.policy.probability(new)
    assert drawn.sum() == cap and gap < 0.15 + fit.gap("0", "1").takeup.se
    assert gain > figures(new, afresh.policy.probability(new))[0] - afresh.gain.se
    assert gain > figures(new, whole * cap / whole.sum())[0] + afresh.gain.se


def test_a_saved_policy_keeps_its_shorter_lists(fit, new, tmp_path):
    fit.policy.save(tmp_path / "policy.jaxenc")
    with pytest.warns(je.JaxencWarning, match="best of that size"):
        again = je.load(tmp_path / "policy.jaxenc").assign(new, at_most=5000)
    np.testing.assert_array_equal(again, fit.policy.assign(new, at_most=5000))


@pytest.mark.long
def test_a_cap_that_cannot_keep_a_floor_says_so(study, new):
    floor = je.TakeupFloor(new.true_takeup_0.mean() + 0.1)
    policy = je.learn(study, je.Linear(), [je.Budget(0.4), floor], **QUICK).policy
    with pytest.warns(je.JaxencWarning, match="may not keep the take-up floor"):
        policy.assign(new, at_most=1000)


def test_limits_and_figures_are_those_of_the_population(study, new):
    gain = new.true_outcome_1 - new.true_outcome_0
    keen = new[np.random.default_rng(0).random(len(new)) < 0.05 + 0.4 * gain.rank(pct=True)]
    people = keen[[*study.roles.features, "group"]]
    fit = je.learn(study, je.Linear(), [je.Budget(people=2000), GAP], population=people, **QUICK)
    chance = fit.policy.probability(people)
    true, gap = figures(keen, chance)
    assert 0.97 * 2000 <= chance.sum() <= 2000 and fit.policy.assign(people).sum() <= 2000
    assert fit.policy.assign(new).sum() == 2000
    assert abs(fit.gain.estimate - true) < 3 * fit.gain.se and gap < 0.15 + fit.gap("0", "1").takeup.se
    assert f"Among the {len(keen):,} people" in fit.findings[2]
    everyone = je.evaluate(study, "everyone", population=people, nuisance="glm").gain
    assert (
        abs(everyone.estimate - gain[keen.index].mean())
        < 3 * everyone.se
        < gain[keen.index].mean() - gain.mean()
    )


def test_a_population_unlike_the_study_is_refused(study, new):
    with pytest.raises(je.DataError, match=r"too unlike the study.*'x1'"):
        je.evaluate(study, "everyone", population=new[:2000].assign(x1=100 * new.x1 + 900), nuisance="glm")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"limit": 500}, "people="),
        ({"limit": 0.3, "people": 500}, "both a share and a count"),
        ({"people": 0.3}, "whole number"),
        ({"limit": 0.3, "of": 500}, "no count"),
    ],
)
def test_a_count_and_a_share_are_not_confused(arguments, message):
    with pytest.raises(je.DataError, match=message):
        je.Budget(**arguments)
