"""The user's scikit-learn estimators: their labels become chances, and the weights reach their parts."""

import pickle
from typing import ClassVar

import numpy as np
import pytest
import sklearn
from scipy.special import expit
from sklearn import ensemble, linear_model, model_selection
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, TransformerMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import RFE, RFECV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier, SGDClassifier
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import jaxenc as je
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.custom import UserLearner
from jaxenc.estimation.learners import Task
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.selection import ModelSelection

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")


class Labeller:
    """Gives labels, and has nothing to say that it is a classifier."""

    def fit(self, matrix, target):
        self.model = RidgeClassifier().fit(matrix, target)

    def predict(self, matrix):
        return self.model.predict(matrix)


NOT_CHANCES = {
    "linear SVM": LinearSVC(),
    "kernel SVM": SVC(),
    "ridge": RidgeClassifier(),
    "hinge": SGDClassifier(),
    "hard vote": ensemble.VotingClassifier([("a", RidgeClassifier()), ("b", LogisticRegression())]),
    "pipeline": make_pipeline(StandardScaler(), LinearSVC()),
    "search": GridSearchCV(LinearSVC(), {"C": [1]}, cv=2),
    "search that loses them": GridSearchCV(SGDClassifier("log_loss"), {"loss": ["hinge"]}, cv=2),
    "full tree": DecisionTreeClassifier(),
    "nearest neighbour": KNeighborsClassifier(1),
    "three neighbours": KNeighborsClassifier(3),
    "regression tree": DecisionTreeRegressor(),
    "untagged": Labeller(),
}


@pytest.fixture(scope="module")
def confounded(draw):
    return draw(1500, propensity=lambda t: expit(0.8 * t.b))


@pytest.mark.parametrize("kind", NOT_CHANCES)
def test_labels_and_scores_become_chances(confounded, study_of, kind):
    nuisance = je.Nuisance(propensity=NOT_CHANCES[kind], takeup=NOT_CHANCES[kind], outcome="glm")
    crossfit = CrossFit(study_of(confounded), nuisance=nuisance, folds=2)
    lift = np.diff(crossfit.scores().takeup, axis=0)[0]
    se = lift.std() / np.sqrt(len(lift))
    assert abs(lift.mean() - (confounded.p1 - confounded.p0).mean()) < 3 * se < 0.09
    assert np.abs(crossfit.predictions.propensity - confounded.e).mean() < 0.06
    assert sum("were calibrated" in text for text in crossfit.warnings) >= 1


def test_a_line_that_runs_past_certainty_is_calibrated(draw, study_of):
    table = draw(3000, propensity=lambda t: 0.15 + 0.7 * expit(3 * t.a)).assign(a=lambda t: np.sinh(t.a))
    crossfit = CrossFit(study_of(table), nuisance=je.Nuisance(propensity=LinearRegression()))
    assert crossfit._assignment.source == "LinearRegression (calibrated)"


def test_sound_chances_are_used_as_they_are(confounded, study_of):
    nuisance = je.Nuisance(propensity=LogisticRegression(), takeup=LogisticRegression(), outcome="glm")
    crossfit = CrossFit(study_of(confounded), nuisance=nuisance)
    matrix, held = crossfit.study.covariate_matrix, crossfit.fold == 0
    own = LogisticRegression().fit(matrix[~held], confounded.R[~held]).predict_proba(matrix[held])[:, 1]
    np.testing.assert_allclose(crossfit.predictions.propensity[held], own, atol=1e-5)
    assert not crossfit.warnings


def test_so_are_those_that_a_stack_has_only_once_it_is_fitted(confounded):
    stack = ensemble.StackingClassifier([("a", RidgeClassifier())], cv=2)
    task = task_of(confounded.R.to_numpy(), confounded[["a", "b"]].to_numpy())
    assert ModelSelection.of(task, np.arange(len(confounded)) % 3).choose(stack).name == "StackingClassifier"


def test_a_classifier_without_chances_leaves_a_numeric_outcome_alone(draw, study_of):
    crossfit = CrossFit(study_of(draw(300)), nuisance=LinearSVC())
    assert any("LinearSVC is a classifier" in text for text in crossfit.warnings)


def task_of(target, matrix, weights=None, cluster=None):
    weights = np.ones(len(target)) if weights is None else weights
    return Task("take-up", matrix, target * 1.0, np.ones(len(target), bool), Sample(weights, cluster), 0)


