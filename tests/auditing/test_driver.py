"""The split of the gap and the driver, against simulated truth."""

import numpy as np
import pytest

from experiments.case_studies.audit_accuracy import DRIVERS, score, simulated_study
from experiments.case_studies.audit_designs import DESIGNS, Design, harder_to_reach, helped_less, true_parts
from jaxenc.auditing.diagnosis import diagnose
from jaxenc.estimation.crossfit import CrossFit


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("confounded, take-up", marks=pytest.mark.quick),
        "confounded, efficacy",
        "confounded, no gap",
        "one-sided opt-in, 85/15, take-up",
        "survey, minimised, efficacy",
        "one group unmoved, take-up",
        "alignment",
        "four groups, efficacy",
    ],
)
def test_parts_sum_exactly_and_match_the_truth(quiet_audit, name):
    audit = quiet_audit(simulated_study(name, 20_000))
    assert audit.driver == DRIVERS[name] == audit.to_dict()["driver"]
    assert sum(part.estimate for part in audit.parts.values()) == pytest.approx(audit.gap.estimate, abs=1e-12)
    truth = true_parts(DESIGNS[name].draw(400_000, 99), *audit.compared)
    for part, figure in {"total": audit.gap, **audit.parts}.items():
        assert abs(figure.estimate - truth[part]) < 3.5 * figure.se, part


def test_confounding_overrules_the_unconfounded_reading(quiet_audit):
    audit = quiet_audit(simulated_study("confounded, no gap", 20_000), efficacy="unconfounded")
    assert audit.parts["efficacy"].excludes_zero, "this reading should be fooled here"
    assert audit.driver == "inconclusive"
    assert any("contradict unconfounded treatment" in text for text in audit.warnings)


def test_the_unconfounded_reading_is_right_and_sharper_where_it_holds(quiet_audit):
    design = Design("efficacy", efficacy=helped_less)
    loose, sharp = (
        quiet_audit(design.study(8000, 0), efficacy=name) for name in ("instrument", "unconfounded")
    )
    truth = true_parts(design.draw(400_000, 99), *sharp.compared)
    assert all(abs(part.estimate - truth[name]) < 3.5 * part.se for name, part in sharp.parts.items())
    assert sharp.parts["efficacy"].se < 0.7 * loose.parts["efficacy"].se


@pytest.mark.long
def test_a_driver_that_needs_the_stronger_assumption_says_so(quiet_audit):
    study = simulated_study("stylised", 20_000)
    strict, default = quiet_audit(study, efficacy="instrument"), quiet_audit(study)
    assert (strict.driver, default.driver, default.driver_rests_on) == (
        "inconclusive",
        "takeup",
        "unconfounded",
    )
    assert default.parts == strict.parts
    assert "further assumption" in default.findings[1]


@pytest.mark.long
def test_two_equal_causes_seldom_name_a_driver():
    # With these effects the take-up part and the efficacy part are both 0.255.
    design = Design(
        "inconclusive", harder_to_reach, lambda x, last: 1.5 - 0.9 * last + 0 * x[0], confounding=1
    )
    crossfits = (CrossFit(design.study(15_000, seed, propensity=0.5), nuisance="glm") for seed in range(8))
    gaps = [diagnose(crossfit, "auto", {}, None).gaps[0] for crossfit in crossfits]
    assert all(gap.clear for gap in gaps)
    # A driver is named in 5% of runs, so more than twice in eight has a chance of 0.6%.
    assert sum(gap.driver != "inconclusive" for gap in gaps) <= 2


@pytest.mark.long
def test_among_many_groups_a_gap_is_clear_only_if_its_interval_excludes_zero():
    crossfits = (
        CrossFit(simulated_study("four groups, no gap", 3000, seed), nuisance="glm") for seed in range(12)
    )
    gaps = [diagnose(crossfit, "instrument", {}, None).gaps[0] for crossfit in crossfits]
    assert all(gap.figures["total"].excludes_zero for gap in gaps if gap.clear)
    assert any(gap.total.estimate.excludes_zero and not gap.clear for gap in gaps)


def test_a_weak_first_stage_is_flagged_instead_of_divided_by(quiet_audit):
    audit = quiet_audit(simulated_study("weak first stage, no gap", 4000))
    assert audit.driver == "inconclusive"
    assert any("Weak first stage" in text for text in audit.warnings)
    assert audit.effects["efficacy"].isna().all() and audit.effects["extrapolated"].all()
    assert np.isfinite(audit.effects["score"]).all()


def test_units_sign_and_costs_change_only_what_they_should(quiet_audit):
    design = DESIGNS["confounded, take-up"]
    plain = quiet_audit(design.study(6000, 0))
    mirrored = quiet_audit(design.study(6000, 0).replace(minimize=True))
    assert mirrored.compared == plain.compared[::-1]
    assert mirrored.gap.estimate == pytest.approx(-plain.gap.estimate)
    costly = quiet_audit(design.study(6000, 0, treatment_cost=0.25, encouragement_cost=0.1))
    before, after = plain.tables()["groups"], costly.tables()["groups"]
    np.testing.assert_allclose(after["efficacy"], before["efficacy"] - 0.25, atol=1e-3)
    np.testing.assert_allclose(after["score"], before["score"] - 0.25 * before["responsiveness"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["takeup-gap", "efficacy-gap", "no-gap"])
def test_the_driver_is_right_in_nine_runs_of_ten(name):
    shares = score(name, 100, nuisance="glm")
    assert shares["right"] >= 0.9
    # Three standard errors below 95% at 100 runs.
    assert shares[["total", "takeup", "efficacy", "alignment"]].min() >= 0.885
