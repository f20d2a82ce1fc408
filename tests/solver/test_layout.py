"""The solver's layouts for speed give the sums that NumPy gives, and its rule for decay is as documented."""

import jax
import numpy as np
import pytest

import jaxenc as je
from jaxenc.solver.solve import choose_regularisation, prepare

KEY = jax.random.key(0)


@pytest.mark.parametrize("encouragements", [(), (3,)], ids=["two-arms", "four-arms"])
def test_every_iterate_of_a_large_problem_is_measured_on_every_row_once(encouragements):
    rows, random = 50_003, np.random.default_rng(0)
    features, weights = random.normal(size=(rows, 3)), random.uniform(0.5, 2, rows)
    gain = features[:, 0] + random.normal(size=(*encouragements, rows))
    lifts, limits = np.stack([np.ones_like(gain), random.normal(size=gain.shape)]), np.array([0.3, 0.1])
    expected = np.concatenate([gain[None] / 2 + features[:, 1], lifts])
    problem = je.Problem(features, gain, lifts, limits, weights, expected=expected)
    prepared = prepare(problem, je.Linear(), KEY, je.Solver())
    iterates, unit = prepared.search(limits), prepared.scaled.score_unit[0]
    for turn in (5, 47):
        chosen = np.arange(prepared.policy.arms + 48) == prepared.policy.arms + turn
        share = prepared.rule(iterates, chosen * 1.0).probability(features) * weights / weights.sum()
        found = [iterates.values[turn] * unit, iterates.objectives[turn] * unit]
        found += list(iterates.constraints[turn] * prepared.limit_unit)
        direct = [np.vdot(line, share) for line in (gain, expected[0], *lifts)]
        # One row more or less would move a sum by about 2e-5.
        np.testing.assert_allclose(found, direct, atol=3e-6)


def test_a_built_in_networks_decay_follows_the_effective_rows_whatever_the_units():
    def decay(gain, **more):
        problem = je.Problem(
            np.zeros((gain.shape[-1], 9)), gain, np.ones_like(gain)[None], np.ones(1), **more
        )
        return float(choose_regularisation(problem, je.MLP(), KEY, je.Solver()).weight_decay)

    signs = np.resize([1.0, -1.0], 900)
    assert decay(signs) == pytest.approx(0.06 * (9 / 900) ** 0.5) == decay(1e9 * signs)
    assert decay(signs, weights=(np.arange(900) < 100) * 1.0) == pytest.approx(0.06 * (9 / 100) ** 0.5)
    assert decay(np.tile(signs, (4, 1))) == pytest.approx(decay(signs) / 2)
    assert decay(0 * signs) == 0
