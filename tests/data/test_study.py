import json

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.files import limits


def at(table, column, rows, value):
    changed = table.astype({column: object})
    changed.loc[rows, column] = value
    return changed


@pytest.mark.quick
def test_the_arrays_are_the_columns_of_the_complete_rows(clean, study):
    table = clean.assign(weight=np.arange(120.0), home=np.arange(120) // 3 * 10, chance=0.4)
    table = at(at(at(table, "earnings", [1, 2, 3], None), "took", [3, 4], None), "offer", [6], None)
    found = study(
        at(table, "sex", [7], ""),
        weights="weight",
        cluster="home",
        strata=["owner", "sex"],
        propensity="chance",
        complete_cases=True,
    )
    used = clean.drop([0, 1, 2, 3, 4, 6, 7])
    np.testing.assert_array_equal(found.kept, used.index)
    np.testing.assert_array_equal(found.outcome, used.earnings)
    np.testing.assert_array_equal(found.group, used.sex == "Male")
    np.testing.assert_allclose(found.weights, used.index / np.mean(used.index))
    np.testing.assert_array_equal(found.cluster, used.index // 3 - 1)
    np.testing.assert_array_equal(found.strata, 2 * used.owner + (used.sex == "Male"))
    np.testing.assert_array_equal(found.propensity, 0.4)
    assert list(found.table.id) == list(used.id)
    assert found.rows_dropped == 7

    def arm(*rows):
        encouraged = int(clean.offer[list(rows)].sum())
        return encouraged, len(rows) - encouraged, len(rows)

    assert found.dropped.to_numpy().tolist() == [
        ["missing encouragement 'offer'", 0, 0, 1],
        ["missing treatment 'took'", *arm(3, 4)],
        ["missing outcome 'earnings'", *arm(1, 2)],
        ["zero weight 'weight'", *arm(0)],
        ["missing group 'sex'", *arm(7)],
    ]
    assert any("Dropped 7 of 120 rows" in warning for warning in found.warnings)
    assert json.loads(json.dumps(found.settings()))["strata"] == ["owner", "sex"]


def test_a_clean_study_has_no_warnings(clean, study):
    assert study(clean).warnings == ()


def test_the_policy_sees_the_group_only_when_told_to(clean, study):
    found = study(clean, covariates=["age", "SEX"])
    assert found.feature_encoder.columns == ("age",)
    assert found.covariate_encoder.columns == ("age", "sex")
    told = found.replace(features=["sex", "score"])
    assert told.feature_encoder.columns == ("sex", "score")
    assert told.covariate_encoder.columns == ("age", "sex", "score")


def test_a_pattern_never_matches_a_column_with_another_part(clean, study):
    found = study(clean.drop(columns="id").assign(w=1), covariates="*", weights="w")
    assert found.roles.covariates == ("sex", "age", "region", "joined", "score", "owner")
    assert study(clean, covariates=["[ar]*"]).roles.covariates == ("age", "region")


def test_a_study_cannot_be_changed_nor_changes_its_table(clean, study):
    before = clean.copy()
    found = study(clean, missing=["age=30"])
    pd.testing.assert_frame_equal(clean, before)
    with pytest.raises(AttributeError, match="replace"):
        found.sign = -1
    with pytest.raises(ValueError, match="read-only"):
        found.outcome[0] = 0
    clean.loc[0, "earnings"] = 1e9
    assert found.replace(minimize=True).outcome[0] == before.earnings[0]


def test_where_and_take_choose_rows(clean, study):
    found = study(clean, where={"owner": "yes", "region": ["south", "$50k+"]})
    chosen = clean.index[(clean.owner == 1) & clean.region.isin(["South", "$50k+"])]
    np.testing.assert_array_equal(found.kept, chosen)
    assert found.rows_dropped == 0
    order = np.arange(found.rows)[::-1]
    np.testing.assert_array_equal(found.take(order).outcome, found.outcome[order])
    assert found.take(order).fingerprint == found.fingerprint != study(clean).fingerprint


def test_numeric_groups_are_labels_in_order_of_size(clean, study):
    found = study(clean.assign(sex=[10.0, 2.0, 1.5] * 40))
    assert found.group_labels == ("1.5", "2", "10")
    assert found.covariate_encoder.kinds["sex"] == "category"


def test_clusters_keep_their_leading_zeros_apart(clean, study):
    assert list(study(clean.assign(home=["7", "007", "7.0"] * 40), cluster="home").cluster[:3]) == [0, 1, 0]


REFUSED = {
    "absent column": (
        lambda t: t,
        {"outcome": "earning"},
        "outcome column 'earning' .* Did you mean 'earnings'",
    ),
    "absent pattern": (lambda t: t, {"covariates": "*_list"}, r"No column matches .*'\*_list'"),
    "three arms": (lambda t: at(t, "offer", [8], 2), {}, "'offer' must be binary.* '2' is in data row 9"),
    "text in an arm": (
        lambda t: at(t, "took", [8], "maybe"),
        {},
        "'maybe' is in data row 9.*--missing took=maybe",
    ),
    "empty arm": (
        lambda t: t.assign(offer=1),
        {},
        "'offer' is 1 in every row, so the not encouraged arm is empty",
    ),
    "arm lost to blanks": (
        lambda t: at(t, "earnings", t.offer == 1, None),
        {"complete_cases": True},
        "No row is left in the encouraged arm",
    ),
    "arm without outcomes": (
        lambda t: at(t, "earnings", t.offer == 1, None),
        {},
        "'earnings' is missing in the whole encouraged arm",
    ),
    "group lost to blanks": (
        lambda t: at(t, "earnings", t.sex == "Male", None),
        {"complete_cases": True},
        "Group 'Male' .* is empty",
    ),
    "group in one arm": (
        lambda t: at(t, "offer", t.sex == "Male", 0),
        {},
        "'Male' .* none in the encouraged arm",
    ),
    "one group": (lambda t: t.assign(sex="Male"), {}, "one value 'Male'"),
    "too many groups": (
        lambda t: t,
        {"group": "id"},
        f"120 different values, and the limit is {limits.GROUPS}",
    ),
    "ID as a category": (
        lambda t: t,
        {"covariates": "id"},
        "'id' has 120 different labels .* looks like an ID",
    ),
    "infinite outcome": (
        lambda t: at(t, "earnings", [3], -np.inf),
        {},
        r"'earnings' .* \(-inf\) in data row 4",
    ),
    "infinite covariate": (lambda t: at(t, "score", [3], "Inf"), {}, "'score' has an infinite value"),
    "vast outcome": (lambda t: at(t, "earnings", [3], 1e300), {}, "too large"),
    "negative weight": (lambda t: t.assign(w=[1, -2] * 60), {"weights": "w"}, r"'w' .* \(-2\) in data row 2"),
    "zero weights": (lambda t: t.assign(w=0), {"weights": "w"}, "zero weight 'w'"),
    "propensity of 1": (lambda t: t, {"propensity": 1}, "strictly between 0 and 1"),
    "propensity in per cent": (lambda t: t.assign(p=50), {"propensity": "p"}, "'p' has 50"),
    "negative cost": (lambda t: t, {"treatment_cost": -1}, "treatment_cost .* -1"),
    "outcome as covariate": (lambda t: t, {"covariates": "earnings"}, "is the outcome, so it cannot also be"),
    "copied treatment": (lambda t: t.assign(owner=1 - t.took), {}, "'owner' copies the treatment 'took'"),
    "copied outcome": (lambda t: t.assign(age=t.earnings / 1000 + 5), {}, "'age' copies the outcome"),
    "treatment in words": (
        lambda t: t.assign(region=t.took.map({0: "out", 1: "in"})),
        {},
        "copies the treatment",
    ),
    "date only if treated": (
        lambda t: t.assign(joined=t.joined.where(t.took == 1)),
        {},
        "copies the treatment",
    ),
    "treatment blank in an arm": (
        lambda t: at(t, "took", t.offer == 0, None),
        {},
        "whole not .*--blank-treatment 0",
    ),
    "treatment 1 or blank": (lambda t: at(t, "took", t.took == 0, None), {}, "never 0.*--blank-treatment 0"),
    "absent filter value": (lambda t: t, {"where": {"region": "Suoth"}}, "Did you mean 'South'"),
    "misspelt option": (lambda t: t, {"minimise": True}, "Did you mean 'minimize'"),
    "no rows": (lambda t: t.head(0), {}, "no rows"),
    "not a table": (lambda t: t.to_numpy(), {}, "ndarray"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_input_is_refused_with_its_cause(case, clean, study):
    change, settings, message = REFUSED[case]
    with pytest.raises(je.DataError, match=message):
        study(change(clean), **settings)


WARNED = {
    "uneven attrition": (
        lambda t: at(t, "earnings", (t.offer == 1) & (t.index < 50), None),
        {},
        "'earnings' is missing more often in one arm",
    ),
    "extreme weights": (
        lambda t: t.assign(w=[500] + [1] * 119),
        {"weights": "w"},
        "weights in 'w' are extreme",
    ),
    "near copy": (lambda t: t.assign(age=t.earnings + 20 * t.age), {}, "'age' nearly copies the outcome"),
    "copied encouragement": (lambda t: t.assign(owner=t.offer), {}, "'owner' determines the encouragement"),
    "copied group": (
        lambda t: t.assign(owner=t.sex == "Male"),
        {},
        "The policy sees 'owner', which copies the group",
    ),
    "code for missing": (lambda t: at(t, "age", [3], -99), {}, "--missing age=-99"),
    "numeric ID": (lambda t: t.assign(age=t.index + 1000), {}, "looks like an ID"),
    "leading zeros": (lambda t: t.assign(age=["01", "02", "10"] * 40), {}, "--numeric age"),
    "North America": (lambda t: t.assign(region=["NA", "EU", "AS"] * 40), {}, "--not-missing NA"),
    "blank covariate": (lambda t: t.assign(score=None), {}, "'score' is blank in every row"),
    "constant treatment": (lambda t: t.assign(took=0), {}, "'took' is 0 in every row"),
}


@pytest.mark.parametrize("case", WARNED)
def test_a_trap_is_warned_of(case, clean, study):
    change, settings, message = WARNED[case]
    assert message in " ".join(study(change(clean), **settings).warnings)


def test_the_remedies_work(clean, study):
    assert (
        study(clean.assign(age=["01", "02", "10"] * 40), numeric="age").feature_encoder.kinds["age"]
        == "numeric"
    )
    assert (
        "region=NA" in study(clean.assign(region=["NA", "EU"] * 60), not_missing="NA").feature_encoder.names
    )
    assert "age=3+" in study(clean.assign(age=["1", "2", "3+"] * 40), categorical="age").feature_encoder.names
    filled = study(at(clean, "took", clean.offer == 0, None), blank_treatment=0)
    np.testing.assert_array_equal(filled.treated, clean.took * clean.offer)


def test_too_many_levels_are_refused(clean, study, monkeypatch):
    monkeypatch.setattr(limits, "LEVELS", 3)
    with pytest.raises(je.DataError, match=r"'region' has 4 different labels .* limit is 3"):
        study(clean)


def test_the_demo_study_has_its_published_size_and_raw_difference():
    table = je.demo_data()
    assert len(table) == 9275
    assert table.groupby("e401k").nettfa.mean().diff()[1] == pytest.approx(18.9, abs=0.05)
