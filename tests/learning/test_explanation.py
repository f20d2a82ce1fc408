"""Who and why, against direct computations. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from flax import nnx

import jaxenc as je
from jaxenc.policies.scorecard import Axis, ScorecardPolicy

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
QUICK = {"nuisance": "glm", "folds": 3, "frontier": False, "method": "naive"}
FEATURES = ["age", "income", "region", "noise", "constant"]


def people(rows, seed):
    rng = np.random.default_rng(seed)
    age, income = rng.integers(18, 80, rows), rng.normal(40_000, 9_000, rows).round()
    region, offer = rng.choice(["east", "north", "west"], rows), rng.integers(2, size=rows)
    gain = (age - 49) / 18 - (income - 40_000) / 18_000 + 0.7 * (region == "west")
    table = {"age": age, "income": np.where(rng.random(rows) < 0.1, np.nan, income), "region": region}
    table |= {
        "noise": rng.normal(size=rows),
        "constant": 3.0,
        "offer": offer,
        "sex": rng.random(rows) < 0.4 + age / 500,
    }
    return pd.DataFrame(table | {"y": offer * gain + rng.normal(size=rows)})


TABLE = people(4000, 0)
STUDY = je.Study(TABLE, encouragement="offer", outcome="y", group="sex", covariates=FEATURES)


@pytest.fixture(scope="module")
def fit():
    return je.learn(STUDY, "linear", [je.Budget(0.3), je.EncouragementParity(0.1)], **QUICK)


def terms(weights, table):
    """What each feature adds to each person's total under one rule, from the printed weights alone."""
    found = pd.DataFrame(0.0, table.index, ["intercept", *FEATURES])
    for row in weights.itertuples():
        if pd.isna(row.feature):
            found["intercept"] = row.weight
            continue
        column = table[row.feature]
        value = (
            column.fillna(0)
            if pd.isna(row.level)
            else column.isna()
            if row.level == "blank"
            else column == row.level
        )
        found[row.feature] += row.weight * value
    return found


@pytest.mark.long
def test_the_weights_in_the_users_units_give_the_policys_chances(fit):
    new = people(2000, 1)
    rules = fit.explanation["weights"].groupby(["rule", "share"])
    chances = sum(share * (terms(own, new).sum(axis=1) > 0) for (_, share), own in rules)
    assert np.isclose(chances, fit.policy.probability(new), atol=1e-5).mean() > 0.999


def test_each_reason_is_the_largest_departure_from_the_typical_person(fit):
    new = people(500, 1).assign(constant=99.0)
    rules = fit.explanation["weights"].groupby(["rule", "share"])
    moved = sum(share * (terms(own, new) - terms(own, TABLE).mean()) for (_, share), own in rules)[FEATURES]
    reasons = fit.policy.reasons(new)
    for row in new.index:
        order = moved.loc[row].abs().sort_values(ascending=False)
        expected = []
        for name in order.index[order > 0.02 * order.sum()][:3]:
            value = new.at[row, name]
            shown = (
                "blank"
                if pd.isna(value)
                else value
                if name == "region"
                else f"{value:{',' if value >= 10_000 else ''}.12g}"
            )
            expected.append(
                f"{name} is {shown} ({'raises' if moved.at[row, name] > 0 else 'lowers'} priority)"
            )
        assert [one for one in reasons.loc[row] if one] == expected
    assert not reasons.stack().str.startswith("constant").any()


def test_priority_agrees_with_the_policy_whoever_else_is_listed(fit):
    new = people(3000, 2)
    priority, chance = fit.policy.priority(new), fit.policy.probability(new)
    assert (np.diff(chance[np.argsort(priority)]) > -1e-6).all() and len(np.unique(priority)) > 2900
    np.testing.assert_allclose(fit.policy.priority(new[:7]), priority[:7], atol=1e-3)
    certain = new[chance == 1]
    assert np.corrcoef(priority[chance == 1], certain["age"])[0, 1] > 0.2
    assert not len(fit.policy.priority(new[:0])) and fit.policy.reasons(new[:0]).shape == (0, 3)
    with pytest.raises(je.DataError, match="Only a tree"):
        fit.policy.rules()


