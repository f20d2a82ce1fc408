"""False claims and the coverage of intervals, on simulated studies that are skewed or oddly shaped."""

import numpy as np
import pytest
from scipy import stats

import jaxenc as je
from experiments.case_studies.audit_accuracy import score
from experiments.case_studies.audit_claims import STUDIES, Skewed, rates
from experiments.case_studies.audit_designs import DESIGNS, true_parts
from jaxenc.auditing.effects import lifts
from jaxenc.auditing.levels import levels_for
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.influence import Subpopulation, group_populations


def most(rate, runs):
    """A count that chance exceeds once in a thousand."""
    return stats.binom.ppf(0.999, runs, rate)


def gap_in_score(design, rows, seed):
    study = design.study(rows, seed).replace(propensity=design.encouraged)
    given = je.Predictions(
        design.encouraged, np.full((2, rows), 0.5), np.full((2, rows), study.outcome.mean())
    )
    signal = lifts(CrossFit(study, nuisance=given))[1]
    first, second = (group.mean(signal) for group in group_populations(study).values())
    return first - second


@pytest.mark.long
@pytest.mark.parametrize("outcome", ["rare", "zero-inflated"])
def test_a_gap_of_nothing_is_covered_when_an_arm_has_few_events(outcome):
    gaps = [gap_in_score(Skewed(outcome, (0.85, 0.15), 0.9, numbers=1), 2000, seed) for seed in range(100)]
    assert sum(gap.estimate.excludes_zero for gap in gaps) <= most(0.05, 100)
    assert sum(gap.direction(0.005) != 0 for gap in gaps) <= most(0.005, 100)


def test_the_p_value_is_the_level_at_which_the_interval_touches_zero():
    for seed in range(3):
        gap = gap_in_score(Skewed("zero-inflated", (0.85, 0.15), 0.9), 2000, seed)
        ends = gap.interval(gap.p_value)
        assert min(abs(ends.low), abs(ends.high)) < 1e-6 * gap.se


def test_with_no_event_in_an_arm_the_interval_is_close_to_newcombes():
    table = Skewed("rare").draw(1000, 0).assign(encouraged=lambda rows: (rows.index >= 100) * 1)
    table["outcome"] = (table.index >= 991) * 1
    roles = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome"}
    study = je.Study(table, covariates=["x1"], propensity=0.9, **roles)
    given = je.Predictions(0.9, np.full((2, 1000), 0.5), np.zeros((2, 1000)))
    ours = Subpopulation(study, np.arange(1000)).mean(lifts(CrossFit(study, nuisance=given))[1]).estimate
    with_it, without = (stats.binomtest(*arm).proportion_ci(method="wilson") for arm in ((9, 900), (0, 100)))
    assert ours.low == pytest.approx(0.01 - np.hypot(0.01 - with_it.low, without.high), rel=0.1)


@pytest.mark.parametrize("group", ["group", None])
def test_the_levels_of_the_findings_sum_to_five_percent(group):
    assert sum(levels_for(Skewed("rare").study(500, 0).replace(group=group))) == pytest.approx(0.05)


@pytest.mark.parametrize("name", ["alignment, interaction", "alignment, wave"])
def test_alignment_is_found_when_the_models_of_both_effects_miss_it(quiet_audit, name):
    design = DESIGNS[name]
    audit = quiet_audit(design.study(20_000, 0), effects={"responsiveness": 0.4, "efficacy": 1.0})
    truth, found = (
        true_parts(design.draw(200_000, 99), *audit.compared)["alignment"],
        audit.parts["alignment"],
    )
    assert abs(found.estimate - truth) < 3 * found.se < abs(truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_findings_seldom_claim_anything_when_nothing_is_there(name):
    assert 100 * rates(name, 100)["any"] <= most(0.05, 100)


@pytest.mark.slow
def test_a_real_gap_in_a_skewed_outcome_is_still_found():
    assert rates("lognormal", 30, 6000, lift=2.0)["gap"] >= 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows"),
    [
        *((f"alignment, {shape}", 5000) for shape in ("U shape", "interaction", "wave")),
        ("alignment, wave", 20_000),
    ],
)
def test_alignment_is_covered_where_the_learner_has_the_wrong_shape(name, rows):
    assert 100 * (1 - score(name, 100, rows, nuisance="glm")["alignment"]) <= most(0.05, 100)
