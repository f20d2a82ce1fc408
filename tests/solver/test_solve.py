import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxenc as je
from jaxenc.solver.solve import _jitted_solve

KEY = jax.random.key(0)


def assert_meets_limits(problem, solution):
    """In float64, from the solution's own decisions, to a few float32 roundings of the lifts' size."""
    probability = np.asarray(solution.probability(problem.features), float)
    loads = problem.lifts @ probability / len(probability)
    assert (loads <= problem.limits + 4e-6 * np.abs(problem.lifts).mean(axis=1)).all()
    size = np.abs(problem.gain).mean(dtype=float)
    assert solution.value == pytest.approx((problem.gain * probability).mean(), abs=1e-5 * size)


@pytest.mark.quick
def test_a_solution_marked_feasible_meets_its_limits_at_any_scale(make_problem):
    random, verdicts = np.random.default_rng(0), []
    for seed in range(150):
        limits = [random.choice([0, 0.02, 0.3, 1]), *random.choice([-0.3, -0.02, 0, 0.01, 0.1], 2)]
        problem = make_problem(seed, noise=random.choice([0, 1, 5]), limits=limits)
        units = 10.0 ** random.integers(-4, 5, 3)
        problem = problem._replace(
            features=np.round(problem.features) if seed % 3 == 0 else problem.features,
            gain=problem.gain * 10.0 ** random.integers(-6, 7),
            lifts=problem.lifts * units[:, None],
            limits=problem.limits * units,
        )
        solution = je.solve(problem, je.Linear(), KEY)
        verdicts.append(bool(solution.feasible))
        if solution.feasible:
            assert_meets_limits(problem, solution)
        else:
            assert min(limits) < 0, "encouraging nobody meets these limits"
    assert 30 < sum(verdicts) < 120


def test_results_do_not_depend_on_units(make_problem):
    problem = make_problem(0)
    plain = je.solve(problem, je.Linear(), KEY)
    for unit in (1e-6, 1e6):
        rescaled = problem._replace(gain=problem.gain * unit, features=(problem.features + 3) * 1000)
        solution = je.solve(rescaled, je.Linear(), KEY)
        assert float(solution.value) / unit == pytest.approx(float(plain.value), rel=1e-3)
        np.testing.assert_allclose(solution.multipliers / unit, plain.multipliers, rtol=0.02)
        changed = solution.probability(rescaled.features) - plain.probability(problem.features)
        assert np.abs(changed).mean() < 0.002


def test_limits_that_pull_against_each_other_are_met_near_the_edge(make_problem):
    problem = make_problem(1, noise=0.0)
    response = 0.8 / (1 + np.exp(-1.2 * problem.features[:, 0]))
    most = np.sort(response)[-450:].sum() / 1500
    lifts = np.stack([np.ones(1500), -response, 0 * response])
    for share, feasible in ((0.97, True), (1.001, False)):
        tight = problem._replace(lifts=lifts, limits=np.array([0.3, -share * most, np.inf]))
        assert je.solve(tight, je.Linear(), KEY).feasible == feasible


def test_heavy_tailed_scores_on_a_skewed_feature_do_not_upset_the_steps(make_problem, highs):
    problem, random = make_problem(2), np.random.default_rng(2)
    income = np.exp(problem.features[:, 0])
    gain = income - 1
    noisy = problem._replace(
        features=np.c_[income, problem.features[:, 1:]],
        gain=gain + 0.3 * income * random.standard_t(3, 1500),
        limits=np.array([0.3, np.inf, np.inf]),
    )
    solution = je.solve(noisy, je.Linear(), KEY)
    best = -highs(gain, problem.lifts[:1], [0.3]).fun
    assert gain @ solution.probability(noisy.features) >= 0.95 * best
    assert np.abs(solution.trace.violation[-10:, 0]).max() < 0.03


@pytest.mark.parametrize("field", ["features", "gain", "lifts"])
def test_a_number_that_is_not_finite_is_never_an_answer(make_problem, field):
    problem = make_problem(0)
    getattr(problem, field).flat[7] = np.nan
    solution = je.solve(problem, je.Linear(), KEY)
    assert not solution.feasible and np.isnan(solution.value)


