"""pystreed's exact tree, on one binary feature for each cut. Making those features is not timed."""

import numpy as np
from problems import Solved
from pystreed import STreeDInstanceCostSensitiveClassifier
from worker import timed


def solve(problems, depth):
    (problem,) = problems.each()
    cuts = [(place, cut) for place, column in enumerate(problem.features.T) for cut in np.unique(column)[:-1]]

    def binary(features):
        return np.column_stack([features[:, place] > cut for place, cut in cuts]).astype(np.int32)

    # Each arm costs what it loses against the row's better arm, since costs may not be negative.
    gain, features = problem.gain.astype(float), binary(problem.features)
    costs = np.column_stack([np.maximum(gain, 0), np.maximum(-gain, 0)])

    def fit():
        model = STreeDInstanceCostSensitiveClassifier(max_depth=depth)
        model.fit(features, costs)
        return model

    model, *times = min((timed(fit) for _ in range(3)), key=lambda run: run[1])
    return Solved([lambda features: model.predict(binary(features))], *times)
