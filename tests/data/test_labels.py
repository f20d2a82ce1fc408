"""Labels change words and nothing else. The data are simulated."""

import pandas as pd
import pytest

import jaxenc as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "group": "group"}
TABLE = je.simulate("linear", 800)[[*ROLES.values(), "x1", "x2"]]


def evaluated(data, **labels):
    return je.evaluate(je.Study(data, **ROLES, covariates=["x1", "x2"], **labels), "everyone", nuisance="glm")


def test_findings_use_the_words_and_figures_keep_their_keys():
    plain = evaluated(TABLE)
    worded = evaluated(
        TABLE, labels={"Outcome": "savings"}, value_labels={"group": {0: "renters", 1.0: "owners"}}
    )
    assert "mean savings" in worded.findings[0] and "among owners" in " ".join(worded.findings)
    assert worded.outcome == "outcome" and worded.group_table().equals(plain.group_table())


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_files_own_labels_are_used_unless_others_are_given(suffix, tmp_path):
    path, columns, values = (
        tmp_path / f"study.{suffix}",
        {"outcome": "Savings", "x1": "Score"},
        {"group": {0: "No car", 1: "Car"}},
    )
    if suffix == "dta":
        TABLE.to_stata(path, write_index=False, variable_labels=columns, value_labels=values)
    else:
        pytest.importorskip("pyreadstat").write_sav(
            TABLE, str(path), column_labels=columns, variable_value_labels=values
        )
    for data in (path, je.read_table(path)):
        assert "mean Savings" in evaluated(data).findings[0] and "where group = Car" in " ".join(
            evaluated(data).findings
        )
    found = evaluated(path, labels={"x2": "Score"}, value_labels={"group": {1: "drivers"}})
    assert "among drivers" in " ".join(found.findings)
    assert found.settings["study"]["labels"] == {"outcome": "Savings", "x1": "Score (x1)", "x2": "Score (x2)"}


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"labels": {"outcom": "savings"}}, "Did you mean"),
        ({"labels": ["savings"]}, "must map columns"),
        ({"value_labels": {"group": {0: "a", 1: "a"}}}, "same label"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(je.DataError, match=message):
        evaluated(pd.DataFrame(TABLE), **labels)
