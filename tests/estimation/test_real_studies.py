"""Default settings against published figures and DoubleML's. Run with -s to see the figures."""

import pandas as pd
import pytest

import jaxenc as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]


def assert_agrees(study, seed, *, takeup, outcome):
    result = je.evaluate(study, "everyone", seed=seed)
    for found, (estimate, se) in ((result.takeup_gain, takeup), (result.gain, outcome)):
        print(f"\n{study.roles.outcome}: {found.estimate:.4g} ({found.se:.3g}) against {estimate} ({se})")
        assert abs(found.estimate - estimate) <= se / 2
        assert found.se == pytest.approx(se, rel=0.15)
    assert result.settings["rows_without_overlap"] == 0


@pytest.mark.parametrize("seed", SEEDS)
def test_oregon(real_study, seed):
    study = je.Study(
        real_study("oregon.csv"),
        encouragement="treatment",
        treatment="medicaid",
        outcome="doc_num_mod_12m",
        covariates=["*_list"],
        weights="weight_12m",
        cluster="household_id",
        strata=["numhh_list", "wave_survey12m"],
    )
    assert_agrees(study, seed, takeup=(0.289, 0.0067), outcome=(0.308, 0.053))


@pytest.mark.parametrize("seed", SEEDS)
def test_job_corps(real_study, seed):
    table = pd.read_csv(real_study("jobcorps.csv"))
    roles = {"encouragement": "assignment", "treatment": "trainy1", "outcome": "earny4", "group": "female"}
    study = je.Study(table, **roles, covariates=list(table.loc[:, "female":"alcoholmis"]))
    assert_agrees(study, seed, takeup=(0.347, 0.009), outcome=(20.2, 3.9))


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.quick), *SEEDS[1:]])
def test_401k(seed):
    roles = {"encouragement": "e401k", "treatment": "p401k", "outcome": "nettfa", "group": "male"}
    study = je.Study(je.demo_data(), **roles, covariates=["inc", "age", "marr", "fsize"])
    assert_agrees(study, seed, takeup=(0.681, 0.009), outcome=(8.48, 1.27))


def test_illinois_needs_its_blank_treatment_explained(real_study):
    path = real_study("illinois_surveys.dta")
    roles = {
        "encouragement": "treat",
        "treatment": "hra_c_yr1",
        "outcome": "everscreen_0717",
        "group": "male",
    }
    with pytest.raises(je.DataError, match="blank_treatment"):
        je.Study(path, **roles, covariates=["*0716"])
    study = je.Study(path, **roles, covariates=["*0716"], blank_treatment=0)
    everyone = je.evaluate(study, "everyone")
    offered = study.treated[study.encouraged == 1].mean()
    assert (everyone.rows, everyone.rows_without_outcome) == (4834, 4834 - 3567)
    assert abs(everyone.takeup_gain.estimate - offered) < everyone.takeup_gain.se
    assert abs(everyone.gain.estimate - 0.040) < 0.009
    result = je.evaluate(study.replace(complete_cases=True), "everyone")
    print(f"\nIllinois: {result.takeup_gain.estimate:.4g} ({result.takeup_gain.se:.3g})")
    assert result.takeup_gain.estimate == pytest.approx(0.657, abs=0.02)
