"""Few events, a mistyped cell and a tiny group, and the safe mode of learn_robust, against the truth."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxenc as je
from experiments.robust import coverage, safe
from experiments.robust.designs import CELLS, DESIGNS

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome"}


def most_failures(runs, rate):
    """The share of runs that a method which fails at ``rate`` exceeds once in 200 times."""
    return stats.binom.ppf(0.995, runs, rate) / runs


@pytest.mark.long
@pytest.mark.parametrize("name", ["rare", "rare-trial", "amounts-trial"])
def test_ranges_hold_with_few_events(name):
    found = coverage.shares(DESIGNS[name], 12, fixed=True, first_seed=500)
    assert 1 - found[["value", "change", "by group"]].min() <= most_failures(12, 0.05) + 1e-9
    assert found["false claims"] <= most_failures(12, 0.025)


def test_a_group_with_no_event_gets_wilsons_limit():
    table = DESIGNS["rare"].sample(0).table
    table["outcome"] *= 1 - table["group"]
    study = je.Study(table, covariates=CELLS, group="group", **ROLES)
    groups = je.bounds(study, "observed", sensitivity=False).tables()["groups"].set_index(["group", "figure"])
    wilson = stats.binomtest(0, int(table["group"].sum())).proportion_ci(method="wilson").high
    assert wilson <= groups.at[("1", "value"), "high"] < 2.5 * wilson


def test_a_range_is_withheld_when_three_amounts_cannot_show_how_large_they_run(analyse, tmp_path):
    table = DESIGNS["null"].sample(0).table.assign(outcome=0.0)
    table.loc[table.index[table["treated"] == 1][:3], "outcome"] = [20.0, 35.0, 90.0]
    result = analyse(je.Study(table, covariates=CELLS, **ROLES))
    assert (result.value.low, result.value.high, result.improves) == (-np.inf, np.inf, False)
    assert json.loads(json.dumps(result.to_dict()))["value_bounds"] == {"low": None, "high": None}
    assert result.takeup.high - result.takeup.low < 1
    assert any("gets no interval" in text for text in result.warnings)
    assert "inf" not in " ".join(result.findings)
    if result.kind == "bounds":
        je.write_report(result, tmp_path / "report.html")
        assert "not estimable" in (tmp_path / "report.html").read_text()


def test_no_share_leaves_its_range():
    table = DESIGNS["rare-takeup"].sample(3, 600).table
    study = je.Study(table.assign(outcome=table["treated"]), covariates=CELLS, group="group", **ROLES)
    tables = je.bounds(study, table["a"] < 3, nuisance="glm", sensitivity=False).tables()
    levels = tables["summary"][tables["summary"]["figure"] != "value_change"]
    for shown in (levels, tables["groups"], tables["extrapolation"]):
        numbers = shown.select_dtypes("number").to_numpy()
        assert numbers.min() >= 0 and numbers.max() <= 1
    with pytest.raises(je.InfeasibleError) as raised:
        je.learn_robust(study, constraints=[je.TakeupFloor(0.9)], nuisance="glm")
    assert raised.value.attainable["take-up floor"][0] >= 0


def varied(rows, seed, share=None):
    """Take-up rises from 0.2 to 0.7, and the treatment adds x, so the best rule is x > 0."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    encouraged = z > 0 if share is None else rng.random(rows) < share
    treated = rng.random(rows) < 0.2 + 0.5 * encouraged
    outcome = 3 + treated * x + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "z": z, "encouraged": encouraged, "treated": treated, "outcome": outcome})


LIFT = {
    "uncertainty": je.Uncertainty(lipschitz=None, takeup_if_not=(0.2, 0.2), takeup_if_encouraged=(0.7, 0.7)),
    "nuisance": "glm",
    "sensitivity": False,
}


@pytest.mark.long
@pytest.mark.parametrize(("column", "share"), [("outcome", None), ("outcome", 0.5), ("x", None)])
def test_one_mistyped_cell_is_named_and_does_not_spoil_the_policy(column, share):
    table, people = varied(4000, 0, share), varied(20_000, 1)
    row = table.index[table["treated"] & table["encouraged"] & table["x"].between(-0.6, -0.4)][0]
    typo = table.copy()
    typo.loc[row, column] *= 1000
    for learn in (lambda rows: je.scorecard(rows, ["x"], **LIFT), lambda rows: je.learn_robust(rows, **LIFT)):
        results = [learn(je.Study(rows, covariates=["x", "z"], **ROLES)) for rows in (table, typo)]
        clean, spoilt = (np.mean(one.policy.probability(people) * people["x"]) for one in results)
        # A lottery has 0 here, and the best rule E[x; x > 0] = 0.399.
        assert spoilt > 0.9 * clean and clean > 0.399 / 3
        assert any(f"data row {row + 1:,}" in text for text in results[1].warnings)


def test_a_wild_outcome_is_reported_as_it_stands():
    table = varied(2000, 0)
    table.loc[table.index[~table["encouraged"]][0], "outcome"] = 3000.0
    result = je.bounds(je.Study(table, covariates=["x", "z"], **ROLES), table["x"] > -9, **LIFT)
    assert result.status_quo["value"] == pytest.approx(table["outcome"].mean())
    assert any("at the edge of the others, the change would be" in text for text in result.warnings)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"constraints": [je.TakeupParity(0.1)]}, {"takeup_gap_penalty": 1.0}])
def test_a_group_of_twelve_does_not_steer_the_policy(options):
    table, people = varied(4000, 0), varied(20_000, 1)
    table["group"] = np.where(np.arange(4000) % 2, "a", "b")
    table.loc[table[table["x"] < -1].groupby("encouraged").head(6).index, "group"] = "few"
    study = je.Study(table, covariates=["x", "z"], group="group", **ROLES)
    for result in (je.scorecard(study, ["x"], **options, **LIFT), je.learn_robust(study, **options, **LIFT)):
        # The best rule has E[x; x > 0] = 0.399.
        assert np.mean(result.policy.probability(people) * people["x"]) > 0.36
        assert any("too small to steer by" in text and "'few'" in text for text in result.warnings)
        if "constraints" in options:
            limits = result.tables()["limits"]
            assert not limits.loc[limits["limit"].str.endswith("over few"), "vouched"].any()


@pytest.mark.long
def test_safe_learning_seldom_claims_an_improvement_where_there_is_none():
    names, seeds = ("null", "harm"), range(500, 512)
    found = pd.DataFrame(safe.shares(DESIGNS[name], seeds, 800) for name in names).mean()
    assert found.max() <= most_failures(len(names) * len(seeds), 0.025)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["null", "null-trial", "harm", "rare"])
def test_safe_learning_keeps_its_level_in_200_runs(name):
    assert safe.shares(DESIGNS[name], range(200)).max() <= most_failures(200, 0.025)
