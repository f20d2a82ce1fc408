"""Blank outcomes, against the simulator's truth and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from experiments.robust.designs import CELLS, DESIGNS
from jaxenc.wording.sentences import say

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome"}


def everyone(table):
    return table["a"] > 0


@pytest.mark.parametrize("name", ["blanks", "blanks-trial"])
def test_the_ranges_are_those_of_everyone_and_not_of_those_who_answered(name):
    design = DESIGNS[name]
    study, truth = design.sample(0, 12_000), design.truth(everyone)
    kept, dropped = (
        je.bounds(rows, "everyone", sensitivity=False, confidence=0.999, **design.options)
        for rows in (study, study.replace(complete_cases=True))
    )
    for figure in ("value", "value_change"):
        assert getattr(kept, figure).low < truth[figure] < getattr(kept, figure).high
        assert getattr(dropped, figure).high < truth[figure]
    assert kept.improves
    assert "if outcomes are missing at random" in kept.findings[0]
    assert any("Lee's bounds" in text for text in kept.findings)


def test_every_result_counts_the_blanks_and_states_the_assumption(analyse, tmp_path):
    study = DESIGNS["blanks"].sample(0)
    result = analyse(study, sensitivity=True)
    printed = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (printed["rows"], printed["rows_dropped"]) == (2000, 0)
    assert printed["rows_without_outcome"] == study.table["outcome"].isna().sum() > 500
    assert say("missing-at-random") in result.assumptions
    for table in (result.efficacy, result.summary(), result.tables()["extrapolation"]):
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)


def test_limits_are_held_on_everyone():
    design = DESIGNS["blanks"]
    study, people = design.sample(1, 8000), design.population
    options = design.options | {"sensitivity": False}
    card = je.scorecard(study, ["x"], constraints=[je.Budget(0.3)], fractional=True, **options)
    assert card.policy.probability(study.table).mean() == pytest.approx(0.3)
    fit = je.learn_robust(study, constraints=[je.Budget(0.35, on="takeup")], **options)
    # Take-up is 0.2 without the recommendation and 0.7 with it.
    takeup = 0.2 + 0.5 * fit.policy.probability(people).mean()
    assert takeup == pytest.approx(0.35, abs=3 * (0.35 * 0.65 / 4000) ** 0.5)


@pytest.mark.parametrize("name", ["silent", "silent-trial"])
def test_no_improvement_rests_on_people_who_never_have_an_outcome(name):
    design = DESIGNS[name]
    study, truth = design.sample(0, 6000), design.truth(everyone)["value_change"]
    options = design.options | {"sensitivity": False}
    assert truth < 0 < je.bounds(study.replace(complete_cases=True), "everyone", **options).value_change.low
    result = je.bounds(study, "everyone", **options)
    assert result.value_change.low < truth < result.value_change.high
    assert any("not identified" in text and "'site'" in text for text in result.warnings)
    assert not je.scorecard(study, CELLS, safe=True, **options).improves
    if name == "silent":
        # A policy that leaves those people as they are owes nothing to them.
        spared = np.where(study.table["site"], study.encouraged, 1)
        assert je.bounds(study, spared, **options).improves


def test_a_cell_with_no_outcome_is_found_amid_the_others():
    table = DESIGNS["slope"].sample(0).table
    silent = (table["a"] == 2) & (table["b"] == 1)
    study = je.Study(table.assign(outcome=table["outcome"].mask(silent)), covariates=CELLS, **ROLES)
    result = je.scorecard(study, CELLS, nuisance="glm", sensitivity=False)
    assert any(f"not identified for {silent.sum()} of" in text for text in result.warnings)


def test_an_outcome_recorded_only_for_the_treated_shows_no_effect():
    table = DESIGNS["slope"].sample(0).table
    table["outcome"] = table["outcome"].where(table["treated"] == 1)
    result = je.bounds(
        je.Study(table, covariates=CELLS, **ROLES), "everyone", nuisance="glm", sensitivity=False
    )
    assert result.value_change.identified_low < 0 < result.value_change.identified_high


@pytest.mark.parametrize(("policy", "way"), [("everyone", 1), ("nobody", -1)])
def test_lees_bounds_on_the_change_match_the_closed_form(policy, way):
    rng = np.random.default_rng(0)
    encouraged, outcome = rng.integers(0, 2, 8000), rng.random(8000)
    outcome[rng.random(8000) > 0.6 + 0.2 * encouraged] = np.nan
    columns = {
        "x": rng.normal(size=8000),
        "encouraged": encouraged,
        "treated": encouraged,
        "outcome": outcome,
    }
    study = je.Study(pd.DataFrame(columns), covariates="x", propensity=0.5, **ROLES)
    lee = je.bounds(study, policy, nuisance="glm", sensitivity=False).lee_bounds
    # Trimming a quarter from a uniform moves its mean by 1/8, and the policy switches half of the people.
    error = (lee.high - lee.most) / 1.96
    assert (lee.least, lee.most) == pytest.approx((-1 / 16, 1 / 16), abs=3 * error)
    gain = je.evaluate(study, "everyone", nuisance="glm").lee_bounds
    assert (lee.least, lee.most)[::way] == pytest.approx((way * gain.least / 2, way * gain.most / 2))


def test_numbers_for_the_complete_cases_alone_are_still_accepted(analyse):
    study = DESIGNS["blanks-trial"].sample(0, 1000)
    answered = int(study.has_outcome.sum())
    ready = je.Predictions(np.full(answered, 0.6), np.full((2, answered), 0.5), np.zeros((2, answered)))
    table = study.table.assign(floor=0 * study.table["outcome"])
    floored = je.Study(table, covariates=["x"], **ROLES)
    for result in (
        analyse(study, nuisance=ready),
        analyse(floored, uncertainty=je.Uncertainty(takeup_if_not=("floor", 1))),
    ):
        assert (result.rows, result.rows_dropped, result.rows_without_outcome) == (
            answered,
            1000 - answered,
            0,
        )
        assert any("analysis of complete cases" in text for text in result.warnings)


def test_a_policy_is_matched_to_the_rows_by_its_index_or_its_length():
    design = DESIGNS["blanks"]
    study = design.sample(0)
    chosen, options = study.table["x"] > 0, design.options | {"sensitivity": False}
    assert (
        je.bounds(study, chosen.sort_values(), **options).value == je.bounds(study, chosen, **options).value
    )
    assert je.bounds(study, chosen.to_numpy()[study.has_outcome], **options).rows == study.has_outcome.sum()