def test_new_data_limits_and_keys_do_not_recompile(make_problem):
    je.solve(make_problem(0), je.Linear(), KEY)
    before = _jitted_solve._cache_size()
    je.solve(make_problem(1, limits=(0.5, 0.1, 0.0)), je.Linear(), jax.random.key(1), je.Solver())
    assert _jitted_solve._cache_size() == before


@pytest.mark.quick
def test_a_batch_gives_each_problem_its_own_answer(make_problem):
    problems = [
        make_problem(seed, limits=(budget, 0.02, 0.02)) for seed, budget in enumerate([0.1, 0.2, 0.3])
    ]
    batch = jax.tree.map(lambda *arrays: np.stack(arrays), *problems)
    solutions = jax.jit(jax.vmap(lambda problem: je.solve(problem, je.Linear(), KEY)))(batch)
    assert solutions.feasible.all() and solutions.trace.violation.shape == (3, 48, 3)
    together = solutions.probability(batch.features)
    for place, problem in enumerate(problems):
        alone = je.solve(problem, je.Linear(), KEY).probability(problem.features)
        assert np.abs(together[place] - alone).mean() < 0.005


def test_the_gradient_of_the_value_matches_finite_differences_of_the_exact_lp(highs):
    random, rows = np.random.default_rng(0), 3000
    features = random.normal(size=(rows, 4))
    gain = 0.5 + features @ [1, 0.5, 0, -0.3]
    lifts, limits = np.stack([np.ones(rows), features @ [0.5, 0, 1, 0] + 0.1]), np.array([0.3, 0.03])

    def value(gain, lifts, limits):
        return je.solve(je.Problem(features, gain, lifts, limits), je.Linear(), KEY).value

    gradients = jax.grad(value, (0, 1, 2))(gain, lifts, limits)
    directions = [(0, features[:, 0] + 1), (1, np.stack([features[:, 0], np.ones(rows)]))]
    for place, direction in [*directions, (2, np.array([1.0, 0])), (2, np.array([0, 1.0]))]:
        ends = []
        for step in (0.005, -0.005):
            moved = [gain, lifts, limits]
            moved[place] = moved[place] + step * direction
            ends.append(-highs(*moved).fun / rows)
        assert (gradients[place] * direction).sum() == pytest.approx((ends[0] - ends[1]) / 0.01, rel=0.05)


def test_the_estimators_can_be_put_in_a_loss():
    random = np.random.default_rng(0)
    scores, group = je.Scores(*random.normal(size=(2, 2, 50))), np.arange(50) < 20

    def loss(probability):
        gap = je.takeup_gap(scores, probability, group)
        return je.policy_value(scores, probability) + 2 * je.policy_takeup(scores, probability) + 3 * gap

    gain, lift = np.diff(scores.value, axis=0)[0], np.diff(scores.takeup, axis=0)[0]
    expected = (gain + 2 * lift) / 50 + 3 * lift * np.where(group, 1 / 20, -1 / 30)
    np.testing.assert_allclose(jax.grad(loss)(jnp.full(50, 0.5)), expected, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "solver",
    [
        je.Solver(optimizer=optax.adam(0.1), steps=3, surrogate="smoothed-value", batch_size=400),
        je.Solver(surrogate="hinge", multipliers="exponentiated-gradient"),
        je.Solver(multipliers="grid", rounds=100),
        je.Solver(optimizer=optax.lbfgs()),
    ],
)
def test_other_settings_come_close_to_the_default(make_problem, solver):
    problem = make_problem(0, noise=0.0)
    solution = je.solve(problem, je.Linear(), KEY, solver)
    assert solution.feasible
    assert_meets_limits(problem, solution)
    assert solution.value >= 0.9 * je.solve(problem, je.Linear(), KEY).value


