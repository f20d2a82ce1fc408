"""Advice follows the sign and the certainty of the effects, on simulated trials."""

import numpy as np
import pandas as pd
import pytest

import jaxenc as je

ROLES = {"encouragement": "r", "treatment": "t", "outcome": "y", "group": "g", "covariates": ["x"]}
ROWS = 4000


def trial(lift, efficacy, **settings):
    """Encouragement's effect on take-up, and the treatment's on the outcome, in the groups a, b and so on."""
    rng = np.random.default_rng(0)
    group, r, x = rng.integers(len(lift), size=ROWS), rng.integers(2, size=ROWS), rng.normal(size=ROWS)
    lift = np.array(lift)[group]
    t = rng.random(ROWS) < np.where(lift < 0, 0.6, 0.1) + r * lift
    y = x + t * np.array(efficacy)[group] + 0.5 * rng.normal(size=ROWS)
    table = pd.DataFrame({"r": r, "t": t * 1, "y": y, "x": x, "g": np.array(list("abc"))[group]})
    return je.Study(table, **ROLES | settings)


UNEVEN, EVEN = (0.7, 0.2), (0.6, 0.6)
CASES = {
    "helps": (UNEVEN, (2, 2), {}, "outreach", ""),
    "harms": (UNEVEN, (-2, -2), {}, "stop", "ab"),
    "lowers what is to be lowered": (UNEVEN, (-2, -2), {"minimize": True}, "outreach", ""),
    "raises what is to be lowered": (UNEVEN, (2, 2), {"minimize": True}, "stop", "ab"),
    "treatment costs too much": (UNEVEN, (2, 2), {"treatment_cost": 4}, "stop", "ab"),
    "encouragement costs too much": (UNEVEN, (2, 2), {"encouragement_cost": 2}, "stop", "ab"),
    "encouragement just pays at best": (UNEVEN, (2, 2), {"encouragement_cost": 1.4}, "stop", "b"),
    "does nothing": (UNEVEN, (0, 0), {}, "none", ""),
    "helps one group less": (EVEN, (2, 1), {}, "treatment", ""),
    "harms one group": (EVEN, (2, -1), {}, "restrict", "b"),
    "harms both alike": (EVEN, (-1, -1), {}, "stop", "ab"),
    "unknown for those unmoved": ((0.7, 0.0), (2, -2), {}, "none", ""),
    "puts one group off": ((0.7, -0.3), (2, 2), {}, "restrict", "b"),
    "puts both off": ((-0.5, -0.2), (2, 2), {}, "stop", "ab"),
    "deters from harm": ((-0.5, -0.2), (-2, -2), {}, "none", ""),
}


@pytest.mark.parametrize("case", CASES)
def test_advice_follows_the_true_effects(quiet_audit, case):
    lift, efficacy, settings, advice, harmed = CASES[case]
    study = trial(lift, efficacy, **settings)
    known = {"responsiveness": np.array(lift)[study.group], "efficacy": np.array(efficacy)[study.group]}
    audit = quiet_audit(study, effects=known)
    assert (audit.to_dict()["advice"], audit.to_dict()["harmed"]) == (advice, list(harmed))
    text = " ".join(audit.findings)
    assert ("calls for better outreach" in text) == (advice == "outreach")
    assert ("advise against" in audit.findings[0]) == bool(harmed)
    assert "does more for" not in text or not harmed
    gains = known["responsiveness"] * (known["efficacy"] - study.sign * study.treatment_cost)
    assert abs(audit.gain.estimate - gains.mean() + study.sign * study.encouragement_cost) < 4 * audit.gain.se


def test_the_report_of_a_harmful_treatment_advises_against_it(quiet_audit, tmp_path):
    audit = quiet_audit(trial(UNEVEN, (-2, -2)))
    assert audit.driver == "takeup" and set(audit.tables()["groups"]["treatment"]) == {"harms"}
    je.write_report(audit, tmp_path / "audit.html")
    page = (tmp_path / "audit.html").read_text("utf-8")
    assert "would add to the harm" in page and "better outreach" not in page


def test_harm_is_named_without_groups(quiet_audit):
    audit = quiet_audit(trial(EVEN, (-1, -1), group=None))
    assert (audit.advice, audit.harmed) == ("stop", ()) and "is a loss" in audit.findings[0]