def test_calibration_keeps_clusters_whole():
    """A neighbour from its own cluster would make the model look infallible."""
    rng, cluster = np.random.default_rng(0), np.arange(1500) // 5
    task = task_of(rng.integers(2, size=300)[cluster], rng.normal(size=(300, 3))[cluster], cluster=cluster)
    chance = UserLearner(KNeighborsClassifier(1), miscalibrated=True).fit(task, np.arange(1500))
    assert np.abs(chance(rng.normal(size=(500, 3))) - 0.5).mean() < 3 * 0.5 / np.sqrt(300)


def test_calibration_uses_the_weights():
    rng = np.random.default_rng(0)
    target, matrix = rng.integers(2, size=2000), rng.normal(size=(2000, 2))
    chance = UserLearner(LinearSVC()).fit(task_of(target, matrix, 0.4 + 1.2 * target), np.arange(2000))
    assert abs(chance(matrix).mean() - 0.8) < 3 * 0.32 / np.sqrt(2000)


@pytest.mark.parametrize("events", [1, 5, 6])
def test_a_rare_value_still_gets_its_chance(events):
    matrix, learner = np.random.default_rng(0).normal(size=(300, 2)), UserLearner(SVC())
    chance = learner.fit(task_of(np.arange(300) < events, matrix), np.arange(300))(matrix)
    assert abs(chance.mean() - events / 300) < np.sqrt(events) / 300
    assert any("The GLM stood in" in note for note in learner.notes) == (events < 6)


class Spy(BaseEstimator):
    """Records whether each fit had its rows' weights, which the tests make equal to the first column."""

    seen: ClassVar[list] = []

    def __init__(self, tag="model"):
        self.tag = tag

    def fit(self, X, y=None, sample_weight=None):
        right = sample_weight is not None and (self.tag == "final" or np.allclose(sample_weight, X[:, 0]))
        self.seen.append((self.tag, right))
        self.classes_, self.coef_ = np.array([0, 1]), np.arange(X.shape[1], 0, -1.0)
        return self


class Step(TransformerMixin, Spy):
    def transform(self, X):
        return X


class Regressor(RegressorMixin, Spy):
    def predict(self, X):
        return X[:, 0]

    def score(self, X, y, sample_weight=None):
        self.seen.append(("score", sample_weight is not None and np.allclose(sample_weight, X[:, 0])))
        return 0.0


class Classifier(ClassifierMixin, Spy):
    def predict_proba(self, X):
        return np.column_stack([1 - expit(X[:, 0]), expit(X[:, 0])])

    def predict(self, X):
        return (X[:, 0] > 1).astype(int)


def spying_metric(truth, predicted, sample_weight=None):
    Spy.seen.append(("metric", sample_weight is not None and np.allclose(sample_weight, predicted)))
    return 0.0


def piped(last):
    return Pipeline([("step", Step("step")), ("last", last)])


def searched(model, grid=None, **settings):
    return GridSearchCV(model, grid or {}, cv=2, **settings)


def stacked(*models, final):
    return ensemble.StackingRegressor([(f"m{k}", model) for k, model in enumerate(models)], final, cv=2)


def voted(*models):
    return ensemble.VotingRegressor([(f"m{k}", model) for k, model in enumerate(models)])


