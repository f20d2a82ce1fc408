"""Trees from a study to rules and SQL. All data are simulated."""

import sqlite3

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.policies.file import pack, unpack

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"encouragement": "offer", "treatment": "took", "outcome": "y", "group": "group"}
QUICK = {"nuisance": "glm", "folds": 3, "frontier": False}
TOWNS = np.array(["O'Brien's", 'the "Heights"', "Östra", "x'); DROP TABLE people;--", "7", "東"], object)
TOWN = 'home "town"'


def people(rows, seed, arms=("0", "1")):
    """Those gain who live in one of three towns and earn over 30,000 or left it blank, or who live elsewhere,
    own a home and joined after 2019."""
    rng = np.random.default_rng(seed)
    town, income = rng.integers(6, size=rows), rng.lognormal(10.3, 0.5, rows).round()
    income[rng.random(rows) < 0.15] = np.nan
    joined = pd.Timestamp("2016-01-01") + pd.to_timedelta(rng.integers(2900 * 24, size=rows), "h")
    owner, group = rng.random(rows) < 0.6, rng.random(rows) < 0.3 + 0.3 * (town % 2)
    gains = np.where(town % 2 == 0, ~(income <= 30_000), owner & (joined.year > 2019))
    arm = rng.integers(len(arms), size=rows)
    took = rng.random(rows) < 0.1 + 0.7 * (arm > 0) * np.where(
        (arm == 2) == (town % 2 == 1), 1, 0.4 + 0.6 * (len(arms) == 2)
    )
    table = {
        "offer": np.array(arms)[arm],
        "took": took * 1,
        "group": group * 1,
        TOWN: TOWNS[town],
        "income": income,
    }
    table |= {"owner": np.where(owner, "Ja", "Nein"), "joined": joined, "noise": rng.normal(size=rows)}
    table |= {
        "phone": (rng.random(rows) < 0.8) * 1,
        "y": took * np.where(gains, 2.0, -1.0) + rng.normal(size=rows),
    }
    return pd.DataFrame(table).assign(gains=gains)


def study_of(table, **more):
    return je.Study(table, **ROLES, covariates=[TOWN, "income", "owner", "joined", "noise"], **more)


def strangers(arms=("0", "1")):
    """New people, with blanks in every column, unseen towns and other spellings."""
    table, rng = people(1500, 9, arms), np.random.default_rng(1)
    table[TOWN] = (
        table[TOWN].mask(rng.random(1500) < 0.1, "Newtown's").mask(rng.random(1500) < 0.1, " o'brien's")
    )
    table.loc[:19, "income"] = np.arange(29_990, 30_010)
    for name in (TOWN, "owner", "joined", "phone"):
        table[name] = table[name].mask(rng.random(1500) < 0.1)
    return table


def in_sqlite(expression, table):
    with sqlite3.connect(":memory:") as database:
        table.to_sql("people", database)
        return np.array(database.execute(f"SELECT {expression} FROM people").fetchall())[:, 0]


@pytest.fixture(scope="module")
def fit():
    return je.learn(
        study_of(people(6000, 0), labels={"income": "yearly income"}), je.Tree(), denoise=False, **QUICK
    )


@pytest.fixture(scope="module")
def channels():
    arms = ("none", "text", "call's")
    study = study_of(people(6000, 0, arms), control="none", eligible={"text": "phone"})
    limits = [je.Spend(0.4, {"text": 1, "call's": 2}), je.TakeupParity(0.05)]
    return je.learn(study, je.Tree(2, 100), limits, method="naive", **QUICK), strangers(arms)


@pytest.mark.long
def test_it_finds_the_true_tree_in_round_numbers(fit):
    new, rules = people(5000, 1), fit.policy.rules()
    assert (fit.policy.probability(new) == new["gains"]).mean() > 0.97
    assert fit.settings["tree"]["depth"] == 3 and fit.settings["tree"]["distance_from_best"] == 0
    assert rules["rule"].str.contains("yearly income is over 30,000 or blank").any()
    assert rules["rule"].str.contains("joined is after 20(?:19-12-31|20-01-31|19-11-30)").any()
    assert (
        rules["rows"].sum() == 6000 and rules["rows"].min() >= 50 and rules["share"].sum() == pytest.approx(1)
    )
    truth = 0.7 * 2 * new["gains"].mean()
    assert abs(fit.gain.estimate - truth) < 3 * fit.gain.se
    stability = fit.explanation["stability"]
    assert stability["same_split"][0] == 3 and fit.settings["tree"]["agreement_across_folds"] > 0.95
    assert "default policy" in list(fit.comparisons["policy"])


