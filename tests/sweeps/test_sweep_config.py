import dataclasses
from pathlib import Path

import numpy as np
import pytest

import jaxenc as je
from experiments.paper import harder
from jaxenc.cli.main import main
from jaxenc.datasets.catalogue import SIMULATORS
from jaxenc.sweeps.config import read_config

ROOT = Path(__file__).parents[2]
BASE = {"simulators": "minority", "rows": 500, "seeds": 2}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "naive"}, "Unknown key 'method'.*Did you mean 'methods'"),
        ({"limits": {"takup_gap": 0.1}}, "Did you mean 'takeup_gap'"),
        ({"solver": {"round": 3}}, "Did you mean 'rounds'"),
        ({"budget": 0.3}, r"belongs under \[limits\]"),
        ({"limits": {"folds": 3}}, "belongs above the first table"),
        ({"limits": 0.3}, "Write it as a table"),
        ({"limits": {"budget": 30}}, "'limits.budget'.* 30.*less than or equal to 1"),
        ({"limits": {"budget": float("nan")}}, "finite"),
        ({"limits": {"takeup_gap": 0.1, "takeup-gap": 0.2}}, "set twice"),
        ({"rows": [500, 500]}, "each value once"),
        ({"rows": []}, "at least 1 item"),
        ({"seeds": True}, "valid integer"),
        ({"seeds": [1, 2]}, "number of replicates"),
        ({"seeds": 10**7, "rows": [500, 600]}, "at most 100,000 cells and 10,000,000 replicates"),
        ({"methods": "twostage"}, "Did you mean 'two-stage'"),
        ({"simulators": "minorty"}, "Did you mean 'minority'"),
        ({"simulators": "os:getcwd"}, "There is no simulator"),
        ({"policies": "MLP"}, "Did you mean 'mlp'"),
        ({"solver": {"multipliers": "gird"}}, "Did you mean 'grid'"),
        ({"methods": "pareto"}, "narrows a gap"),
        ({"allowance": 0.1}, "only the method 'pareto'"),
        ({"simulators": "pretrial"}, "need overlap"),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(change, message, tmp_path):
    with pytest.raises(je.DataError, match=message):
        je.sweep(BASE | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers is 0"),
        ({"workers": 2, "threads": 2}, "Give only one"),
        ({"memory": 0}, "memory is 0"),
        ({"simulators": [SIMULATORS["snap"]]}, "already a simulator called 'snap'"),
        ({"simulators": ["snap"]}, "list of je.Simulator"),
        ({"policies": {"mlp": je.MLP(hidden=4)}}, "already a policy called 'mlp'"),
    ],
)
def test_bad_arguments_are_refused(options, message, tmp_path):
    with pytest.raises(je.DataError, match=message):
        je.sweep(BASE, tmp_path, **options)


def test_a_group_that_is_never_drawn_is_refused(tmp_path):
    def draw(key, rows):
        return je.Draw(*SIMULATORS["minority"].draw(key, rows)[:6])

    three = dataclasses.replace(SIMULATORS["minority"], name="three", groups=3, draw=draw)
    with pytest.raises(je.DataError, match="groups=3, but drew only 2"):
        je.sweep(BASE | {"simulators": "three"}, tmp_path, simulators=[three])


def test_the_command_names_a_misspelt_key(tmp_path, capsys):
    (tmp_path / "sweep.toml").write_text('simulators = "snap"\nrows = 500\nseed = 3\n')
    assert main(["sweep", str(tmp_path / "sweep.toml"), "--out", str(tmp_path / "out")]) == 2
    assert "Did you mean 'seeds'" in capsys.readouterr().err


def test_numpy_values_and_hyphens_mean_the_same():
    given = BASE | {"rows": np.array([500]), "seeds": np.int64(2), "limits": {"takeup-gap": np.float64(0.1)}}
    assert read_config(given) == read_config(BASE | {"limits": {"takeup_gap": [0.1]}})


def test_the_shipped_configs_are_valid():
    paths = [*ROOT.glob("configs/sweep-*.toml"), *ROOT.glob("experiments/paper/*.toml")]
    assert len(paths) >= 4
    for path in paths:
        assert set(read_config(path).simulators) <= {*SIMULATORS, *(one.name for one in harder.SIMULATORS)}
