"""A mistyped cell is named and kept from spoiling the rest. All data but the demo's are simulated."""

import numpy as np
import pytest

import jaxenc as je
from jaxenc.study.wild import usual_range

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "covariates": ["x*"]}


@pytest.mark.parametrize(("column", "value"), [("x2", 4200.0), ("x2", -650.0), ("outcome", 31_000.0)])
def test_the_column_and_the_row_are_named(column, value):
    table = je.simulate("linear", 2000)
    clean = je.Study(table, **ROLES)
    table.loc[41, column] = value
    study = je.Study(table, **ROLES)
    (said,) = set(study.warnings) - set(clean.warnings)
    assert f"'{column}' has {value:g} in data row 42" in said
    others = np.arange(2000) != 41
    np.testing.assert_allclose(study.feature_matrix[others], clean.feature_matrix[others], atol=0.05)
    assert np.abs(study.training_outcome).max() <= np.abs(clean.outcome).max()
    np.testing.assert_array_equal(study.outcome, table.outcome)


def test_a_reported_estimate_keeps_the_cell_and_says_what_it_does():
    table = je.simulate("linear", 2000)
    clean = je.evaluate(je.Study(table, **ROLES, propensity=0.5), "everyone", nuisance="glm").gain
    row = table.index[table.encouraged == 1][0]
    table.loc[row, "outcome"] += 5000
    result = je.evaluate(je.Study(table, **ROLES, propensity=0.5), "everyone", nuisance="glm")
    assert abs(result.gain.estimate - (clean.estimate + 5000 / 0.5 / 2000)) < clean.se
    assert result.gain.low < clean.estimate < result.gain.high
    (said,) = (text for text in result.warnings if "the gain would be" in text)
    assert abs(float(said.split("would be ")[1].split()[0]) - clean.estimate) < clean.se


def test_heavy_tails_are_left_alone():
    rng = np.random.default_rng(0)
    columns = [rng.lognormal(0, 1.5, 3000) * (rng.random(3000) < 0.4) for _ in range(200)]
    alarms = sum(usual_range(values) != (values.min(), values.max()) for values in columns)
    assert alarms <= 3
    assets = je.demo_data().nettfa.to_numpy(float)
    assert usual_range(assets) == (assets.min(), assets.max())