NEIGHBOURS = KNeighborsRegressor()
# An estimator, the spies that must have the weights, and the part that a warning must name.
NESTINGS = {
    "plain": (Regressor(), "model", None),
    "pipeline": (piped(piped(Regressor())), "step model", None),
    "columns": (
        make_pipeline(make_column_transformer((Step("a"), [0]), (PCA(1), [1])), Regressor()),
        "a model",
        None,
    ),
    "union": (make_pipeline(make_union(Step("a"), PCA(1)), "passthrough", Regressor()), "a model", None),
    "selector": (make_pipeline(RFE(Regressor("a")), Regressor()), "a model", None),
    "search": (searched(piped(Regressor()), {"last__tag": ["a", "b"]}), "step a b score", None),
    "search of steps": (searched(piped(NEIGHBOURS), {"last": [Regressor("a")]}), "step a score", "KNeigh"),
    "metric": (searched(Regressor(), scoring=make_scorer(spying_metric)), "model metric", None),
    "named metric": (piped(searched(Regressor(), scoring="r2")), "step model", None),
    "random search": (
        model_selection.RandomizedSearchCV(piped(Regressor()), {"last__tag": ["a"]}, n_iter=1, cv=2),
        "step a score",
        None,
    ),
    "stack": (stacked(piped(Regressor()), final=make_pipeline(Regressor("final"))), "step model final", None),
    "vote": (voted(piped(Regressor()), searched(Regressor("a"))), "step model a score", None),
    "target": (
        TransformedTargetRegressor(piped(Regressor()), transformer=StandardScaler()),
        "step model",
        None,
    ),
    "calibrated": (CalibratedClassifierCV(searched(piped(Classifier())), cv=2), "step model", None),
    "one against the rest": (OneVsRestClassifier(piped(Classifier())), "step model", None),
    "boosting": (piped(ensemble.AdaBoostRegressor(n_estimators=2)), "step", None),
    "own validation": (voted(piped(linear_model.RidgeCV()), linear_model.LassoCV(cv=2)), "step", None),
    "neighbours": (NEIGHBOURS, "", "KNeighborsRegressor takes no sample_weight"),
    "neighbours last": (piped(NEIGHBOURS), "step", "In Pipeline, KNeighborsRegressor takes no"),
    "nothing takes them": (make_pipeline(PCA(1), NEIGHBOURS), "", "In Pipeline, KNeighborsRegressor"),
    "neighbours in a vote": (voted(Regressor(), NEIGHBOURS), "model", "KNeighborsRegressor"),
    "neighbours on a stack": (stacked(Regressor(), final=NEIGHBOURS), "model", "KNeighborsRegressor"),
    "selector by validation": (
        make_pipeline(RFECV(LinearRegression(), cv=2), Step("a"), NEIGHBOURS),
        "",
        "RFECV",
    ),
    "unweighted metric": (
        searched(Regressor(), scoring="neg_max_error"),
        "model",
        "the scoring of GridSearchCV",
    ),
    "frozen": (FrozenEstimator(LinearRegression().fit(np.eye(2), [0, 1])), "", "FrozenEstimator"),
}


def fit_weighted(estimator):
    rng = np.random.default_rng(0)
    matrix, learner = rng.uniform(0.5, 1.5, (60, 2)), UserLearner(estimator)
    target = rng.integers(2, size=60) if learner.classifies else matrix[:, 0] + 0.1 * rng.normal(size=60)
    Spy.seen.clear()
    assert learner.fit(task_of(target, matrix, matrix[:, 0]), np.arange(60))(matrix).shape == (60,)
    return list(learner.notes)


@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("kind", NESTINGS)
def test_weights_reach_every_part_or_a_warning_names_it(kind, routing):
    estimator, spies, missed = NESTINGS[kind]
    before = pickle.dumps(estimator)
    with sklearn.config_context(enable_metadata_routing=routing):
        notes = fit_weighted(estimator)
        assert sklearn.get_config()["enable_metadata_routing"] == routing
    assert not spies or set(Spy.seen) == {(tag, True) for tag in spies.split()}
    assert any(missed in note for note in notes) if missed else not notes
    assert not any("failed" in note for note in notes)
    assert pickle.dumps(estimator) == before


def test_a_request_to_do_without_weights_is_kept():
    with sklearn.config_context(enable_metadata_routing=True):
        notes = fit_weighted(piped(Regressor().set_fit_request(sample_weight=False)))
    assert set(Spy.seen) == {("step", True), ("model", False)} and "unweighted" in notes[0]


def test_a_cached_pipeline_is_weighted(tmp_path):
    assert not fit_weighted(piped(Regressor()).set_params(memory=str(tmp_path)))
    assert set(Spy.seen) == {("step", True), ("model", True)}


def test_an_estimator_that_fails_on_weights_is_fitted_without():
    class Fussy(Regressor):
        def fit(self, X, y, sample_weight=None):
            if sample_weight is not None:
                raise ValueError("Whole numbers only.")
            return super().fit(X, y)

    (note,) = fit_weighted(Fussy())
    assert "Fussy failed when given sample_weight (Whole numbers only.)" in note


@pytest.mark.parametrize("weights", ["weight", None])
def test_an_unweighted_propensity_is_warned_of(draw, study_of, weights):
    nuisance = je.Nuisance(propensity=KNeighborsClassifier(60), takeup="glm", outcome="glm")
    result = je.evaluate(study_of(draw(600, weighted=True), weights=weights), "everyone", nuisance=nuisance)
    assert any("KNeighborsClassifier takes no sample_weight" in text for text in result.warnings) == bool(
        weights
    )
