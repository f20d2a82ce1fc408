import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxenc.solver.simplex import best_mixture

CANDIDATES = 50
TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
solve = jax.jit(best_mixture)


def draw(kind, constraints, random):
    values = 0.3 * random.normal(size=CANDIDATES)
    excess = 0.3 * (random.normal(size=(constraints, CANDIDATES)) + random.normal(size=(constraints, 1)))
    if kind == "repeated":
        chosen = random.integers(0, 5, CANDIDATES)
        values, excess = values[chosen], excess[:, chosen]
    elif kind == "tied":
        values, excess = np.round(4 * values) / 4, np.round(4 * excess) / 4
    elif kind == "equality":
        excess[-1] = -excess[0]
    elif kind == "converging":
        excess = 0.3 * random.normal(size=excess.shape) * np.geomspace(1, 1e-5, CANDIDATES)
        values = random.random(constraints) @ excess - (excess**2).sum(axis=0)
    elif kind == "infeasible":
        excess[0] = np.abs(excess[0]) + 0.01
    return values.astype(np.float32).astype(float), excess.astype(np.float32).astype(float)


@pytest.mark.quick
@pytest.mark.parametrize("constraints", [2, 7])
@pytest.mark.parametrize("kind", ["general", "repeated", "tied", "equality", "converging", "infeasible"])
def test_it_agrees_with_highs(kind, constraints):
    random = np.random.default_rng(constraints)
    for _ in range(40):
        values, excess = draw(kind, constraints, random)
        simplex = np.ones((1, CANDIDATES))
        stretch = linprog(
            np.r_[np.zeros(CANDIDATES), 1],
            np.c_[excess, -np.ones(constraints)],
            np.zeros(constraints),
            np.c_[simplex, 0],
            [1],
            options=TIGHT,
        ).fun
        best = -linprog(
            -values, excess, np.full(constraints, stretch + 1e-9), simplex, [1], options=TIGHT
        ).fun
        mixture = solve(values, excess)
        weights = np.asarray(mixture.weights, float)
        assert mixture.stretch == pytest.approx(stretch, abs=2e-6)
        assert (excess @ weights).max() <= stretch + 2e-6
        assert values @ weights == pytest.approx(best, abs=2e-5)
        assert weights.min() >= 0 and (weights > 0).sum() <= constraints + 1
        assert kind != "infeasible" or mixture.stretch >= 0.009


def test_its_multipliers_are_the_duals():
    random = np.random.default_rng(0)
    values, excess = draw("general", 2, random)
    excess -= excess.mean(axis=1, keepdims=True) - 0.2
    reference = linprog(-values, excess, np.zeros(2), np.ones((1, CANDIDATES)), [1])
    assert reference.ineqlin.marginals.min() < 0
    np.testing.assert_allclose(solve(values, excess).multipliers, -reference.ineqlin.marginals, atol=1e-5)
