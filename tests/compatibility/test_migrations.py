"""The next change of format will leave the stored files readable."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import create_model

import jaxenc as je
from jaxenc.policies import file, migrations
from jaxenc.sweeps import config, store
from jaxenc.sweeps import migrations as sweep_migrations
from tests.compatibility.record import SWEEPS

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")]


@pytest.fixture(params=[1, 2])
def stored(request):
    return request.param, Path(__file__).with_name(f"format-{request.param}")


def test_a_policy_goes_through_each_later_step(stored, monkeypatch):
    def step(document, arrays):
        assert document["policy"]["at_most"] is None
        return document | {"policy": document["policy"] | {"at_most": 60}}, arrays

    monkeypatch.setattr(migrations, "STEPS", [*migrations.STEPS, step])
    monkeypatch.setattr(file, "FORMAT", file.FORMAT + 1)
    policy, expected = je.load(stored[1] / "linear.jaxenc"), pd.read_csv(stored[1] / "expected.csv")
    assert policy.at_most == 60
    np.testing.assert_allclose(
        policy.probability(stored[1] / "people.csv"), expected["linear probability"], atol=1e-6
    )


@pytest.fixture
def with_new_keys(monkeypatch):
    """A later release, whose sweeps have a new key and a new setting of the solver."""
    solver = create_model("Solver", __base__=config.SolverTable, warm=(int, 3))
    monkeypatch.setattr(
        config,
        "Config",
        create_model("Config", __base__=config.Config, arms=(int, 2), solver=(solver, solver())),
    )
    monkeypatch.setattr(config, "_with_limits", config._with_limits.__wrapped__)
    monkeypatch.setattr("jaxenc.sweeps.grid.Solver", lambda warm: je.Solver())


@pytest.mark.usefixtures("with_new_keys")
def test_a_new_key_with_a_default_leaves_a_stored_sweep_the_same_sweep(stored, tmp_path):
    folder = shutil.copytree(stored[1] / "sweep", tmp_path / "sweep")
    np.testing.assert_allclose(
        je.sweep(SWEEPS[stored[0]], folder).gain, pd.read_csv(stored[1] / "sweep.csv").gain
    )
    with pytest.raises(je.DataError, match="different sweep: arms was 2 and is now 4"):
        je.sweep(SWEEPS[stored[0]] | {"arms": 4}, folder)


@pytest.mark.usefixtures("with_new_keys")
def test_a_step_says_what_old_sweeps_did_where_the_default_differs(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep_migrations, "STEPS", [*sweep_migrations.STEPS, lambda old: old | {"arms": 4}])
    monkeypatch.setattr(store, "FORMAT", store.FORMAT + 1)
    folder = shutil.copytree(stored[1] / "sweep", tmp_path / "sweep")
    assert len(je.sweep(SWEEPS[stored[0]] | {"arms": 4}, folder)) == len(pd.read_csv(stored[1] / "sweep.csv"))
    with pytest.raises(je.DataError, match="arms was 4 and is now 2"):
        je.sweep(SWEEPS[stored[0]], folder)
