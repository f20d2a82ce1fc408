"""Reading arms, prices and several group columns, and refusing what cannot be used."""

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from tests.arms.conftest import draw, study_of

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")]
TABLE = draw(1200)
PRICES = {"letter": 1, "text": 0.5, "visit": 3}


def test_arms_are_read_whatever_their_case_and_spaces_with_the_control_first():
    messy = TABLE.offer.mask(TABLE.id % 5 == 0, " " + TABLE.offer.str.upper()).mask(TABLE.id == 7)
    study = study_of(TABLE.assign(offer=messy), control="None")
    assert study.arm_labels == ("none", "letter", "text", "visit") and study.rows_dropped == 1
    assert list(np.array(study.arm_labels)[study.arm]) == list(TABLE.offer.drop(7))
    assert list(study.encouraged) == list(TABLE.offer.drop(7) != "none")
    assert (
        je.Study(messy.to_frame().join(TABLE.drop(columns="offer")), **study.settings()).fingerprint
        == study.fingerprint
    )


@pytest.mark.parametrize(
    ("labels", "settings", "order", "doses"),
    [
        ([0, 200, 50, 100], {}, ("0", "50", "100", "200"), True),
        ([0, 200, 50, 100], {"categorical": "offer"}, ("0", "50", "100", "200"), False),
        ([0, 1, 2, 3], {}, ("0", "1", "2", "3"), False),
        ([0, "big", "low", "mid"], {"doses": ["low", "mid", "big"]}, ("0", "low", "mid", "big"), True),
    ],
)
def test_amounts_are_doses_and_codes_are_not(labels, settings, order, doses):
    offer = TABLE.offer.map(dict(zip(["none", "letter", "text", "visit"], labels, strict=True)))
    study = study_of(TABLE.assign(offer=offer), control=0, **settings)
    assert (study.arm_labels, study._doses) == (order, doses)


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({}, {"control": "nome"}, "Did you mean 'none'"),
        ({}, {"control": None}, "name the one with no encouragement with --control"),
        ({"offer": TABLE.x.round(2)}, {"control": 0}, "an amount, not a set of arms"),
        ({"offer": TABLE.x.round(2)}, {"control": None}, "an amount, not a set of arms"),
        ({"offer": TABLE.offer.mask(TABLE.id == 3, "txet")}, {}, "'txet' .* has 1 row.*Did you mean 'text'"),
        ({"offer": TABLE.offer.replace("none", "NA")}, {"control": "NA"}, "read as a blank"),
        ({"y": TABLE.y.mask(TABLE.offer == "text")}, {}, "missing in the whole 'text' arm"),
        ({}, {"doses": ["text", "visit"]}, "doses must list each"),
        ({}, {"eligible": {"txt": "phone"}}, "Did you mean 'text'"),
        ({}, {"eligible": {"none": "phone"}}, "open to all"),
        ({}, {"eligible": {"text": "travel"}}, "yes or no"),
        ({}, {"propensity": "chance_text"}, "a number or a column for each"),
        ({}, {"propensity": 0.5}, "sum to 1.5"),
        ({}, {"encouragement_cost": {"text": 1}}, "no encouragement cost for 'letter', 'visit'"),
        ({}, {"encouragement_cost": "x"}, "negative in data row"),
        ({}, {"treatment": None, "treatment_cost": 1}, "needs to know who took the treatment"),
        ({}, {"group": ["side", "sx"]}, "Did you mean 'sex'"),
    ],
)
def test_a_study_that_cannot_be_used_is_refused_with_the_remedy(columns, settings, message):
    with pytest.raises(je.DataError, match=message):
        study_of(TABLE.assign(**columns), **settings)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (lambda: je.Spend(1, {"letter": 1, "text": 1}), "no price for 'visit'"),
        (lambda: je.Spend(1, PRICES | {"vist": 1}), "Did you mean 'visit'"),
        (lambda: je.Spend(1, PRICES | {"text": -1}), "price of 'text' is '-1'"),
        (lambda: je.Spend(1, PRICES | {"none": 1}), "control 'none' has a price"),
        (lambda: je.Spend(1, PRICES | {"visit": "travl"}), "Did you mean 'travel'"),
        (lambda: je.Spend(1, PRICES | {"visit": "gaps"}), "blank in data row 1"),
        (lambda: je.Spend(1), "needs prices"),
        (lambda: je.Spend(1, PRICES, total=5), "both a mean and a total"),
        (lambda: je.Spend(1, PRICES, on="take-up"), "Did you mean 'takeup'"),
        (lambda: je.Budget(0.1, arm="vist"), "Did you mean 'visit'"),
    ],
)
def test_a_limit_that_cannot_be_used_is_refused_with_the_remedy(limit, message):
    with pytest.raises(je.DataError, match=message):
        je.learn(study_of(TABLE.assign(gaps=TABLE.travel.shift())), constraints=limit())