class AgeAlone(nnx.Module):
    def __init__(self, rngs):
        self.layer = nnx.Linear(1, 1, rngs=rngs)

    def __call__(self, features):
        return self.layer(features[:, :1])


@pytest.mark.long
def test_a_feature_that_the_policy_ignores_is_never_a_reason_and_has_no_importance():
    fit = je.learn(STUDY, AgeAlone, je.Budget(0.3), solver=je.Solver(weight_decay=0.0), **QUICK)
    reasons = fit.policy.reasons(TABLE)
    assert reasons["reason_1"].str.startswith("age is ").all() and not reasons[["reason_2", "reason_3"]].any(
        axis=None
    )
    importance = fit.explanation["importance"].set_index("feature")
    assert not importance.drop("age").any(axis=None)
    # Shuffled, a rule that takes 30% gives another answer to 2 × 0.3 × 0.7 of people, and gains as a lottery.
    assert importance.at["age", "decisions_changed"] == pytest.approx(0.42, abs=4 * 0.5 / 4000**0.5)
    oldest = (TABLE["age"].nlargest(1200).mean() - TABLE["age"].mean()) / 18
    assert importance.at["age", "gain_lost_low"] < 0.3 * oldest < importance.at["age", "gain_lost_high"]


def test_the_profile_is_the_mean_among_those_encouraged(fit):
    chance, profile = fit.policy.probability(TABLE), fit.explanation["profile"].fillna({"level": ""})
    profile = profile.set_index(["feature", "level"])[["encouraged", "not_encouraged"]]
    for key, values in {("age", ""): TABLE["age"], ("region", "west"): TABLE["region"] == "west"}.items():
        np.testing.assert_allclose(
            profile.loc[key], [np.average(values, weights=one) for one in (chance, 1 - chance)]
        )
    assert list(fit.explanation["importance"]["feature"][:2]) == ["age", "income"]


@pytest.mark.long
def test_a_networks_reasons_are_the_features_that_move_its_priority_most():
    policy = je.learn(
        STUDY.replace(covariates=["age", "noise"]), je.MLP(hidden=4), denoise=False, **QUICK
    ).policy
    new = people(200, 3)

    def score(table):
        """With no limit the policy is one rule, and a priority is the arctangent of its logit."""
        return np.tan((policy.priority(table) / 50 % 1 - 0.5) * np.pi)

    moved = pd.DataFrame(
        {name: score(new) - score(new.assign(**{name: TABLE[name].mean()})) for name in ("age", "noise")}
    )
    clear, first = moved.abs().diff(axis=1)["noise"].abs() > 1e-3, policy.reasons(new)["reason_1"]
    assert clear.mean() > 0.9 and list(first.str.split().str[0][clear]) == list(
        moved.abs().idxmax(axis=1)[clear]
    )
    assert list(first.str.contains("raises")[clear]) == list((moved.max(axis=1) > -moved.min(axis=1))[clear])


def test_a_scorecards_reasons_are_the_scores_along_which_its_cell_stands_out():
    axes = [Axis(name, ("1", "2", "3"), (1.0, 2.0, 3.0), True) for name in ("first", "second", "unused")]
    first, second, _ = np.indices((3, 3, 3))
    policy = ScorecardPolicy(axes, np.stack([(first == 2) | ((first == 1) & (second > 0))] * 2), "now")
    reasons = policy.reasons({"first": [3, 2, 1], "second": [1, 1, 3], "unused": [1, 2, 3]})
    assert reasons.to_numpy().tolist() == [
        ["first is 3 (raises priority)", "", ""],
        ["second is 1 (lowers priority)", "first is 2 (lowers priority)", ""],
        ["first is 1 (lowers priority)", "", ""],
    ]
