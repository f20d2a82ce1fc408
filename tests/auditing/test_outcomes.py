"""Missing outcomes, mistyped ones, and agreement with ``evaluate``, on simulated studies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxenc as je
from experiments.case_studies.audit_designs import Design, harder_to_reach, true_parts

ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "group": "group"}
TRUE_EFFECTS = {"responsiveness": "responsiveness", "efficacy": "efficacy"}
DESIGN = Design("takeup", harder_to_reach, lambda x, last: 1.5 + 1.5 * x[0], opt_in=0.4)


def study_of(table, **settings):
    return je.Study(table, covariates=["x1", "x2", "x3"], **ROLES, **settings)


def answering(table, chance):
    return table.assign(outcome=table["outcome"].where(np.random.default_rng(1).random(len(table)) < chance))


@pytest.mark.parametrize("kind", ["plain", "blanks", "rare"])
def test_every_curve_ends_at_the_evaluation_of_everyone(quiet_audit, kind):
    table, settings = DESIGN.draw(3000, 0), {"encouragement_cost": 0.3, "treatment_cost": 0.2}
    if kind == "blanks":
        table = answering(table, expit(1 - table["x1"]))
    if kind == "rare":
        table, settings = table.assign(outcome=(table["outcome"] > 6) * 1), {"minimize": True}
    study = study_of(table, **settings)
    audit = quiet_audit(study, effects=TRUE_EFFECTS)
    with warnings.catch_warnings(action="ignore", category=je.JaxencWarning):
        expected = je.evaluate(study, "everyone", nuisance="glm")
    full = {name: one.query("budget == 1") for name, one in audit.tables().items() if "budget" in one}
    whole, *groups = (list(one.gain.columns("").values()) for one in (expected, *expected.groups.values()))
    np.testing.assert_allclose(full["budgets"].filter(regex="^gain"), [whole, *groups])
    np.testing.assert_allclose(full["selected"].filter(regex="^gain"), groups)
    np.testing.assert_allclose(audit.tables()["groups"].filter(regex="^gain"), groups)
    np.testing.assert_allclose(full["qini"].filter(like="targeted"), [whole])
    np.testing.assert_allclose(list(audit.gain.columns("").values()), whole)
    benefit = study.sign * table["responsiveness"] * (table["efficacy"] - study.treatment_cost)
    assert full["worthwhile"]["encouraged"].iloc[0] == pytest.approx(
        (benefit > study.encouragement_cost).mean()
    )


@pytest.mark.long
@pytest.mark.parametrize("efficacy", ["instrument", "unconfounded"])
def test_with_blank_outcomes_the_figures_describe_everyone(quiet_audit, efficacy):
    table = DESIGN.draw(12_000, 0)
    blanked = answering(table, 0.15 + 0.8 * expit(-2 * table["x1"]))
    audit = quiet_audit(study_of(blanked), efficacy=efficacy)
    assert audit.to_dict()["rows_without_outcome"] == blanked["outcome"].isna().sum()
    assert (audit.rows, audit.rows_dropped, len(audit.effects)) == (12_000, 0, 12_000)
    truth = true_parts(table, *audit.compared)
    for part, figure in {"total": audit.gap, **audit.parts}.items():
        assert abs(figure.estimate - truth[part]) < 3.5 * figure.se, part
    row, answered = audit.tables()["groups"].iloc[0], blanked.dropna()["efficacy"].mean()
    assert abs(row["efficacy"] - 1.5) < 0.9 * (row["efficacy_high"] - row["efficacy_low"])
    assert answered < row["efficacy_low"], "complete cases would be wrong here"
    row = audit.tables()["self_selection"].iloc[0]
    advantage = table["encouraged"].cov(table["responsiveness"] * table["efficacy"])
    assert abs(row["advantage"] - advantage) < 0.9 * (row["advantage_high"] - row["advantage_low"])


def test_a_group_with_no_outcomes_gets_no_confident_figure(quiet_audit):
    table = DESIGN.draw(4000, 0)
    audit = quiet_audit(study_of(answering(table, table["group"] == 0)))
    seen, unseen = (row for _, row in audit.tables()["groups"].iterrows())
    assert unseen[["efficacy", "score_low", "gain_low"]].isna().all() and unseen["encouraging"] == "unclear"
    assert seen["gain_low"] > 0 and unseen["responsiveness_low"] > 0
    assert (audit.driver, audit.advice) == ("inconclusive", "none") and np.isnan(audit.gap.se)
    assert "cannot measure" in audit.findings[0] and audit.tables()["matching"]["needed"].isna().all()
    assert audit.effects.query("group == '1'")["efficacy"].isna().all()


def test_a_gap_made_by_who_answers_is_within_lees_bounds(quiet_audit):
    table = Design("inconclusive", efficacy=lambda x, last: 0 * x[0]).draw(6000, 0)
    silent = (table["group"] == 0) & (table["encouraged"] == 1) & (table["outcome"] < -0.8)
    audit = quiet_audit(study_of(answering(table, ~silent)), effects=TRUE_EFFECTS)
    assert audit.gap.excludes_zero, "the estimate should be fooled here"
    assert audit.lee_bounds.low < 0 < audit.lee_bounds.high
    bounds = audit.tables()["lee_bounds"].set_index("group")
    assert "1" not in bounds.index
    own = table[table["group"] == 0]
    kept, controls = own.query("encouraged == 1 and outcome >= -0.8"), own.query("encouraged == 0")["outcome"]
    highest = controls.nlargest(round(len(controls) * len(kept) / own["encouraged"].sum()))
    assert bounds.at["0", "least"] == pytest.approx(kept["outcome"].mean() - highest.mean(), abs=0.01)
    assert any("By Lee's bounds the gap is" in text for text in audit.findings)


def test_effects_for_the_complete_cases_or_in_another_order_reach_their_rows(quiet_audit):
    table = answering(DESIGN.draw(1500, 0), 0.8)
    study, answered = study_of(table), table.dropna()
    shuffled = table.sample(frac=1, random_state=0)
    for given, rows in [
        ({name: answered[name].to_numpy() for name in TRUE_EFFECTS}, answered),
        ({"responsiveness": "responsiveness", "efficacy": answered["efficacy"]}, answered),
        ({"responsiveness": shuffled["responsiveness"], "efficacy": shuffled[["efficacy"]]}, table),
    ]:
        audit = quiet_audit(study, effects=given)
        assert audit.rows_dropped == len(table) - len(rows)
        pd.testing.assert_frame_equal(audit.effects[list(given)], rows[list(given)], check_names=False)


def test_a_mistyped_outcome_cannot_tip_a_finding(quiet_audit):
    rng = np.random.default_rng(0)
    table = Design("inconclusive").draw(4000, 0).assign(outcome=np.repeat(rng.normal(size=2000), 2))
    # Pairs that differ in nothing but the arm make the effect exactly 2.3 standard errors.
    table = table.assign(encouraged=table.index % 2, group=table.index // 2000)
    table["outcome"] += table["encouraged"] * 2.3 * table["outcome"].std() / np.sqrt(1000)
    clean = quiet_audit(study_of(table, propensity=0.5), effects=TRUE_EFFECTS)
    table.loc[1, "outcome"] = 60.0
    typed = quiet_audit(study_of(table, propensity=0.5), effects=TRUE_EFFECTS)
    assert clean.encouraging == typed.encouraging == "unclear"
    assert typed.gain.low < clean.gain.low + 0.1 * clean.gain.se
    assert any("holds both ways" in text for text in typed.warnings)
