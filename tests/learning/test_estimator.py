"""The scikit-learn estimator, and other libraries' effects."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxenc as je
from jaxenc.estimation.crossfit import CrossFit
from tests.arms.conftest import ARMS, draw

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
SEEN = ["outcome", "encouraged", "treated", "group"]
TABLE, NEW = je.simulate("linear", 4000), je.simulate("linear", 40_000, seed=1)
X, GAIN = list(TABLE.filter(regex="^x")), NEW.true_outcome_1 - NEW.true_outcome_0


def estimator(**changes):
    return je.PolicyEstimator("linear", [je.Budget(0.3)], method="naive", nuisance="glm").set_params(
        **changes
    )


@pytest.fixture(scope="module")
def study():
    return je.Study(
        TABLE, encouragement="encouraged", treatment="treated", outcome="outcome", group="group", covariates=X
    )


@pytest.fixture(scope="module")
def fitted():
    return estimator().fit(TABLE[X], TABLE[SEEN])


def learned(study, **options):
    return je.learn(
        study, "linear", [je.Budget(0.3)], method="naive", nuisance="glm", frontier=False, **options
    )


@pytest.mark.quick
def test_tables_and_arrays_give_the_policy_of_learn(fitted, study):
    expected = learned(study).policy.probability(NEW)
    whole = estimator(treatment="treated", group="group").fit(pl.from_pandas(TABLE[[*X, *SEEN]]))
    arrays = clone(fitted).fit(TABLE[X].to_numpy(), TABLE[SEEN].to_numpy())
    for found in (
        fitted.predict_proba(NEW),
        fitted.predict_proba(NEW[X].to_numpy()),
        whole.predict_proba(NEW),
        arrays.predict_proba(NEW[X].to_numpy()),
    ):
        np.testing.assert_allclose(found, np.c_[1 - expected, expected])
    drawn = fitted.predict(NEW[X])
    assert fitted.classes_.tolist() == [0, 1] and (drawn == expected)[np.isin(expected, (0, 1))].all()


@pytest.mark.long
def test_the_score_is_the_true_gain_and_more_is_better(fitted):
    chance = fitted.predict_proba(NEW)[:, 1]
    error = 2 * np.sqrt(np.mean(chance * (NEW.outcome - NEW.outcome.mean()) ** 2) / len(NEW))
    assert fitted.score(NEW[X], NEW[SEEN]) == pytest.approx(np.mean(chance * GAIN), abs=3 * error)
    lower = estimator(study_options={"minimize": True}).fit(
        TABLE[X], TABLE[SEEN].assign(outcome=-TABLE.outcome)
    )
    assert lower.score(NEW[X], NEW[SEEN].assign(outcome=-NEW.outcome)) == pytest.approx(
        np.mean(chance * GAIN), abs=3 * error
    )


@pytest.mark.long
def test_a_grid_search_over_a_pipeline_keeps_households_together():
    seen = TABLE[SEEN].assign(home=np.arange(len(TABLE)) // 2)
    steps = make_pipeline(StandardScaler(), estimator(study_options={"cluster": "home"}))
    grid = {"policyestimator__constraints": [[je.Budget(0.05)], [je.Budget(0.4)]]}
    search = GridSearchCV(steps, grid, cv=GroupKFold(2), error_score="raise", refit=False).fit(
        TABLE[X], seen, groups=seen.home
    )
    assert search.best_index_ == 1 and 0 < search.cv_results_["mean_test_score"][0] < search.best_score_


@pytest.mark.long
def test_several_arms_are_the_classes():
    table = draw(3000)
    model = estimator(outcome="y", encouragement="offer", study_options={"control": "none"}).fit(
        table[["x", "z"]], table[["y", "offer"]]
    )
    assert model.classes_.tolist() == ARMS and set(model.predict(table)) <= set(ARMS)
    np.testing.assert_allclose(model.predict_proba(table).sum(axis=1), 1)


def test_mistakes_are_named(fitted):
    with pytest.raises(NotFittedError):
        estimator().predict(NEW[X])
    for call, message in (
        (lambda: fitted.predict(np.zeros((5, 3))), "3 columns"),
        (lambda: estimator().fit(TABLE[X], TABLE[SEEN].head()), "y has 5"),
        (lambda: estimator().fit(TABLE[X], TABLE.outcome), "'encouraged' is not in the data"),
    ):
        with pytest.raises(je.DataError, match=message):
            call()


def test_given_gains_steer_the_policy_and_are_remarked_on(study):
    fit = learned(study, effects=TABLE.x9.sample(frac=1, random_state=0) + 5)
    chance = fit.policy.probability(NEW)
    assert np.mean(np.abs(chance - (NEW.x9 > NEW.x9.quantile(0.7)))) < 0.03
    assert "effects-not-refitted" in fit.warning_codes
    for wrong in (np.zeros(7), np.full(len(TABLE), np.nan), LinearRegression):
        with pytest.raises(je.DataError, match="effects"):
            learned(study, effects=wrong)


@pytest.mark.long
def test_a_model_of_effects_never_sees_the_fold_that_judges_it(study):
    fold, seen = pd.Series(CrossFit(study).fold, study.training_outcome), []

    def model(covariates, arm, outcome):
        seen.append(frozenset(range(5)) - set(fold[outcome]))
        return lambda new: new[:, 0]

    assert "effects-not-refitted" not in learned(study, effects=model).warning_codes
    assert seen == [one for one in (set(), {0}, {1}, {2}, {3}, {4}) for _ in range(4)]


def from_doubleml(covariates, encouraged, outcome):
    import doubleml

    data = doubleml.DoubleMLData.from_arrays(covariates, outcome, encouraged)
    model = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression(), n_folds=2).fit()
    slopes = model.cate(pd.DataFrame(covariates).assign(constant=1.0)).summary["coef"].to_numpy()
    return lambda new: new @ slopes[:-1] + slopes[-1]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("library", ["econml", "doubleml"])
def test_another_librarys_effects_find_most_of_the_gain(library, study):
    pytest.importorskip(library)
    np.random.seed(0)  # noqa: NPY002  DoubleML draws its folds from this.
    effects = from_doubleml
    if library == "econml":
        from econml.dml import LinearDML

        effects = LinearDML(
            model_y=LinearRegression(), model_t=LogisticRegression(), discrete_treatment=True, random_state=0
        )
    fit = learned(study, effects=effects)
    gain = np.mean(fit.policy.probability(NEW) * GAIN)
    assert gain > 0.85 * np.sort(GAIN)[-12_000:].sum() / len(NEW)
    assert abs(fit.gain.estimate - gain) < 3 * fit.gain.se