def test_a_soft_limit_is_priced_at_its_penalty(make_problem):
    problem = make_problem(0, noise=0.0, limits=(0.3, 0, 0))._replace(leeway=np.array([0, 20.0, 20.0]))
    solution = je.solve(problem, je.Linear(), KEY)
    assert solution.feasible and solution.violation[1] > 0.02
    np.testing.assert_allclose(solution.multipliers[1:], [1 / 20, 0], atol=1e-3)


def test_a_tolerance_stops_the_loop_early(make_problem):
    problem = make_problem(0)
    solution = je.solve(problem, je.Linear(), KEY, je.Solver(rounds=200, tolerance=0.01))
    assert np.ptp(solution.trace.value[100:]) == 0 and np.ptp(solution.trace.value[:10]) > 0
    assert solution.feasible and solution.value >= 0.98 * je.solve(problem, je.Linear(), KEY).value


def test_threshold_rules_on_the_scores_themselves_are_the_lp_optimum(make_problem, highs):
    problem = make_problem(0, noise=0.0)
    problem = problem._replace(features=np.c_[problem.gain, problem.lifts[1]])
    solution = je.solve(problem, je.Threshold(), KEY)
    assert_meets_limits(problem, solution)
    assert solution.value == pytest.approx(-highs(*problem[1:4]).fun / 1500, rel=1e-3)


@pytest.mark.parametrize(
    "policy", [je.Linear(), je.MLP(), je.Threshold()], ids=["linear", "mlp", "threshold"]
)
def test_it_lowers_for_accelerators_without_a_host_callback(make_problem, policy):
    """Export refuses any program that calls back to the host."""

    def outputs(problem, key):
        return jax.tree.leaves(je.solve(je.Problem(*problem), policy, key))

    exported = jax.export.export(jax.jit(outputs), platforms=["cuda", "tpu"])(make_problem(0)[:4], KEY)
    assert exported.platforms == ("cuda", "tpu") and "HIGHEST" in exported.mlir_module()


def test_it_makes_no_implicit_transfer(make_problem):
    je.solve(make_problem(0), je.Linear(), KEY)
    problem = jax.device_put(make_problem(0))
    with jax.transfer_guard("disallow"):
        solution = je.solve(problem, je.Linear(), KEY)
    assert solution.feasible


SHARDED = """
import jax, numpy as np, jaxenc as je
features = np.random.default_rng(0).normal(size=(6001, 3))
problem = je.Problem(features, features[:, 0] + 1, np.ones((1, 6001)), np.array([0.3]))
solve = jax.jit(lambda p: je.solve(p, je.Linear(), jax.random.key(0), je.Solver(shard=True, batch_size=2048)))
program = solve.lower(problem).compile()
solution = program(problem)
best = np.sort(problem.gain)[-1800:].sum() / 6001
assert "all-reduce" in program.as_text() and solution.feasible and abs(solution.value / best - 1) < 0.002
"""


@pytest.mark.long
def test_rows_shard_across_devices():
    subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True)


@pytest.mark.slow
def test_sums_stay_accurate_at_ten_million_rows():
    features = np.random.default_rng(0).standard_normal((10**7, 2), np.float32)
    problem = je.Problem(features, features[:, 0] + 3.0, np.ones((1, 10**7)), np.array([0.3]))
    solution = je.solve(problem, je.Linear(), KEY)
    assert solution.feasible
    assert_meets_limits(problem, solution)


def test_mistakes_are_named(make_problem):
    problem = make_problem(0)
    with pytest.raises(je.DataError, match=r"lifts has shape \(1500, 3\).*call for \(3, 1500\)"):
        je.solve(problem._replace(lifts=problem.lifts.T), je.Linear(), KEY)
    with pytest.raises(je.DataError, match=r"Linear\(\)"):
        je.solve(problem, je.Linear, KEY)
    with pytest.raises(je.DataError, match=r"jax.random.key\(0\)"):
        je.solve(problem, je.Linear(), 0)
    with pytest.raises(je.DataError, match="Did you mean 'hinge'"):
        je.Solver(surrogate="hindge")
    with pytest.raises(je.DataError, match="trained on 4 columns"):
        je.solve(problem, je.Linear(), KEY).probability(problem.features[:, :3])
