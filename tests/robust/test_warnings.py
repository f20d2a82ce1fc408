"""The estimator's warnings reach every robust result, and no claim rests on what they warn of."""

import json

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

import jaxenc as je
from experiments.robust.designs import CELLS, DESIGNS
from jaxenc.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome"}
MISSTATED = DESIGNS["misstated"]


def saying(result, words):
    return [text for text in result.warnings if words in text]


def test_a_contradicted_propensity_is_reported_in_the_estimators_words(analyse):
    study = MISSTATED.sample(0)
    (expected,) = saying(je.evaluate(study, "everyone", nuisance="glm"), "contradict")
    with pytest.warns(je.JaxencWarning) as caught:
        result = analyse(study)
    assert expected in result.warnings
    assert [str(one.message) for one in caught] == list(result.warnings) == result.to_dict()["warnings"]
    assert not result.improves


@pytest.mark.parametrize("source", ["number", "predictions", "glm"])
def test_no_improvement_rests_on_a_propensity_that_the_data_contradict(source):
    study, nuisance = MISSTATED.sample(1, 4000), "glm"
    if source != "number":
        study = study.replace(propensity=None)
    if source == "predictions":
        nuisance = je.Predictions(np.full(4000, 0.5), np.full((2, 4000), 0.45), np.full((2, 4000), 0.5))
    # The arms' raw difference, which that propensity gives, is 0.5. The true effect is nothing.
    assert je.evaluate(study, "everyone", nuisance=nuisance).gain.low > 0.3
    result = je.bounds(study, "everyone", nuisance=nuisance, sensitivity=False, confidence=0.999)
    assert result.value_change.low < 0 < result.value_change.high < 0.15
    assert saying(result, "set aside")


def test_a_column_of_wrong_propensities_still_tells_who_was_likelier_to_be_encouraged():
    table = MISSTATED.sample(2, 4000).table
    table = table.assign(chance=0.75 - 0.5 * ((table["a"] + table["b"]) % 2))
    study = je.Study(table, covariates=["a"], propensity="chance", **ROLES)
    change = je.bounds(study, "everyone", nuisance="glm", sensitivity=False, confidence=0.999).value_change
    assert change.low < 0 < change.high < 0.15


def test_the_command_prints_and_reports_the_warning(tmp_path, capsys):
    MISSTATED.sample(0).table.to_csv(tmp_path / "data.csv", index=False)
    flags = [f"--{role}={column}" for role, column in ROLES.items()]
    flags += [
        "--covariates=a,b",
        "--cells=a",
        "--propensity=0.2",
        "--nuisance=glm",
        f"--out={tmp_path / 'out'}",
    ]
    assert main(["scorecard", str(tmp_path / "data.csv"), *flags]) == 0
    written = json.loads((tmp_path / "out" / "results.json").read_text())["warnings"]
    for text in (capsys.readouterr().err, (tmp_path / "out" / "report.html").read_text(), " ".join(written)):
        assert "contradict the given propensity" in text


def test_warnings_of_the_learners_the_coding_and_the_clusters_travel(analyse):
    table = DESIGNS["null-trial"].sample(0, 600).table
    table = table.assign(treated=1 - table["treated"], weight=table["a"], site=np.arange(600) % 24)
    study = je.Study(table, covariates=CELLS, weights="weight", cluster="site", **ROLES)
    result = analyse(
        study, nuisance=je.Nuisance(propensity="glm", takeup="glm", outcome=KNeighborsRegressor())
    )
    for words in ("unweighted", "lowers take-up", "too few clusters"):
        assert len(saying(result, words)) == 1


def test_reversed_coding_is_noticed_under_a_fixed_rule():
    table = DESIGNS["null"].sample(0).table
    study = je.Study(table.assign(treated=1 - table["treated"]), covariates=CELLS, **ROLES)
    result = je.bounds(study, "everyone", uncertainty=je.Uncertainty(lipschitz=0.1), sensitivity=False)
    assert saying(result, "lowers take-up")


@pytest.mark.parametrize("name", ["slope", "mixed"])
def test_a_lack_of_overlap_raises_no_alarm(analyse, name):
    result = analyse(DESIGNS[name].sample(0))
    assert result.rows_without_overlap > 500
    assert not [text for text in result.warnings if "overlap" in text or "clipped" in text]


def test_a_fit_numbers_rows_as_the_users_table_does():
    table = DESIGNS["slope"].sample(0).table
    table.loc[[1500, 1501, 1502], "outcome"] = 5000.0
    fit = je.learn_robust(je.Study(table, covariates=CELLS, **ROLES), sensitivity=False)
    (named,) = saying(fit, "data row")
    assert "data row 1,501" in named


def test_training_rows_are_recognised_and_show_no_improvement(tmp_path):
    design = DESIGNS["slope"]
    study = design.sample(0, 6000)
    some = je.Study(study.table.iloc[:100:-1], covariates=CELLS, group="group", **ROLES)
    for fit in (je.scorecard(study, CELLS, sensitivity=False), je.learn_robust(study, sensitivity=False)):
        fit.policy.save(tmp_path / "policy")
        again, fresh = (
            je.bounds(rows, je.load(tmp_path / "policy"), sensitivity=False)
            for rows in (some, design.sample(1, 6000))
        )
        assert saying(again, "trained on many of these rows")
        assert again.value_change.low > 0 and not again.improves
        assert fresh.improves and not saying(fresh, "trained on")
