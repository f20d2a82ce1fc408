"""Every output is as it was recorded. Training rounds differently elsewhere, so compare on one machine."""

import math

import pytest

from tests.recorded.outputs import CASES, current, stored


def differences(old, new, where=""):
    """Where ``new`` departs from ``old`` by more than rounding. It may have further keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from differences(old[key], new.get(key, "absent"), f"{where}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where}[{place}]")
    elif isinstance(old, float) and isinstance(new, float):
        if not math.isclose(old, new, rel_tol=1e-5, abs_tol=1e-8):
            yield f"{where}: {old} is now {new}"
    elif old != new:
        yield f"{where}: {old!r} is now {new!r}"


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_outputs_are_unchanged(name):
    found = list(differences(stored(name), current(name)))
    assert not found, f"{len(found)} differ:\n" + "\n".join(line[:1500] for line in found[:12])
