"""Getting sampling weights to every part of a scikit-learn estimator that can use them.

scikit-learn has two ways to pass them on, and neither serves every nesting: a pipeline inside a vote needs
metadata routing, which AdaBoost refuses. So each part of a copy is given a ``fit`` that takes
``sample_weight``, and that passes it on in the way that suits that part.
"""

import copy
from collections.abc import Iterator, Mapping
from functools import cache
from inspect import signature
from typing import Any, Literal

from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingClassifier, VotingRegressor
from sklearn.feature_selection import RFE, RFECV, SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

Way = Literal["routes", "forwards", "takes", "ignores"]
"""What a part does with weights: sends them to the parts that ask, or to all, or uses them, or cannot."""

_SEARCH = GridSearchCV.__base__  # The base of every search has no public name.
_ROUTERS = (
    Pipeline,
    FeatureUnion,
    ColumnTransformer,
    OneVsRestClassifier,
    OneVsOneClassifier,
    FixedThresholdClassifier,
)
_FORWARDERS = (
    _SEARCH,
    CalibratedClassifierCV,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
    TransformedTargetRegressor,
    SelectFromModel,
    RFE,
)


def weighable(estimator: Any) -> Any:
    """A copy of an unfitted estimator whose ``fit`` takes ``sample_weight``, whatever it is made of."""
    estimator = copy.deepcopy(estimator)
    _adapt(estimator, set())
    return estimator


def unweighted_parts(estimator: Any) -> list[str]:
    """The models and scorers that get no weights. A transformer that has no use for them is not listed."""
    way, name = _way(estimator), type(estimator).__name__
    if way == "ignores":
        return [name] if _is_model(estimator) or any(map(_is_model, _parts(estimator))) else []
    missed = []
    for part in _parts(estimator):
        inside = unweighted_parts(part)
        missed += [type(part).__name__] if inside and way == "takes" else inside
    if isinstance(estimator, _SEARCH) and not _scores_with_weights(estimator):
        missed.append(f"the scoring of {name}")
    return list(dict.fromkeys(missed))


def _is_model(part: Any) -> bool:
    return hasattr(part, "predict") or hasattr(part, "predict_proba")


def _takes_weights(function: Any) -> bool:
    return callable(function) and "sample_weight" in signature(function).parameters


def _way(part: Any) -> Way:
    if isinstance(part, _ROUTERS):
        return "routes"
    if isinstance(part, _FORWARDERS) and not isinstance(part, RFECV):
        return "forwards"
    # What set_fit_request stores. A part that was told to do without weights gets none.
    asked = getattr(getattr(vars(part).get("_metadata_request"), "fit", None), "requests", {})
    return "takes" if _takes_weights(part.fit) and asked.get("sample_weight") is not False else "ignores"


def _parts(estimator: Any) -> Iterator[Any]:
    """The estimators among an estimator's settings, with those that a search will try."""

    def among(value: Any) -> Iterator[Any]:
        if isinstance(value, Mapping | list | tuple):
            for item in value.values() if isinstance(value, Mapping) else value:
                yield from among(item)
        elif hasattr(value, "fit") and hasattr(value, "get_params") and not isinstance(value, type):
            yield value

    return among(estimator.get_params(deep=False) if hasattr(estimator, "get_params") else ())


def _scores_with_weights(search: Any) -> bool:
    scoring = search.scoring
    if scoring is None:
        return _takes_weights(getattr(search.estimator, "score", None))
    several = scoring.values() if isinstance(scoring, Mapping) else scoring
    scorers = map(get_scorer, several if isinstance(scoring, Mapping | list | tuple | set) else [scoring])
    return all(_takes_weights(getattr(scorer, "_score_func", scorer)) for scorer in scorers)


def _adapt(part: Any, done: set[int]) -> None:
    if id(part) in done or isinstance(part, FrozenEstimator):
        return
    done.add(id(part))
    way = _way(part)
    for inner in _parts(part) if way != "ignores" else ():
        # Bagging and boosting work through the weights, so they must see which models cannot take any.
        if way != "takes" or not unweighted_parts(inner):
            _adapt(inner, done)
    base: Any = type(part)
    part.__class__ = _adapted(base, way)


def _blank(base: type, way: Way) -> Any:
    return object.__new__(_adapted(base, way))


@cache
def _adapted(base: Any, way: Way) -> Any:
    """The subclass of ``base`` that takes ``sample_weight`` and deals with it in one ``way``."""

    def call(self: Any, method: str, data: tuple[Any, Any], weights: Any, params: dict[str, Any]) -> Any:
        wanted = weights is not None and way != "ignores"
        with config_context(enable_metadata_routing=wanted and way == "routes"):
            if wanted and (way != "routes" or self.get_metadata_routing().consumes("fit", ["sample_weight"])):
                params = params | {"sample_weight": weights}
            return getattr(super(adapted, self), method)(*data, **params)

    def fit(self: Any, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        return call(self, "fit", (X, y), sample_weight, params)

    def fit_transform(self: Any, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        return call(self, "fit_transform", (X, y), sample_weight, params)

    def get_metadata_routing(self: Any) -> Any:
        request: Any = MetadataRequest(owner=base.__name__)
        if way != "ignores":
            request.fit.add_request(param="sample_weight", alias=True)
        return request

    def reduce(self: Any) -> tuple[Any, ...]:
        return _blank, (base, way), self.__getstate__()

    methods: dict[str, Any] = {"fit": fit, "__reduce__": reduce}
    if hasattr(base, "fit_transform"):
        methods["fit_transform"] = fit_transform
    if way != "routes":
        methods["get_metadata_routing"] = get_metadata_routing
    adapted: Any = type(base)(base.__name__, (base,), methods)
    return adapted
