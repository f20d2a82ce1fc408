import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxenc as je
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")

RULES = {
    "threshold": lambda t: t.a > 0.5,
    "oblique": lambda t: t.a + t.b > t.c,
    "ring": lambda t: t.a**2 + t.b**2 > 1.4,
    "chequerboard": lambda t: t.a * t.b > 0,
    "overridden once in a hundred": lambda t: np.where(t.a > 0, 0.99, 0.01),
    "steep": lambda t: expit(5 * t.a),
    "a small excluded region": lambda t: np.where(t.b > 1.8, 0, 0.5),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_is_refused_even_if_a_glm_would_smooth_it_over(draw, study_of, rule):
    study = study_of(draw(2500, propensity=RULES[rule]))
    with pytest.raises(je.DataError, match=r"no overlap in 'R'.*jaxenc scorecard.*je\.bounds"):
        je.evaluate(study, "everyone", nuisance="glm")


@pytest.mark.quick
def test_the_rows_that_are_flagged_are_those_under_the_rule(draw, study_of):
    table = draw(3000, propensity=lambda t: np.select([t.a > 1, t.b < -1], [1, 0], 0.5))
    unseen = CrossFit(study_of(table)).unseen.rare
    for arm, truly in enumerate([table.e == 1, table.e == 0]):
        assert unseen[arm, truly].mean() > 0.85 and unseen[arm, ~truly].mean() < 0.01


def test_a_given_propensity_neither_hides_nor_excuses_a_rule(draw, study_of):
    table = draw(1000, propensity=lambda t: np.where(t.a > 0.5, 1, 0.4))
    smooth = je.Predictions(0.6, np.zeros((2, 1000)), np.zeros((2, 1000)))
    for settings, nuisance in (({"propensity": "e"}, "glm"), ({"propensity": 0.6}, "glm"), ({}, smooth)):
        with pytest.raises(je.DataError, match="no overlap"):
            je.scores(study_of(table, **settings), nuisance=nuisance)


@pytest.mark.parametrize("stratum_size", [10, 200])
def test_strata_that_fix_the_arm_are_refused(draw, study_of, stratum_size):
    table = draw(1200, propensity=lambda t: t.index // stratum_size % 2)
    with pytest.raises(je.DataError, match="no overlap"):
        require_overlap(CrossFit(study_of(table.assign(site=table.index // stratum_size), strata=["site"])))


def test_a_small_group_without_overlap_is_named(draw, study_of):
    table = draw(4000).assign(group=lambda t: np.where(t.index < 100, "few", "many"), e=0.5)
    table.loc[:59, ["e", "R"]] = 0.001, 0
    with pytest.raises(je.DataError, match="60% of the group 'few'"):
        require_overlap(CrossFit(study_of(table, propensity="e")))


@pytest.mark.parametrize(
    ("chance", "rows", "stratum_size"),
    [
        (lambda t: 0.5, 60, None),
        (lambda t: 0.005, 6000, None),
        (lambda t: expit(t.a), 1500, None),
        (lambda t: 0.5, 1500, 3),
        (lambda t: 0.2, 1500, 12),
    ],
    ids=["tiny", "a rare arm", "confounded", "tiny strata", "some strata with one arm"],
)
def test_chance_raises_no_alarm(draw, study_of, chance, rows, stratum_size):
    for seed in range(3):
        table = draw(rows, seed, propensity=chance).assign(site=np.arange(rows) // (stratum_size or rows))
        study = study_of(table, group=None, strata=["site"] if stratum_size else [])
        assert not CrossFit(study, seed=seed).without_overlap.any()


def test_mild_clipping_is_counted_and_not_refused(draw, study_of):
    table = draw(4000, propensity=lambda t: expit(1.7 * t.a))
    clipped = int(((table.e < 0.01) | (table.e > 0.99)).sum())
    with pytest.warns(je.JaxencWarning, match=f"{clipped} of 4,000 propensities were clipped"):
        result = je.evaluate(study_of(table, propensity="e"), "everyone", nuisance="glm")
    assert clipped > 0 and result.settings["clipped"] == clipped


def test_a_policy_that_needs_no_unseen_arm_is_allowed(draw, study_of):
    table = draw(4000, propensity=lambda t: np.where(t.a > 0.5, 1, 0.4))
    study, wider = study_of(table), (table.a > 0).to_numpy()
    observed = je.evaluate(study, "observed", nuisance="glm")
    assert observed.value.estimate == pytest.approx(table.Y.mean())
    assert observed.to_dict()["gain"]["estimate"] is None
    value = je.evaluate(study, wider, nuisance="glm").value
    assert abs(value.estimate - np.where(wider, table.m1, table.m0).mean()) < 3 * value.se
    change = je.compare(study, wider, table.a > 0.5, nuisance="glm").gain
    assert abs(change.estimate - np.mean((table.m1 - table.m0) * table.a.between(0, 0.5))) < 3 * change.se
    with pytest.raises(je.DataError, match="no overlap"):
        je.compare(study, wider, "nobody", nuisance="glm")


@pytest.mark.parametrize("policy", ["everyone", "nobody", 0.3])
def test_dane_county_is_refused(real_study, policy):
    table = pd.read_csv(real_study("dane_psa.csv")).query("Z == 1")
    roles = {"encouragement": "DMF", "treatment": "cash_bail", "outcome": "Y_FTA", "group": "White"}
    study = je.Study(table, **roles, covariates=["FTAScore", "NCAScore", "Age"], minimize=True)
    with pytest.raises(je.DataError, match="no overlap in 'DMF'"):
        je.evaluate(study, policy, nuisance="glm")
