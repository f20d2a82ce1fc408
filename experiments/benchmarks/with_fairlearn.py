"""fairlearn's ExponentiatedGradient over logistic regressions, on the same affine moments."""

from functools import partial

import numpy as np
import pandas as pd
from fairlearn.reductions import ClassificationMoment, ExponentiatedGradient
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits
from worker import on_cores


class LostGain(ClassificationMoment):
    """The objective, which fairlearn minimises. Its step sizes assume gains of about 1."""

    def __init__(self, gain):
        super().__init__()
        self.gain = gain / np.abs(gain).mean()

    def gamma(self, predictor):
        return pd.Series([-np.mean(self.gain * predictor(self.X))])

    def signed_weights(self, lambda_vec=None):
        return pd.Series(self.gain)


class Limits(ClassificationMoment):
    """mean(lifts·π) ≤ limits."""

    def __init__(self, lifts, limits):
        super().__init__()
        self.lifts, self.limits = lifts, limits

    @property
    def index(self):
        return pd.RangeIndex(len(self.limits))

    def gamma(self, predictor):
        return pd.Series(self.lifts @ predictor(self.X) / self.total_samples)

    def bound(self):
        return pd.Series(self.limits)

    def project_lambda(self, lambda_vec):
        return lambda_vec

    def signed_weights(self, lambda_vec):
        return pd.Series(-lambda_vec.to_numpy() @ self.lifts)


def _mixture(members, features):
    return sum(weight * model.predict(features) for weight, model in members)


def _fit(problem):
    features, gain, lifts, limits = (array.astype(float) for array in problem)
    model = ExponentiatedGradient(
        LogisticRegression(solver="newton-cholesky"), Limits(lifts, limits), objective=LostGain(gain), nu=1e-3
    )
    model.fit(features, pd.Series(gain > 0, dtype=int))
    members = [(weight, model.predictors_[place]) for place, weight in model.weights_.items() if weight > 0]
    return partial(_mixture, members)


def solve(problems, cores=1):
    # At these sizes a second BLAS thread only gets in the way of a small fit.
    with threadpool_limits(1 if problems.gain.shape[1] < 50_000 else None):
        return on_cores(_fit, problems.each(), cores)
