"""Everything in an audit but the driver."""

import json

import numpy as np
import pytest

import jaxenc as je
from experiments.case_studies.audit_accuracy import simulated_study
from experiments.case_studies.audit_designs import Design, harder_to_reach
from jaxenc.auditing.diagnosis import diagnose
from jaxenc.auditing.heterogeneity import calibration_table, qini
from jaxenc.estimation.crossfit import CrossFit

ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome"}
FLAT = Design("inconclusive", lambda x, last: 0.4 + 0 * x[0], lambda x, last: 1 + 0 * x[0])
OPT_IN = Design("takeup", harder_to_reach, opt_in=0.6)
TRUE_EFFECTS = {"responsiveness": "responsiveness", "efficacy": "efficacy"}


@pytest.fixture(scope="module")
def study():
    return OPT_IN.study(20_000, 0, encouragement_cost=0.05)


@pytest.fixture(scope="module")
def learned(quiet_audit, study):
    return quiet_audit(study)


@pytest.fixture(scope="module")
def oracle(quiet_audit, study):
    return quiet_audit(study, effects=TRUE_EFFECTS)


def near(row, name, truth):
    return abs(row[name] - truth) < 0.9 * (row[f"{name}_high"] - row[f"{name}_low"])


def test_predicted_effects_follow_the_truth_and_pass_the_tests(learned, study):
    for effect in TRUE_EFFECTS:
        assert np.corrcoef(learned.effects[effect], study.table[effect])[0, 1] > 0.9
    assert learned.tables()["calibration"]["real"].all()
    assert learned.qini.low > 0
    totals = learned.tables()["distributions"].groupby(["effect", "group"])["share"].sum()
    np.testing.assert_allclose(totals, np.ones(6))


def test_true_effects_are_calibrated_and_give_the_true_qini_curve(oracle, study):
    assert all(near(row, "slope", 1.0) for _, row in oracle.tables()["calibration"].iterrows())
    score = np.sort(study.table["responsiveness"] * study.table["efficacy"])[::-1] - 0.05
    row = oracle.tables()["qini"].set_index("budget").loc[0.3]
    assert near(row, "targeted", score[:6000].sum() / 20_000)
    assert near(row, "advantage", score[:6000].sum() / 20_000 - 0.3 * score.mean())


def test_the_selected_match_the_truth_and_their_gain_splits_exactly(oracle, study):
    table = study.table.eval("score = responsiveness * efficacy")
    selected = oracle.tables()["selected"]
    for _, row in selected.query("budget == 0.3").iterrows():
        own = table[(table["score"] > table["score"].quantile(0.7)) & (table["group"] == int(row["group"]))]
        assert all(near(row, effect, own[effect].mean()) for effect in ("score", *TRUE_EFFECTS))
    whole = selected.dropna().eval("share * (responsiveness * efficacy + covariance - cost)")
    np.testing.assert_allclose(whole, selected.dropna()["gain"])
    both = selected.merge(oracle.tables()["budgets"], on=["budget", "group"])
    np.testing.assert_allclose(both["gain_x"], both["gain_y"], atol=1e-12)


