"""How an analysis shares the cores."""

import warnings

import pytest
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_info, threadpool_limits

import jaxenc as je
from jaxenc import threads

pytestmark = pytest.mark.quick


def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    threads._libraries.cache_clear()
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("This BLAS cannot be given two threads.")
        yield


def test_blas_is_serial_inside_an_analysis_and_restored_after_an_error(two_threads):
    with pytest.raises(KeyError), threads.serial_blas(), threads.serial_blas():
        assert blas_threads() == {1}
        with threads.blas_as_before():
            assert blas_threads() == {2}
        assert blas_threads() == {1}
        raise KeyError
    assert blas_threads() == {2}


def test_a_users_learner_keeps_its_threads_and_a_warning_names_the_users_line(two_threads):
    seen = set()

    class Watching(Ridge):
        def fit(self, matrix, target):
            seen.update(blas_threads())
            return super().fit(matrix, target)

    table = je.simulate("linear", 400)
    table.loc[3, "outcome"] = 1e6
    study = je.Study(
        table, encouragement="encouraged", treatment="treated", outcome="outcome", covariates="x*"
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", je.JaxencWarning)
        je.evaluate(study, "everyone", nuisance=Watching())
    assert seen == {2}
    assert {one.filename for one in caught if one.category is je.JaxencWarning} == {__file__}