def test_an_arm_that_a_stratum_lacks_is_named_and_then_allowed_for():
    table = TABLE.assign(site=np.where((TABLE.id % 3 == 0) & (TABLE.offer != "visit"), "far", "near"))
    study = study_of(table, strata="site")
    assert any("site = far got the arm 'visit'" in text for text in study.warnings)
    for refused in (je.learn, lambda study, **settings: je.evaluate(study, "arm:visit", **settings)):
        with pytest.raises(je.DataError, match=r"never, got 'visit'.*--eligible"):
            refused(study, nuisance="glm")
    assert je.evaluate(study, "arm:text", nuisance="glm").gain.se > 0
    told = study_of(table.assign(near=table.site == "near"), strata="site", eligible={"visit": "near"})
    result = je.evaluate(told, "arm:visit", nuisance="glm")
    assert not result.warnings and result.encouraged.estimate == pytest.approx((table.site == "near").mean())


def test_several_group_columns_are_crossed_or_kept_apart():
    crossed = je.evaluate(study_of(TABLE, group="side,sex"), "observed", nuisance="glm")
    for (side, sex), rows in TABLE.groupby(["side", "sex"]):
        assert crossed.groups[f"{side} & {sex}"].takeup.estimate == pytest.approx(rows.took.mean())
    apart = je.evaluate(study_of(TABLE, group=["side", "sex"], parity="each"), "observed", nuisance="glm")
    assert len(crossed.gaps) == 6 and list(apart.gaps) == [("side: a", "side: b"), ("sex: f", "sex: m")]
    for column, pair in zip(["side", "sex"], apart.gaps, strict=True):
        took = TABLE.groupby(column).took
        assert apart.gaps[pair].takeup.estimate == pytest.approx(-took.mean().diff().iloc[1])
        assert apart.gaps[pair].takeup.se == pytest.approx(np.hypot(*took.sem()))
    assert apart.widest_gap()[:2] == ("side: a", "side: b")


@pytest.mark.parametrize(
    "call",
    [
        lambda study: je.learn(study, constraints=je.TakeupParity(0.1)),
        lambda study: je.learn(study, constraints=je.Spend(1, PRICES, on="takeup")),
        je.frontier,
        je.takeup_gap_range,
        lambda study: je.bounds(study, "nobody"),
    ],
)
def test_in_a_plain_trial_what_needs_takeup_says_so(call):
    with pytest.raises(je.DataError, match=r"needs to know who took the treatment.*--treatment"):
        call(study_of(TABLE, treatment=None))


@pytest.mark.parametrize(
    "call",
    [lambda study: je.bounds(study, "nobody"), lambda study: je.scorecard(study, ["phone"]), je.learn_robust],
)
def test_bounds_and_scorecards_refuse_several_arms(call):
    with pytest.raises(je.DataError, match=r"has 4 arms. Keep the control and one other"):
        call(study_of(TABLE))


def test_twenty_arms_are_each_measured():
    rng = np.random.default_rng(0)
    arm, x = rng.integers(20, size=8000), rng.normal(size=8000)
    table = pd.DataFrame({"offer": arm * 10, "x": x, "y": x + arm / 10 + rng.normal(size=8000)})
    study = je.Study(table, encouragement="offer", control=0, outcome="y", covariates="x", propensity=0.05)
    gains = je.audit(study, nuisance="glm").tables()["arms"]
    assert np.abs(gains.gain - np.arange(1, 20) / 10).max() < 3.5 * np.sqrt(2 / 400)