def test_the_matching_budget_covers_the_truth(oracle, study):
    table = study.table.eval("gain = responsiveness * efficacy - 0.05")
    curves = [np.cumsum(np.sort(own)[::-1]) / len(own) for _, own in table.groupby("group")["gain"]]
    matching = oracle.tables()["matching"].set_index("budget")
    needed = np.argmax(curves[1] >= curves[0][len(curves[0]) // 10]) / len(curves[1])
    assert 0.2 < needed < 0.3 and near(matching.loc[0.1], "needed", needed)
    assert curves[1].max() < curves[0][len(curves[0]) // 2] and matching.loc[0.5, "needed"] == np.inf


def test_self_selection_of_those_who_gain_least_is_found(learned, study):
    table = study.table.eval("score = responsiveness * efficacy")
    row = learned.tables()["self_selection"].iloc[0]
    assert near(row, "advantage", table["encouraged"].cov(table["score"]))
    assert row["efficacy"] < 0
    assert any("targets worse than a lottery" in text for text in learned.findings)


def test_noise_is_not_reported_as_a_finding(quiet_audit):
    audit = quiet_audit(FLAT.study(5000, 0))
    assert not audit.tables()["calibration"]["real"].any()
    assert not audit.tables()["alignment"]["reliable"].any()
    assert audit.tables()["self_selection"].empty and audit.proxies == ()
    assert any("no evidence that targeting" in text for text in audit.findings)


@pytest.mark.slow
def test_the_tests_of_heterogeneity_keep_their_level():
    claims = []
    for seed in range(300):
        effects = diagnose(
            CrossFit(FLAT.study(2000, seed, propensity=0.5), nuisance="glm"), "auto", {}, None
        ).effects
        claims.append([*calibration_table(effects)["real"], qini(effects, 0.3)[1].estimate.low > 0])
    assert np.mean(claims, axis=0).max() < 0.025 + 3 * np.sqrt(0.025 * 0.975 / 300)


def test_the_stylised_models_proxy_is_found_and_priced(quiet_audit):
    audit = quiet_audit(simulated_study("stylised", 20_000))
    assert audit.proxies == ("takeup_only",)
    _, blind, change = (row for _, row in audit.tables()["blind"].iterrows())
    assert near(blind, "encouragement_gap", 0.0) and near(blind, "takeup_gap", 0.028)
    assert near(change, "gain", -0.003) and change["takeup_gap_high"] < 0


def test_a_rows_own_outcome_does_not_move_its_prediction(quiet_audit):
    table = OPT_IN.draw(4000, 0)
    changed = table.assign(outcome=table["outcome"] + 30 * (table.index == 7))
    before, after = (
        quiet_audit(je.Study(one, group="group", covariates=["x1", "x2"], **ROLES)).effects["score"]
        for one in (table, changed)
    )
    moved = (after - before).abs()
    assert moved[7] < 0.2 * moved.mean()


def test_supplied_scores_may_cover_dropped_rows_and_are_used(quiet_audit):
    table = OPT_IN.draw(3000, 0)
    table.loc[:9, "group"] = np.nan
    given = (table["responsiveness"] * table["efficacy"]).to_numpy()
    study = je.Study(table, group="group", covariates=["x1"], **ROLES)
    audit = quiet_audit(study, effects={"score": given[:, None]}, reference=1.0)
    np.testing.assert_array_equal(audit.effects["score"], given[10:])
    assert audit.effects.index[0] == 10
    assert audit.compared == ("1", "0") and audit.rows_dropped == 10


AWKWARD = {
    "no groups": lambda table: (table, {"group": None}),
    "no covariates": lambda table: (table, {"covariates": []}),
    "everyone complies": lambda table: (table.assign(treated=table["encouraged"]), {}),
    "constant outcome": lambda table: (table.assign(outcome=2.0), {}),
    "outcome is the treatment": lambda table: (table.assign(outcome=table["treated"]), {}),
    "encouragement puts people off": lambda table: (table.assign(encouraged=1 - table["encouraged"]), {}),
    "a tiny group": lambda table: (table.assign(group=np.where(table.index < 5, 2, table["group"])), {}),
    "a group that is never treated": lambda table: (
        table.assign(treated=table["treated"] * table["group"]),
        {},
    ),
    "zero weights": lambda table: (table.assign(weight=table.index % 3), {"weights": "weight"}),
    "a group with no outcomes": lambda table: (
        table.assign(outcome=table["outcome"].where(table["group"] == 0)),
        {},
    ),
    "no outcome without treatment": lambda table: (
        table.assign(outcome=table["outcome"].where(table["treated"] == 1)),
        {},
    ),
    "three purchases": lambda table: (table.assign(outcome=table["outcome"] * (table.index < 3)), {}),
    "forty rows": lambda table: (table.head(40), {}),
}


@pytest.mark.long
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_studies_give_a_whole_result(quiet_audit, case):
    table, settings = AWKWARD[case](OPT_IN.draw(800, 0))
    audit = quiet_audit(
        je.Study(table, **{"group": "group", "covariates": ["x1", "x2"], **ROLES, **settings})
    )
    tables = audit.tables()
    assert tables["selected"]["share"].between(0, 1).all()
    for name in ("groups", "selected"):
        assert not (tables[name].filter(regex="^responsiveness").abs() > 1).any(axis=None)
    json.dumps(audit.to_dict(), allow_nan=False)
    assert not any(word in text for text in (*audit.findings, *audit.warnings) for word in ("nan", "inf%"))
    assert np.isfinite(audit.effects[["responsiveness", "score"]]).all(axis=None)


def test_under_full_compliance_the_whole_gap_is_efficacy(quiet_audit):
    table = OPT_IN.draw(1500, 0).eval("treated = encouraged")
    audit = quiet_audit(je.Study(table, group="group", covariates=["x1", "x2"], **ROLES))
    assert audit.parts["takeup"] == audit.parts["alignment"] == je.Estimate(0, 0, 0, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 30}, "budget is 30"),
        ({"budget": float("nan")}, "budget is nan"),
        ({"efficacy": "instrumental"}, "Did you mean 'instrument'"),
        ({"reference": "7"}, "not a group of 'group'"),
        ({"effects": [1.0]}, "Give a dict"),
        ({"effects": {"eficacy": "x1"}}, "Did you mean 'efficacy'"),
        ({"effects": {"score": [1.0, 2.0]}}, "one number for each row"),
        ({"effects": {"responsiveness": np.full(300, 40.0)}}, "not percentage points"),
    ],
)
def test_bad_options_are_refused_with_the_remedy(options, message):
    with pytest.raises(je.DataError, match=message):
        je.audit(FLAT.study(300, 0), **options)


def test_a_study_without_overlap_is_refused():
    table = FLAT.draw(2000, 0).assign(encouraged=lambda table: (table["x1"] > 0) * 1)
    with pytest.raises(je.DataError, match="no overlap"):
        je.audit(je.Study(table, group="group", covariates=["x1"], **ROLES))
