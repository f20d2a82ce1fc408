import pytest

import jaxenc as je


@pytest.fixture(scope="session")
def small():
    """One compiled program serves every test that varies only this config's numbers."""
    return {
        "simulators": ["minority", "snap"],
        "rows": 1003,
        "methods": "two-stage",
        "seeds": 20,
        "population": 30_000,
        "limits": {"budget": 0.3, "takeup_gap": 0.15},
    }


@pytest.fixture(scope="session")
def finished(small, tmp_path_factory):
    """The folder and the table of the small sweep, run undisturbed."""
    folder = tmp_path_factory.mktemp("sweep")
    return folder, je.sweep(small, folder, threads=1, chunk=8)
