"""Arms that are coded the wrong way round, and columns that separate them."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.estimation import cautions
from jaxenc.estimation.crossfit import CrossFit

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")


@pytest.mark.parametrize("labels", [("No letter", "Letter"), ("Base", "Voucher"), (2, 1)])
@pytest.mark.parametrize("column", ["R", "T"])
def test_the_hint_for_yes_offers_both_values(draw, study_of, column, labels):
    table = draw(100)
    worded = table.assign(**{column: table[column].map(dict(enumerate(labels)))})
    with pytest.raises(je.DataError) as refusal:
        study_of(worded)
    offers = [ast.literal_eval(text) for text in re.findall(r"yes=(\{.*?\})", str(refusal.value))]
    assert sorted(offer[column] for offer in offers) == sorted(map(str, labels))
    study = study_of(worded, yes={column: labels[1]})
    np.testing.assert_array_equal([study.encouraged, study.treated], [table.R, table["T"]])


def test_a_lone_value_is_not_taken_for_yes(draw, study_of):
    table = draw(100).assign(R=lambda t: t.R.map({0: "No letter", 1: None}))
    with pytest.raises(je.DataError, match="if 'No letter' means the opposite"):
        study_of(table)


def lowers(study):
    return [text for text in CrossFit(study, nuisance="glm").warnings if "lowers take-up" in text]


def test_a_reversed_coding_is_warned_of(draw, study_of):
    table = draw(1000)
    assert not lowers(study_of(table))
    for column in ("R", "T"):
        (warning,) = lowers(study_of(table, yes={column: 0}))
        points = float(re.search(r"by ([\d.]+) points", warning)[1])
        assert abs(points - 100 * (table.p1 - table.p0).mean()) < 3 * 100 / np.sqrt(1000)
    assert "100.0 points" in lowers(study_of(table.assign(T=1 - table.R)))[0]


@pytest.mark.parametrize("cluster_size", [1, 20])
def test_no_effect_on_takeup_seldom_looks_like_a_fall(draw, study_of, cluster_size):
    study, rng = study_of(draw(1000, cluster_size=cluster_size), cluster="cluster"), np.random.default_rng(0)
    alarms, arms = 0, np.stack([1 - study.encouraged, study.encouraged])
    for _ in range(300):
        treated = rng.integers(2, size=1000)[study.cluster] - 0.5
        alarms += len(cautions.about_direction(study, 0.5 + 2 * arms * treated))
    assert alarms <= 3  # 0.5 are expected, with a standard error of 0.7.


def batches(table, size):
    """Labels of batches that each hold one arm, in an order that says nothing."""
    batch = table.groupby("R").cumcount() // size * 2 + table.R
    return np.random.default_rng(0).permutation(batch.max() + 1)[batch]


def sorted_id(table):
    return table.R.rank(method="first")


SEPARATORS = {
    "sorted ID": sorted_id,
    "date": lambda t: pd.Timestamp("2024-01-01") + pd.to_timedelta(sorted_id(t) // 50, "D"),
    "few batches": lambda t: [f"batch {k}" for k in batches(t, 250)],
    "many batches": lambda t: [f"batch {k}" for k in batches(t, 8)],
    "numbered batches": lambda t: batches(t, 100),
    "one arm in the middle": lambda t: (sorted_id(t) + 400) % len(t),
    "blank for some of an arm": lambda t: t.c.where((t.R == 1) | (t.index % 3 > 0)) ** 2,
}


@pytest.mark.parametrize("kind", SEPARATORS)
def test_the_column_that_separates_the_arms_is_named(draw, study_of, kind):
    table = draw(1600, propensity=lambda t: 0.5).assign(culprit=SEPARATORS[kind])
    with pytest.raises(je.DataError, match=r"no overlap.* Column 'culprit' separates the arms"):
        je.evaluate(study_of(table, covariates=["a", "culprit", "b"]), "everyone", nuisance="glm")


def test_the_warning_names_it_too(draw, study_of):
    study = study_of(draw(2000, propensity=lambda t: np.where(t.b > 1.5, 1, 0.5)))
    warnings = je.evaluate(study, "observed", nuisance="glm").warnings
    assert any("no overlap" in text and "Column 'b' separates" in text for text in warnings)


@pytest.mark.parametrize("cluster_size", [1, 4])
def test_no_column_is_blamed_for_a_rule_on_two(draw, study_of, cluster_size):
    table = draw(2000, cluster_size=cluster_size).assign(pair=lambda t: (t.index // 4).map("p{}".format))
    table["b"] = table.b.to_numpy()[table.cluster]
    table["R"] = (table.a * table.b > 0) * 1
    study = study_of(table, covariates=["a", "b", "pair"], cluster="cluster")
    with pytest.raises(je.DataError, match="no overlap") as refusal:
        je.evaluate(study, "everyone", nuisance="glm")
    assert "separate" not in str(refusal.value)


def test_a_column_that_a_random_encouragement_moved_is_named(draw, study_of):
    table = draw(1500, propensity=lambda t: 0.5).assign(c=lambda t: t.c + 0.7 * t.R)
    warnings = CrossFit(study_of(table, propensity=0.5), nuisance="glm").warnings
    assert any("The arms differ most in column 'c'" in text for text in warnings)
