import numpy as np
import pandas as pd
import pytest

import jaxenc as je

ROLES = {
    "encouragement": "offer",
    "treatment": "took",
    "outcome": "earnings",
    "group": "sex",
    "covariates": ["age", "region", "joined", "score", "owner"],
}


@pytest.fixture
def clean():
    """A simulated study with one column of each kind."""
    random, rows = np.random.default_rng(0), 120
    table = pd.DataFrame(
        {
            "id": [f"{number:05d}" for number in range(rows)],
            "offer": random.integers(0, 2, rows),
            "took": random.integers(0, 2, rows),
            "earnings": random.normal(2000, 3000, rows).round(2),
            "sex": random.choice(["Female", "Male"], rows),
            "age": random.integers(18, 70, rows),
            "region": random.choice(["North Side", "South", "Île-de-France", "$50k+"], rows),
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(0, 900, rows), "D"),
            "score": random.normal(size=rows).round(2),
            "owner": random.integers(0, 2, rows),
        }
    )
    table.loc[[5, 9], "score"] = np.nan
    return table


@pytest.fixture
def study():
    """Make the study of a table like ``clean``."""
    return lambda data, **settings: je.Study(data, **(ROLES | settings))


@pytest.fixture
def same_as_clean(clean, study):
    """Check that some form of ``clean`` gives its study, and that an encoder from either reads the other."""
    expected = study(clean)

    def check(data, **settings):
        found = study(data, **settings)
        for name in ("encouraged", "treated", "outcome"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-12)
        np.testing.assert_array_equal(found.group, expected.group)
        np.testing.assert_allclose(found.covariate_matrix, expected.covariate_matrix, atol=1e-6)
        for trained, new in ((expected, found), (found, expected)):
            encoded = trained.feature_encoder.transform(new.table).matrix
            np.testing.assert_allclose(encoded, expected.feature_matrix, atol=1e-6)
        assert found.fingerprint == expected.fingerprint
        return found

    return check


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def save(content, name="study.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
