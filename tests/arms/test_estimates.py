"""Estimates with several arms, against plain pandas, simulated truth and published figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxenc as je
from tests.arms.conftest import ARMS, draw, study_of, truth

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
GLM = {"nuisance": "glm"}
PRICES = {"letter": 1.0, "text": 0.5, "visit": 3.0}


def by_x(table):
    """The policy that sends a letter where x is positive, and otherwise a text or a visit by lot."""
    high = (table.x > 0) * 1.0
    return pd.DataFrame(
        {"letter": high, "text": 0.6 * (1 - high), "visit": 0.3 * (1 - high), "none": 0.1 * (1 - high)}
    )


@pytest.mark.quick
def test_the_estimate_and_its_error_are_those_of_a_plain_estimator_with_costs_by_arm_and_person():
    table = draw(2000, confounded=True).query("-2.5 < x < 2.5")  # so that no propensity is clipped
    costs = {"letter": 0.1, "text": 0.0, "visit": "travel"}
    study = study_of(
        table, encouragement_cost=costs, treatment_cost=dict(zip(ARMS, (0.1, 0.2, 0.3, 0.4), strict=True))
    )
    given = (table[[f"{name}_{arm}" for arm in ARMS]].to_numpy().T for name in ("chance", "takeup", "value"))
    result = je.evaluate(study, by_x(table), nuisance=je.Predictions(*given))

    def score(arm, seen, model):
        model = table[f"{model}_{arm}"]
        return model + (table.offer == arm) * (table[seen] - model) / table[f"chance_{arm}"]

    outlay = {"none": 0, "letter": 0.1, "text": 0, "visit": table.travel}
    net = {
        arm: score(arm, "y", "value") - (1 + at) / 10 * score(arm, "took", "takeup") - outlay[arm]
        for at, arm in enumerate(ARMS)
    }
    gain = sum(by_x(table)[arm] * net[arm] for arm in ARMS) - net["none"]
    assert (result.gain.estimate, result.gain.se) == pytest.approx((gain.mean(), gain.sem()), rel=1e-6)
    assert result.groups["b"].gain.estimate == pytest.approx(gain[table.side == "b"].mean(), rel=1e-6)
    assert result.arms.share[:4].tolist() == pytest.approx(by_x(table)[ARMS].mean().tolist())


def test_every_way_of_giving_a_policy_agrees():
    table = draw(1000).assign(plan=lambda table: np.where(table.x > 0, "Letter", "none"))
    study, high = study_of(table), (table.x > 0) * 1.0
    forms = [
        "column:plan",
        table.plan,
        table.plan[::-1],
        {"letter": high},
        np.stack([high, 0 * high, 0 * high]),
    ]
    assert len({round(je.evaluate(study, one, **GLM).gain.estimate, 10) for one in forms}) == 1
    assert je.evaluate(study, "observed", **GLM).value.estimate == pytest.approx(table.y.mean())
    paired = je.compare(study, "arm:visit", {"text": 1}, **GLM).value.estimate
    visit, text = (je.evaluate(study, f"arm:{arm}", **GLM).gain.estimate for arm in ("visit", "text"))
    assert paired == pytest.approx(visit - text)
    for vague, message in [
        ("everyone", "Say which"),
        (0.3, "Say which"),
        ("arm:txt", "'text'"),
        ({"text": 0.7, "visit": 0.7}, "sum to 1.4"),
    ]:
        with pytest.raises(je.DataError, match=message):
            je.evaluate(study, vague, **GLM)


@pytest.mark.long
@pytest.mark.parametrize(
    "awkward", ["phones", *(pytest.param(one, marks=pytest.mark.slow) for one in ("confounded", "blanks"))]
)
def test_intervals_cover_with_estimated_propensities(awkward):
    runs, options = 100, {awkward: True} if awkward != "blanks" else {}
    people, missed = draw(300_000, 1000, **options), np.zeros(2)

    def policy(table):
        chances = by_x(table)
        return chances.assign(
            text=chances.text * table.phone, none=chances.none + chances.text * (1 - table.phone)
        )

    takeup = truth(people, policy(people), "takeup").groupby(people.side).mean()
    true = (truth(people, policy(people), "value") - people.value_none).mean(), takeup.a - takeup.b
    for seed in range(runs):
        table = draw(1500, seed, **options)
        if awkward == "blanks":
            table["y"] = table.y.mask(
                np.random.default_rng(seed).random(1500)
                < 0.2 + 0.3 * (table.x > 0) * (table.offer == "letter")
            )
        study = study_of(table, eligible={"text": "phone"} if awkward == "phones" else None)
        result = je.evaluate(study, policy(table), folds=3, seed=seed, **GLM)
        missed += [
            not one.low <= value <= one.high
            for one, value in zip((result.gain, result.gap("a", "b").takeup), true, strict=True)
        ]
    assert missed.max() <= stats.binom.ppf(0.995, runs, 0.05)


def test_a_policy_may_not_give_an_arm_to_those_who_cannot_get_it():
    table = draw(1500, phones=True)
    study = study_of(table, eligible={"text": "phone"})
    with pytest.raises(je.DataError, match="gives the arm 'text' to people who cannot get it"):
        je.evaluate(study, by_x(table), **GLM)
    with pytest.raises(je.DataError, match=r"never, got 'text'. Column 'phone' separates"):
        je.evaluate(study_of(table, covariates=["x", "phone"]), "arm:text", **GLM)


def test_lee_bounds_are_those_of_the_two_arms_concerned():
    table = draw(6000)
    table["y"] = table.y.mask((table.offer == "none") & (table.y < -1))
    known = dict.fromkeys(ARMS[1:], 0.25)
    found = je.evaluate(study_of(table, propensity=known), "arm:visit", **GLM).lee_bounds
    two = study_of(table, where={"offer": ["none", "visit"]}, propensity=0.5)
    alone = je.evaluate(two, "everyone", **GLM).lee_bounds
    assert (found.least, found.most, found.response_without) == pytest.approx(
        (alone.least, alone.most, alone.response_without)
    )
    assert found.low < 1.0 < found.high


def test_a_plain_trial_has_the_same_gain_and_no_figure_of_takeup(tmp_path):
    table = draw(2000)
    plain, full = (
        je.evaluate(study_of(table, treatment=name), "arm:visit", **GLM) for name in (None, "took")
    )
    assert plain.gain == full.gain and plain.to_dict()["takeup"]["estimate"] is None
    assert "take-up" not in " ".join(plain.findings).lower()
    model = je.effects(study_of(table, treatment=None), **GLM).predict(table)
    assert model.filter(regex="responsiveness|efficacy").isna().all(axis=None)
    assert model.gain_visit.mean() == pytest.approx(1.0, abs=3 * full.gain.se)
    audit = je.audit(study_of(table, treatment=None), prices=PRICES, **GLM)
    assert "no treatment column" in audit.findings[-1] and "responsiveness" not in audit.summary()
    je.write_report([plain, audit], tmp_path / "report.html")
    assert "Who takes the treatment" not in (tmp_path / "report.html").read_text()


@pytest.mark.long
def test_the_audit_says_which_arm_moves_which_group_and_at_what_cost(tmp_path):
    table = draw(12_000, phones=True)
    study = study_of(
        table, eligible={"text": "phone"}, encouragement_cost={"letter": 0, "text": 0, "visit": 0.2}
    )
    audit = je.audit(study, prices=PRICES, paid_on={"visit": "takeup"}, **GLM)
    for row in audit.tables()["arms"].dropna(subset="group").itertuples():
        own = table[(table.side == row.group) & ((table.phone == 1) | (row.arm != "text"))]
        moved = (own[f"takeup_{row.arm}"] - own.takeup_none).mean()
        cost = PRICES[row.arm] * (0.7 if row.arm == "visit" else 1) / moved
        # Twelve checks, so each gets about three standard errors.
        assert abs(row.responsiveness - moved) < 0.8 * (row.responsiveness_high - row.responsiveness_low)
        assert abs(1 / row.cost_per_enrolment - 1 / cost) < 0.8 * (
            1 / row.cost_per_enrolment_low - 1 / row.cost_per_enrolment_high
        )
    assert "In the group side = b, 'visit' raises take-up most" in " ".join(audit.findings)
    assert audit.driver in ("takeup", "inconclusive") and audit.rows == 12_000
    assert {"arms_responsiveness", "arms_cost_per_enrolment"} <= set(je.figures(audit))


def test_the_cost_of_an_enrolment_is_withheld_for_an_arm_that_moves_nobody():
    table = draw(2000)
    table["offer"] = table.offer.mask((table.offer == "none") & (table.id % 2 == 0), "card")
    costs = (
        je.audit(study_of(table, group=None), prices=1, **GLM)
        .tables()["arms"]
        .set_index("arm")
        .cost_per_enrolment
    )
    assert np.isnan(costs.card) and costs.visit == pytest.approx(2, rel=0.25)


@pytest.mark.long
def test_arms_learn_from_each_other_and_doses_more_so():
    """Eight doses act alike from the fourth on. There is no take-up to help."""
    errors = []
    for seed in range(2):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame(rng.normal(size=(7000, 6))).add_prefix("x")
        dose = rng.integers(9, size=7000)
        effect = np.c_[np.arange(9) > 0] * 0.15 * table.x0.to_numpy() + np.c_[np.arange(9) > 3] * (
            0.2 + 0.2 * table.x1.to_numpy()
        )
        table = table.assign(offer=dose * 10, y=effect[dose, np.arange(7000)] + rng.normal(size=7000))
        study = je.Study(
            table, encouragement="offer", control=0, outcome="y", covariates="x*", propensity=1 / 9
        )
        ordered, unordered = (
            je.effects(one, **GLM).predict(table).filter(like="gain").T
            for one in (study, study.replace(categorical="offer"))
        )
        apart = [
            je.effects(study.replace(where={"offer": [0, 10 * one]}, propensity=0.5), **GLM)
            .predict(table)
            .gain
            for one in range(1, 9)
        ]
        errors.append([np.mean((np.array(found) - effect[1:]) ** 2) for found in (ordered, unordered, apart)])
    ordered, unordered, apart = np.mean(errors, axis=0)
    assert ordered < unordered < apart


def test_the_effect_model_finds_who_needs_which_arm_and_nets_out_their_costs(people):
    table, new = draw(12_000), people.head(2000)
    gross = je.effects(study_of(table), **GLM).predict(new)
    for arm in ("letter", "text"):
        assert np.corrcoef(gross[f"gain_{arm}"], new[f"value_{arm}"] - new.value_none)[0, 1] > 0.85
    costly = study_of(
        table,
        encouragement_cost={"letter": 0.1, "text": 0, "visit": "travel"},
        treatment_cost={"letter": 0, "text": 1, "visit": 0},
    )
    net = je.effects(costly, **GLM).predict(new)
    np.testing.assert_allclose(gross.gain_visit - net.gain_visit, new.travel, atol=1e-5)
    paid = gross.gain_text - net.gain_text
    assert paid.mean() == pytest.approx(new.takeup_text.mean(), abs=3 * np.sqrt(0.25 / 3000))


@pytest.mark.long
def test_thornton_agrees_with_its_reference(real_study):
    study = je.Study(
        real_study("thornton.csv"),
        encouragement="Ti",
        control=0,
        treatment="got",
        outcome="anycond",
        group="male",
        covariates=["age", "mar", "educ2004", "land2004", "distvct"],
        cluster="villnum",
        strata="site",
    )
    references = {50: (0.311, 0.029), 100: (0.424, 0.030), 200: (0.513, 0.028), 300: (0.496, 0.031)}
    for band, (effect, error) in references.items():
        result = je.evaluate(study, f"arm:{band}")
        assert result.takeup_gain.estimate == pytest.approx(effect, abs=error / 2)
        assert result.takeup_gain.se == pytest.approx(error, rel=0.15)
        assert np.isnan(result.gain.se) and "gain-not-identified" in result.warning_codes


def test_hillstrom_agrees_with_its_reference(real_study):
    study = je.Study(
        real_study("hillstrom.csv"),
        encouragement="segment",
        control="No E-Mail",
        treatment="visit",
        outcome="spend",
        group="zip_code",
        covariates=["recency", "history", "mens", "womens", "newbie", "channel"],
    )
    references = {"Mens": [(0.0766, 0.0034), (0.770, 0.145)], "Womens": [(0.0452, 0.0032), (0.424, 0.130)]}
    for name, pairs in references.items():
        result = je.evaluate(study, f"arm:{name} E-Mail", **GLM)
        for found, (effect, error) in zip((result.takeup_gain, result.gain), pairs, strict=True):
            assert found.estimate == pytest.approx(effect, abs=error / 2) and found.se == pytest.approx(
                error, rel=0.15
            )
        assert not result.warnings
