"""A program that was written against a release keeps working. The stored surfaces are never rewritten."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxenc as je
from tests.compatibility import surface

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("surface-*.json"))]


@pytest.mark.quick
def test_every_name_stays_and_takes_what_it_took():
    now = surface.python()
    for name, parameters in (item for release in RELEASES for item in release["python"].items()):
        old, new = ({one[0]: one[1:] for one in given} for given in (parameters, now[name]))
        positional = [[key for key in one if one[key][0].startswith("POSITIONAL")] for one in (old, new)]
        assert positional[1][: len(positional[0])] == positional[0], name
        assert all(new[key][1] for key in new if key not in old or old[key][1] if "VAR" not in new[key][0]), (
            name
        )
        assert set(old) <= set(new), name


@pytest.mark.quick
def test_no_name_becomes_public_by_accident():
    assert set(surface.python()) == set(RELEASES[-1]["python"])


def test_every_flag_stays():
    now = surface.flags()
    for command, flags in (item for release in RELEASES for item in release["flags"].items()):
        assert set(flags) <= set(now[command])


@pytest.mark.long
def test_every_json_key_stays():
    now = surface.json_keys()
    for command, keys in (item for release in RELEASES for item in release["json"].items()):
        assert not set(keys) - set(now[command]), command


@pytest.mark.quick
def test_leeway_is_elasticity():
    gain, lifts, limits, soft = np.arange(4.0), np.ones((1, 4)), np.array([0.25]), np.array([1 / 1.5])
    old, new = (
        je.Problem(np.eye(4), gain, lifts, limits, **{name: soft}) for name in ("leeway", "elasticity")
    )
    for problem in (old, new, jax.tree.map(np.copy, new), old._replace(leeway=soft)):
        assert isinstance(problem, je.Problem) and problem.leeway == problem.elasticity == soft
    # At a price of 1.5 for each further person, the limit gives way to the gain of 2 and to no smaller one.
    for name in ("leeway", "elasticity"):
        np.testing.assert_allclose(
            je.exact_rule(gain, lifts, limits, **{name: soft}).probability, [0, 0, 1, 1], atol=1e-9
        )