@pytest.mark.long
def test_the_sql_gives_the_policys_own_chances(fit, channels):
    table = strangers()
    chances = fit.policy.probability(table)
    assert 0.2 < chances.mean() < 0.8
    np.testing.assert_array_equal(in_sqlite(fit.policy.sql(), table), chances)
    policy, table = channels[0].policy, channels[1]
    by_arm = policy.arm_probabilities(table)
    assert (by_arm.mean() > 0.03).all() and not by_arm["text"][table["phone"] != 1].any()
    for arm in policy.arms:
        np.testing.assert_allclose(in_sqlite(policy.sql(arm), table), by_arm[arm], atol=1e-12)
    np.testing.assert_allclose(in_sqlite(policy.sql(), table), policy.probability(table), atol=1e-12)


def test_the_reasons_are_the_conditions_that_a_person_meets(fit):
    table = strangers()
    reasons, rules = fit.policy.reasons(table), fit.policy.rules().set_index("rule")["probability"]
    known = table.notna().all(axis=1) & (table[TOWN] != "Newtown's")
    joined = reasons.apply(lambda row: "; and ".join(filter(None, row)), axis=1)
    np.testing.assert_array_equal(rules[joined[known]], fit.policy.probability(table[known]))
    assert joined[table["income"].isna()].str.contains("income is (?:at most|over)").sum() == 0
    assert (joined.str.contains("income is over 30,000") <= (table["income"] > 30_000)).all()
    assert joined[table[TOWN] == "Newtown's"].str.contains("blank or unseen").all()


def test_it_reads_only_the_columns_that_it_asks_about_and_survives_a_file(channels, tmp_path):
    policy, table = channels[0].policy, channels[1]
    assert "noise" not in policy.columns
    policy.save(tmp_path / "policy.jaxenc")
    loaded, needed = je.load(tmp_path / "policy.jaxenc"), table[list(policy.columns)]
    assert loaded.rules().equals(policy.rules()) and loaded.sql() == policy.sql()
    np.testing.assert_array_equal(
        loaded.assign_arm(needed, at_most=100), policy.assign_arm(table, at_most=100)
    )
    assert loaded.assign(needed, at_most=100).sum() == 100
    document, arrays = unpack((tmp_path / "policy.jaxenc").read_bytes(), "")
    for change in ({"feature": arrays["feature"] * 0}, {"chances": arrays["chances"] + 1}):
        (tmp_path / "bad.jaxenc").write_bytes(
            pack(document["kind"], None, document["policy"], arrays | change)
        )
        with pytest.raises(je.DataError, match="damaged"):
            je.load(tmp_path / "bad.jaxenc")


def test_limits_hold_on_the_training_rows_with_few_lotteries(channels):
    fit = channels[0]
    assert (fit.limits["training"] <= fit.limits["requested"] + 1e-6).all()
    chances = fit.policy.rules().filter(like="probability_")
    assert (~chances.isin([0, 1])).any(axis=1).sum() <= 2
    assert fit.deterministic.rules().filter(like="probability_").isin([0, 1]).all(axis=None)
    priority, chance = fit.policy.priority(channels[1]), fit.policy.probability(channels[1])
    assert (np.diff(chance[np.argsort(priority)]) >= 0).all()


@pytest.mark.long
@pytest.mark.parametrize(
    "method", ["calibrated", "certified", "one-stage", "two-stage", "two-stage-75", "pareto"]
)
def test_every_method_delivers_one_tree_within_the_limits(method, monkeypatch):
    monkeypatch.setattr("jaxenc.learning.comparisons.default_policy", lambda procedure: None)
    limits = [je.Budget(0.3), je.TakeupParity(0.12), je.TakeupFloor(0.15), je.GainParity(0.6)]
    fit = je.learn(study_of(people(4000, 2)), je.Tree(2), limits, method=method, **QUICK)
    new = people(40_000, 3)
    chance = fit.policy.probability(new)
    assert len(fit.policy.rules()) <= 4 and chance.mean() < 0.3 + 0.01
    assert abs(0.7 * (chance[new["group"] == 1].mean() - chance[new["group"] == 0].mean())) < 0.12
    assert np.mean(chance * 0.7 * np.where(new["gains"], 2, -1)) > 0.2


@pytest.mark.long
def test_a_tree_by_cluster_gives_one_offer_to_each_and_has_no_sql(monkeypatch):
    monkeypatch.setattr("jaxenc.learning.comparisons.default_policy", lambda procedure: None)
    table = people(3000, 4).sort_values([TOWN, "owner", "income"]).assign(village=np.arange(3000) // 5)
    study = study_of(table, cluster="village")
    policy = je.learn(study, je.Tree(2), je.Budget(0.3), by_cluster=True, method="naive", **QUICK).policy
    chance = pd.Series(policy.probability(table)).groupby(table["village"].to_numpy())
    assert (chance.nunique() == 1).all() and chance.mean().mean() == pytest.approx(0.3, abs=0.01)
    with pytest.raises(je.DataError, match="whole clusters"):
        policy.sql()


def test_a_sweep_refuses_trees(tmp_path):
    with pytest.raises(je.DataError, match="cannot train trees"):
        je.sweep({"simulators": "linear", "rows": 500, "seeds": 2, "policies": ["tree"]}, tmp_path / "sweep")
