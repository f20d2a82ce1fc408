"""Policies with several arms and prices, judged on new simulated people."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.cli.main import main
from jaxenc.datasets import several_arms
from jaxenc.datasets.catalogue import SIMULATORS, simulated_study
from jaxenc.datasets.simulator import checked_draw, data_key
from jaxenc.sweeps.truth import fixed_draw
from tests.arms.conftest import ARMS, draw, study_of, truth

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
PRICES = {"letter": 1.0, "text": 0.5, "visit": "travel"}
QUICK = {"nuisance": "glm", "folds": 3, "frontier": False}
SPEND, GAP = 0.8, 0.06
TABLE = draw(12_000, phones=True)
STUDY = study_of(TABLE, eligible={"text": "phone"})


def spent(people, chances):
    return chances.letter + 0.5 * chances.text + people.travel * chances.visit


def gap(people, chances, column="side"):
    return np.ptp(truth(people, chances, "takeup").groupby(people[column]).mean())


def best_gain(people):
    """By the exact rule on the truth. It sees the group, so no policy here can quite reach it."""
    gain, moved = (
        np.stack([people[f"{name}_{arm}"] - people[f"{name}_none"] for arm in ARMS[1:]])
        for name in ("value", "takeup")
    )
    side = (
        (people.side == "a") / (people.side == "a").mean()
        - (people.side == "b") / (people.side == "b").mean()
    ).to_numpy()
    ones = np.ones(len(people))
    lifts = np.stack([[ones, 0.5 * ones, people.travel], moved * side])
    return je.exact_rule(gain, lifts, [SPEND, GAP], allowed=np.stack([ones, people.phone, ones])).value


@pytest.fixture(scope="module")
def fit():
    return je.learn(
        STUDY, "linear", [je.Spend(SPEND, PRICES), je.TakeupParity(GAP)], **QUICK | {"frontier": True}
    )


@pytest.mark.long
def test_the_default_method_keeps_both_limits_and_reaches_the_lagging_group_by_another_route(fit, people):
    chances = fit.policy.arm_probabilities(people)
    gain = (truth(people, chances, "value") - people.value_none).mean()
    assert spent(people, chances).mean() <= SPEND and gap(people, chances) <= GAP and fit.limits.vouched.all()
    assert fit.gain.low < gain < fit.gain.high and gain > 0.8 * best_gain(people) and fit.beats_random
    assert not chances.text[people.phone == 0].any()
    visits = chances.visit.groupby(people.side).mean()
    assert visits.b > 2 * visits.a
    reported = fit.arms.set_index(["group", "arm"]).share
    assert reported["b", "visit"] == pytest.approx(visits.b, abs=0.03)
    rates = fit.comparisons.set_index("policy").encouraged
    assert rates["random at the same rate"] == pytest.approx(rates["learned"], abs=0.01)
    assert fit.warning_codes == ("price-not-a-feature",)


def test_the_spending_curve_rises_above_its_baselines_and_its_slope_is_what_money_buys(fit):
    curves = {name: own.set_index("limit") for name, own in fit.spending.groupby("curve")}
    fair, free = curves["with gap limits"], curves["without gap limits"]
    assert fair.gain.is_monotonic_increasing and np.allclose(fair.spend, fair.index, rtol=0.05)
    assert (fair.takeup_gap_low < GAP).all() and free.takeup_gap_low[SPEND] > GAP
    assert all(free.gain[SPEND] > curves[name].gain[SPEND] for name in ("lottery", "best single arm"))
    assert curves["lottery"].spend[SPEND] == pytest.approx(free.spend[SPEND], rel=1e-3)
    below, above = fair.iloc[1], fair.iloc[3]
    assert fair.gain_per_unit[SPEND] == pytest.approx((above.gain - below.gain) / (above.spend - below.spend))
    assert np.allclose(fit.spending_arms.groupby(["curve", "limit", "group"]).share.sum(), 1)
    assert {"arms", "spending", "spending_gap", "spending_arms_1"} <= set(je.figures(fit))
    json.dumps(fit.to_dict(), allow_nan=False)


def test_one_draw_decides_the_arm_and_a_saved_policy_draws_the_same(fit, people, tmp_path):
    people = people.head(30_000)
    chances, arms = fit.policy.arm_probabilities(people), fit.policy.assign_arm(people, id="id", seed=3)
    assert list(chances) == ARMS and np.allclose(chances.sum(axis=1), 1)
    np.testing.assert_allclose(fit.policy.probability(people), 1 - chances.none, atol=1e-9)
    np.testing.assert_array_equal(fit.policy.assign(people, id="id", seed=3), arms != "none")
    fit.policy.save(tmp_path / "policy.jaxenc")
    again = je.load(tmp_path / "policy.jaxenc").assign_arm(people[::-1], id="id", seed=3)
    np.testing.assert_array_equal(again[::-1], arms)
    for at_most in (None, 4000):
        chances = fit.policy.arm_probabilities(people, at_most=at_most)
        drawn = pd.get_dummies(fit.policy.assign_arm(people, at_most=at_most)).reindex(
            columns=ARMS, fill_value=False
        )
        assert not (drawn & (chances == 0)).any(axis=None)
        assert ((drawn.sum() - chances.sum()).abs() <= 4 * (chances * (1 - chances)).sum() ** 0.5 + 1).all()
    assert (~drawn.none).sum() == 4000
    with pytest.raises(je.DataError, match="'phone'"):
        fit.policy.assign(people.drop(columns="phone"))


@pytest.mark.long
@pytest.mark.parametrize(
    ("policy", "settings"),
    [
        ("threshold", {"method": "certified"}),
        ("linear", {"method": "two-stage", "denoise": False}),
        (je.Monotone(increasing="x", hidden=4), {"method": "one-stage"}),
        (je.ResidualMLP(width=4, depth=1), {"method": "pareto", "reference": {"letter": 0.5}}),
    ],
)
def test_every_method_keeps_a_spend_on_takeup_a_cap_on_one_arm_and_parity_in_each_column(
    policy, settings, people
):
    study = STUDY.replace(group=["side", "sex"], parity="each")
    prices = {"letter": 2, "text": 2, "visit": 2}
    limits = [je.Spend(0.6, prices, on="takeup"), je.Budget(0.15, arm="visit"), je.TakeupParity(0.15)]
    fit = je.learn(study, policy, limits, **QUICK | settings)
    chances = fit.policy.arm_probabilities(people)
    paid = 2 * truth(people, chances.drop(columns="none"), "takeup").mean()
    errors = (fit.limits.held_out_high - fit.limits.held_out) / 2
    found = [paid, chances.visit.mean(), max(gap(people, chances, name) for name in ("side", "sex"))]
    assert (found < fit.limits.requested + 2 * errors).all()
    assert fit.limits.held_out[0] == pytest.approx(paid, abs=0.1) and paid > 0.3


@pytest.mark.long
def test_a_total_is_spent_on_the_list_with_two_arms_and_no_treatment(people):
    table = TABLE[TABLE.offer.isin(["none", "letter"])]
    study = study_of(table, treatment=None, covariates=["x", "z", "travel"])
    listed = people.head(8000).query("z < 1.5")
    limits = [je.Spend(total=5000, prices="travel"), je.EncouragementParity(0.3)]
    fit = je.learn(study, "linear", limits, population=listed, **QUICK | {"frontier": True})
    assert 0.97 * 5000 < fit.policy.probability(listed) @ listed.travel <= 5000
    assert fit.policy.arms == ("none", "letter") and set(fit.policy.assign_arm(listed)) == {"none", "letter"}
    assert "take-up" not in " ".join(fit.findings) and fit.frontier.empty and len(fit.spending)
    assert "takeup" not in je.figures(fit)


@pytest.mark.long
def test_a_village_gets_one_offer_and_a_capped_list_takes_whole_villages():
    def villages(rows, seed):
        table = draw(rows, seed).sort_values("x", ignore_index=True)
        return table.assign(village=(table.index + 7 * (table.id % 3)) // 20)

    limits = [je.Spend(0.5, {"letter": 1, "text": 1, "visit": 9})]
    fit = je.learn(study_of(villages(8000, 0), cluster="village"), "linear", limits, by_cluster=True, **QUICK)
    new = villages(10_000, 1)
    chances = fit.policy.arm_probabilities(new)
    assert (chances.groupby(new.village).std().fillna(0) < 1e-6).all(axis=None)
    assert chances.letter[new.x > 1].mean() > 0.5 > 10 * chances.letter[new.x < -0.5].mean()
    assert fit.gain.low < (truth(new, chances, "value") - new.value_none).mean() < fit.gain.high
    for at_most in (None, 1000):
        arms = pd.Series(fit.policy.assign_arm(new, at_most=at_most))
        assert (arms.groupby(new.village).nunique() == 1).all()
    assert 1000 - new.village.value_counts().max() < (arms != "none").sum() <= 1000
    shuffled = new.sample(frac=1, random_state=0)
    np.testing.assert_array_equal(fit.policy.assign_arm(shuffled), fit.policy.assign_arm(new)[shuffled.index])
    with pytest.raises(je.DataError, match="--cluster"):
        je.learn(STUDY, by_cluster=True, **QUICK)


@pytest.mark.long
def test_from_a_config_to_a_contact_list(tmp_path, monkeypatch, capsys, fit):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("study.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'encouragement = "offer"\ncontrol = "none"\ntreatment = "took"\noutcome = "y"\ngroup = "side"\n'
        'covariates = ["x", "z"]\neligible = { text = "phone" }\nnuisance = "glm"\nfolds = 3\n'
        'price = { letter = 1, text = 0.5, visit = "travel" }\n'
    )
    flags = f"--spend {SPEND} --takeup-gap {GAP} --policy linear --no-frontier --out fit --json"
    assert main(f"fit study.csv --config study.toml {flags}".split()) == 0
    assert json.loads(capsys.readouterr().out)["gain"]["estimate"] == pytest.approx(
        fit.gain.estimate, rel=0.05
    )
    assert (
        main(["assign", "fit/policy.jaxenc", "study.csv", "--id", "id", "--out", "list.csv", "--json"]) == 0
    )
    counts, written = json.loads(capsys.readouterr().out)["arms"], pd.read_csv("list.csv")
    assert list(written) == ["id", "probability", "encourage", "arm", *(f"probability_{arm}" for arm in ARMS)]
    assert written.arm.value_counts().to_dict() == counts
    assert list(written.arm) == list(je.load("fit/policy.jaxenc").assign_arm(TABLE, id="id"))
    assert (
        main(
            [
                "evaluate",
                "study.csv",
                "--config",
                "study.toml",
                "--policy",
                "arm:text",
                "--versus",
                "fit/policy.jaxenc",
            ]
        )
        == 0
    )
    for flags, message in [
        ("", "needs a limit on spending"),
        ("--spend 1 --price text=1 --price 2", "ARM=VALUE once"),
    ]:
        assert main(f"fit study.csv --config study.toml {flags} --out fit".split()) == 2
        assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    "simulator", [*several_arms.TUNING, *several_arms.HELD_OUT], ids=lambda one: one.name
)
def test_a_simulators_rows_average_to_its_truth(simulator):
    found = checked_draw(simulator, data_key(0), 100_000)
    arm, row = found.encouraged.astype(int), np.arange(100_000)
    in_arm = arm == np.arange(4)[:, None]
    residuals = [*(in_arm[1:] - found.truth.propensity)]
    for seen, true in ((found.treated, found.truth.takeup), (found.outcome, found.truth.outcome)):
        residuals += [*(in_arm * (seen - true[arm, row]))]
    products = np.array(residuals)[:, None] * np.vstack([row >= 0, found.group, found.covariates.T[:4]])
    assert np.abs(products.mean(axis=2) / products.std(axis=2)).max() * 100_000**0.5 < 4.2


@pytest.mark.long
def test_a_sweep_of_doses_paid_on_takeup_is_what_learn_gives(tmp_path):
    simulator, limits = SIMULATORS["vouchers"], {"spend": 3.0, "takeup_gap": 0.1}
    config = {"simulators": "vouchers", "rows": 20_000, "seeds": 1, "methods": "naive", "denoise": True}
    (row,) = je.sweep(config | {"population": 100_000, "limits": limits}, tmp_path).itertuples()
    spend = je.Spend(3.0, {5: 5, 10: 10, 20: 20}, on="takeup")
    study = simulated_study(simulator, je.simulate(simulator, 20_000))
    fit = je.learn(
        study, "linear", [spend, je.TakeupParity(0.1)], method="naive", nuisance="glm", frontier=False
    )
    new = fixed_draw(simulator, 100_000)
    chances = (
        fit.policy.arm_probabilities(pd.DataFrame(new.covariates, columns=simulator.covariates)).to_numpy().T
    )
    assert row.gain == pytest.approx(
        (chances * (new.truth.outcome - new.truth.outcome[0])).sum(axis=0).mean(), rel=0.02
    )
    assert row.spend == pytest.approx(([0, 5, 10, 20] @ (chances * new.truth.takeup)).mean(), rel=0.02)
    assert row.spend_price > 0 and row.takeup_gap_price > 0 and row.gain > 0.85 * row.best_gain
