"""A Series says by its index whose each value is. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import jaxenc as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")


@pytest.fixture(scope="module", params=["counted", "named", "with dropped rows"])
def table(request, draw):
    table = draw(1500, 8)
    if request.param == "named":
        table.index = [f"person {row * 7 % 1500}" for row in range(1500)]
    if request.param == "with dropped rows":
        table["R"] = table.R.mask(table.index % 100 == 0)
    return table


def test_a_reordered_series_gives_the_same_figures(table, study_of, truth_of):
    study, other = study_of(table), table.sort_values("c")
    expected = je.evaluate(study, (table.b > 0).to_numpy(), nuisance=truth_of(table))
    given = je.Predictions(other.e, [other.p0, other.p1], other[["m0", "m1"]].T)
    assert je.evaluate(study, other.b > 0, nuisance=given).gain == expected.gain
    assert je.compare(study, other.b > 0, table.b > 0, nuisance=given).gain.estimate == 0
    value = je.policy_value(je.scores(study, nuisance=given), other.b > 0)
    assert float(value) == pytest.approx(expected.value.estimate, rel=1e-4)


def test_an_index_that_says_nothing_is_read_by_position(draw, study_of, truth_of):
    table = draw(500).set_axis(np.arange(500) + 1000)
    study, policy = study_of(table), (table.b > 0).to_numpy()
    found, expected = (
        je.evaluate(study, one, nuisance=truth_of(table)) for one in (pd.Series(policy), policy)
    )
    assert found.gain == expected.gain


def test_a_reordered_index_with_duplicates_is_refused(draw, study_of):
    table = draw(500).set_axis(np.arange(500) // 2)
    with pytest.raises(je.DataError, match="index has duplicates"):
        je.evaluate(study_of(table), table.sort_values("c").b > 0, nuisance="glm")
