"""What users stored with an earlier release opens whole. The stored files are never rewritten."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.policies.catalogue import CLASSES
from tests.compatibility.record import SWEEP, own_model

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")]
STORED = Path(__file__).with_name("format-1")


@pytest.mark.parametrize("name", [*CLASSES, "custom", "scorecard", "tree"])
def test_a_stored_policy_decides_as_it_did(name):
    policy = je.load(STORED / f"{name}.jaxenc", model=own_model if name == "custom" else None)
    people, expected = STORED / "people.csv", pd.read_csv(STORED / "expected.csv")
    assert expected[f"{name} encourage"].nunique() == 2
    np.testing.assert_allclose(policy.probability(people), expected[f"{name} probability"], atol=1e-6)
    np.testing.assert_array_equal(policy.assign(people, seed=7, id="id"), expected[f"{name} encourage"])


def test_a_capped_list_is_the_same_list():
    drawn = je.load(STORED / "linear.jaxenc").assign(STORED / "people.csv", seed=7, at_most=5)
    np.testing.assert_array_equal(drawn, pd.read_csv(STORED / "expected.csv").lottery)


def test_a_stored_sweep_opens_without_running_again(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxenc.sweeps.store.__version__", "99.0")
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    chunks = {path.name: path.read_bytes() for path in (folder / "chunks").iterdir()}
    expected = pd.read_csv(STORED / "sweep.csv")
    for results in (pd.read_parquet(folder / "results.parquet"), je.sweep(SWEEP, folder)):
        numbers = expected.select_dtypes("number").columns
        np.testing.assert_allclose(results[numbers].astype(float), expected[numbers], rtol=1e-6)
        assert list(results.status) == list(expected.status)
    assert chunks == {path.name: path.read_bytes() for path in (folder / "chunks").iterdir()}
