"""What users stored with an earlier release opens whole. The stored files are never rewritten."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import jaxenc as je
from jaxenc.policies.catalogue import CLASSES
from jaxenc.policies.file import FORMAT
from tests.compatibility.record import SEVERAL_ARMS, SWEEP, SWEEPS, own_model

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")]
STORED = Path(__file__).with_name("format-1")


def stored_in(names, first):
    """Each name with each format that could hold it, from the ``first``."""
    return [
        (name, version)
        for name in names
        for version in range(4 if name == "decision-tree" else first, FORMAT + 1)
    ]


@pytest.mark.parametrize(
    ("name", "version"), stored_in([*CLASSES, "custom", "scorecard", "tree", "decision-tree"], 1)
)
def test_a_stored_policy_decides_as_it_did(name, version):
    stored = STORED.with_name(f"format-{version}")
    policy = je.load(stored / f"{name}.jaxenc", model=own_model if name == "custom" else None)
    people, expected = stored / "people.csv", pd.read_csv(stored / "expected.csv")
    assert expected[f"{name} encourage"].nunique() == 2
    np.testing.assert_allclose(policy.probability(people), expected[f"{name} probability"], atol=1e-6)
    np.testing.assert_array_equal(policy.assign(people, seed=7, id="id"), expected[f"{name} encourage"])
    reasons = policy.reasons(people)["reason_1"]
    assert list(reasons) == list(expected[f"{name} reason"].fillna("")) if version > 3 else reasons.any()


@pytest.mark.parametrize(
    ("version", "how"),
    [(1, "thinned in proportion"), *((version, "the best of that size") for version in range(2, FORMAT + 1))],
)
def test_a_capped_list_is_the_same_list(version, how):
    stored = STORED.with_name(f"format-{version}")
    with pytest.warns(je.JaxencWarning, match=how):
        drawn = je.load(stored / "linear.jaxenc").assign(stored / "people.csv", seed=7, at_most=5)
    np.testing.assert_array_equal(drawn, pd.read_csv(stored / "expected.csv").lottery)


@pytest.mark.parametrize(("name", "version"), stored_in(SEVERAL_ARMS, 3))
def test_a_stored_policy_gives_the_arms_that_it_did(name, version):
    stored = STORED.with_name(f"format-{version}")
    policy = je.load(stored / f"arms-{name}.jaxenc", model=own_model if name == "custom" else None)
    people, expected = stored / "arms-people.csv", pd.read_csv(stored / "arms-expected.csv")
    assert expected[f"{name} arm"].nunique() > 2
    chances = policy.arm_probabilities(people).add_prefix(f"{name} ")
    np.testing.assert_allclose(chances, expected[chances.columns], atol=1e-6)
    for column, at_most in (("arm", None), ("capped", 15)):
        assert list(policy.assign_arm(people, seed=7, id="id", at_most=at_most)) == list(
            expected[f"{name} {column}"]
        )


@pytest.mark.parametrize("version", SWEEPS)
def test_a_stored_sweep_opens_without_running_again(version, tmp_path, monkeypatch):
    stored = STORED.with_name(f"format-{version}")
    monkeypatch.setattr("jaxenc.sweeps.store.__version__", "99.0")
    folder = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    chunks = {path.name: path.read_bytes() for path in (folder / "chunks").iterdir()}
    expected = pd.read_csv(stored / "sweep.csv")
    for results in (pd.read_parquet(folder / "results.parquet"), je.sweep(SWEEPS[version], folder)):
        numbers = expected.select_dtypes("number").columns
        np.testing.assert_allclose(results[numbers].astype(float), expected[numbers], rtol=1e-6)
        assert list(results.status) == list(expected.status) and list(results) == list(expected)
        assert je.summarise_sweep(results).regret.notna().all()
    assert chunks == {path.name: path.read_bytes() for path in (folder / "chunks").iterdir()}


@pytest.mark.long
def test_an_unfinished_sweep_of_format_1_resumes_to_the_same_figures(tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    (chunk,) = (folder / "chunks").iterdir()
    pq.write_table(pq.read_table(chunk).slice(0, 5), chunk)
    with pytest.warns(je.JaxencWarning, match="only its new replicates have a skill"):
        results = je.sweep(SWEEP, folder)
    # Rounding can flip a training row: a change in the limits' seventh digit moves some gains by 0.008.
    # Another seed moves a gain by about 0.03.
    moved = (results.gain - pd.read_csv(STORED / "sweep.csv").gain).abs().to_numpy()
    assert moved[:5].max() < 1e-6 and moved[5:].mean() < 0.005 and moved.max() < 0.01
    assert list(results.skill.notna()) == [False] * 5 + [True] * 3
