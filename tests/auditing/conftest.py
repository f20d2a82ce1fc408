import warnings

import pytest

import jaxenc as je


@pytest.fixture(scope="session")
def quiet_audit():
    """An audit with quick models, whose warnings are left on the result."""

    def audit(study, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", je.JaxencWarning)
            return je.audit(study, **{"nuisance": "glm", **options})

    return audit
