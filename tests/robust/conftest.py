import pytest

import jaxenc as je
from experiments.robust.designs import CELLS


@pytest.fixture(params=["bounds", "scorecard", "learn_robust"])
def analyse(request):
    """Each of the three functions in turn. ``bounds`` is of recommending everyone."""
    first = {"bounds": ["everyone"], "scorecard": [CELLS], "learn_robust": []}[request.param]

    def run(study, **options):
        options = {"nuisance": "glm", "sensitivity": False} | options
        return getattr(je, request.param)(study, *first, **options)

    return run
