import numpy as np
import pytest
from scipy.optimize import linprog

import jaxenc as je


@pytest.fixture(scope="session")
def make_problem():
    """A budget and a two-sided take-up gap on a simulated study with two groups."""

    def make(seed, rows=1500, noise=1.0, limits=(0.3, 0.02, 0.02)):
        random = np.random.default_rng(seed)
        group = random.random(rows) < 0.4
        features = random.normal(size=(rows, 4))
        features[:, 0] += np.where(group, -0.7, 0.7)
        response = 0.8 / (1 + np.exp(-1.2 * features[:, 0]))
        gain = response * (0.6 + features[:, 1] - 0.5 * features[:, 2]) + noise * random.normal(size=rows)
        gap = (response + 0.5 * noise * random.normal(size=rows)) * np.where(group, -1 / 0.4, 1 / 0.6)
        return je.Problem(features, gain, np.stack([np.ones(rows), gap, -gap]), np.array(limits))

    return make


@pytest.fixture(scope="session")
def highs():
    """The LP with one variable for each row."""

    def solve(gain, lifts, limits):
        rows = len(gain)
        return linprog(-np.asarray(gain), np.asarray(lifts), np.asarray(limits) * rows, bounds=(0, 1))

    return solve
