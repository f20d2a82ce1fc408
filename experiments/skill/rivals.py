"""What an analyst might use in jaxenc's place. Each rival predicts the gain of new people.

All get the rows, weights, encoded columns and cross-fitted nuisances that jaxenc gets. The forests are the
final stages of EconML's CausalForestDML and DRPolicyForest.
"""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LassoCV
from sklearn.model_selection import PredefinedSplit

from jaxenc.estimation.crossfit import CrossFit


def _gain(crossfit):
    scores = crossfit.scores()
    return scores.value[1] - scores.value[0]


def lasso(crossfit, features, new):
    """The penalty is chosen by cross-validation, with clusters kept whole."""
    model = LassoCV(cv=PredefinedSplit(crossfit.fold), alphas=40, eps=0.02)
    return model.fit(features, _gain(crossfit), sample_weight=crossfit.study.weights).predict(new)


def causal_forest(crossfit, features, new):
    """400 honest trees on the residuals of the outcome and the encouragement, with leaves of 30 or more."""
    from econml.grf import CausalForest

    study, (chance, _, outcome) = crossfit.study, crossfit.predictions
    residual = study.outcome - outcome[0] - chance * (outcome[1] - outcome[0])
    forest = CausalForest(n_estimators=400, min_samples_leaf=30, inference=False, n_jobs=1, random_state=0)
    forest.fit(features, study.encouraged - chance, residual, sample_weight=study.weights)
    return forest.predict(new)[:, 0]


def policy_forest(crossfit, features, new):
    """200 honest trees, with leaves of 50 or more. The scores are centred, since a budget needs a ranking
    and a policy tree splits only where the best arm changes."""
    from econml.policy import PolicyForest

    gain, weights = _gain(crossfit), crossfit.study.weights
    level = np.average(gain, weights=weights)
    forest = PolicyForest(n_estimators=200, min_samples_leaf=50, max_features=0.5, n_jobs=1, random_state=0)
    forest.fit(features, np.column_stack([np.zeros_like(gain), gain - level]), sample_weight=weights)
    values = forest.predict_value(new)
    return level + values[:, 1] - values[:, 0]


def boosted(crossfit, features, new):
    """A DR-learner: the mean of five models of shallow trees, each stopped on the fold that it left out."""
    gain, weights, predictions = _gain(crossfit), crossfit.study.weights, []
    for fold in range(crossfit.folds):
        train, watch = crossfit.fold != fold, crossfit.fold == fold
        model = HistGradientBoostingRegressor(
            learning_rate=0.04,
            max_iter=300,
            max_depth=3,
            min_samples_leaf=100,
            early_stopping=True,
            n_iter_no_change=15,
            random_state=0,
        )
        held_out = {"X_val": features[watch], "y_val": gain[watch], "sample_weight_val": weights[watch]}
        predictions.append(model.fit(features[train], gain[train], weights[train], **held_out).predict(new))
    return np.mean(predictions, axis=0)


RIVALS = {"lasso": lasso, "causal forest": causal_forest, "policy forest": policy_forest, "boosted": boosted}


def predictions(study, people, seed):
    """Each rival's predicted gain for ``people``, by name."""
    crossfit = CrossFit(study, seed=seed)
    features, new = study.feature_matrix.astype(float), study.feature_encoder.transform(people).matrix
    return {name: rival(crossfit, features, new.astype(float)) for name, rival in RIVALS.items()}
