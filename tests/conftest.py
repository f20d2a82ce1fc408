from pathlib import Path

import pytest

REAL_STUDIES = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_study():
    """The path of a real study's file. They may not be redistributed, so the test skips without one."""

    def find(name):
        if not (REAL_STUDIES / name).exists():
            pytest.skip(f"{name} is not distributed with the project")
        return REAL_STUDIES / name

    return find
