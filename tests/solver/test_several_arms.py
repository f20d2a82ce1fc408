"""The solver with several arms, against HiGHS and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from scipy import optimize, sparse, special

import jaxenc as je
from jaxenc.solver import exact, surrogates

KEY = jax.random.key(0)


def priced(seed, arms, rows, ties=False):
    """Features, gains that are linear in them, and the lifts and limits of a spend and a two-sided gap."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, 3))
    features = features.round() if ties else features
    gain = 0.5 + rng.normal(size=(arms - 1, 3)) @ features.T
    side = np.where(features[:, 0] > 0, 2.0, -2.0)
    moved = rng.uniform(0.2, 0.8, (arms - 1, 1)) * side
    prices = rng.uniform(0.5, 3, (arms - 1, 1)) * np.ones(rows)
    return features, gain, np.stack([prices, moved, -moved]), np.array([0.6, 0.01, 0.01])


def by_highs(gain, lifts, limits, weights, allowed):
    share = weights / weights.sum()
    one_arm = sparse.hstack([sparse.eye(len(share))] * len(gain))
    result = optimize.linprog(
        -(gain * share).ravel(),
        sparse.vstack([(lifts * share).reshape(len(lifts), -1), one_arm]),
        np.r_[limits, np.ones(len(share))],
        bounds=np.c_[np.zeros(gain.size), allowed.ravel()],
    )
    return -result.fun, -result.ineqlin.marginals[: len(limits)]


@pytest.mark.long
@pytest.mark.quick
@pytest.mark.parametrize("arms", [2, 3, 4, 5, 6])
def test_the_exact_rule_equals_highs(arms):
    for seed in range(12):
        _, gain, lifts, limits = priced(seed, arms, 300, ties=seed % 3 == 0)
        rng = np.random.default_rng(seed)
        weights, allowed = rng.exponential(size=300) ** (seed % 2), rng.random(gain.shape) > 0.1 * (seed % 4)
        rule = je.exact_rule(gain, lifts, limits, weights, allowed=allowed)
        value, prices = by_highs(gain, lifts, limits, weights, allowed)
        chances = rule.probability
        assert rule.feasible and rule.value == pytest.approx(value, abs=1e-8)
        assert np.average((chances * gain).sum(axis=0), weights=weights) == pytest.approx(value, abs=1e-8)
        assert (np.average((chances * lifts).sum(axis=1), 1, weights) <= limits + 1e-9).all()
        assert chances.sum(axis=0).max() <= 1 + 1e-9 and not chances[~allowed].any()
        if seed % 3:
            np.testing.assert_allclose(rule.multipliers, prices, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("arms", [2, 5])
def test_a_large_exact_rule_meets_its_dual_bound_from_the_rows_near_the_boundary(arms, monkeypatch):
    _, gain, lifts, limits = priced(1, arms, 4 * exact.SAMPLE)
    sizes, solve = [], exact._on_every_row
    monkeypatch.setattr(exact, "_on_every_row", lambda one: sizes.append(len(one.weights)) or solve(one))
    rule = je.exact_rule(gain, lifts, limits)
    best = (gain - np.tensordot(rule.multipliers, lifts, 1)).max(axis=0, initial=0)
    assert max(sizes) <= exact.SAMPLE
    assert (rule.probability * gain).sum(axis=0).mean() == pytest.approx(
        best.mean() + rule.multipliers @ limits, abs=1e-9
    )
    assert ((rule.probability * lifts).sum(axis=1).mean(axis=1) <= limits + 1e-9).all()


def test_a_sample_that_misleads_does_not_change_the_exact_rule(monkeypatch):
    _, gain, lifts, limits = priced(2, 4, 2000)
    value, _ = by_highs(gain, lifts, limits, np.ones(2000), np.ones(gain.shape))
    monkeypatch.setattr(exact, "SAMPLE", 16)
    assert je.exact_rule(gain, lifts, limits).value == pytest.approx(value, abs=1e-8)


def test_the_surrogate_is_a_weighted_cross_entropy_and_with_two_arms_the_logistic_loss():
    logits, score = np.random.default_rng(0).normal(size=(2, 3, 50)).astype(np.float32)
    every, scores = (np.vstack([np.zeros(50), lines]) for lines in (logits, score))
    weights = scores - scores.min(axis=0)
    loss = -(weights * special.log_softmax(every, axis=0)).sum(axis=0)
    slope = weights.sum(axis=0) * special.softmax(every, axis=0) - weights
    np.testing.assert_allclose(surrogates.logistic(logits, score), loss, rtol=1e-4)
    gradient = jax.grad(lambda logits: surrogates.logistic(logits, score).sum())(logits)
    np.testing.assert_allclose(gradient, slope[1:], atol=1e-5)
    for one in surrogates.SURROGATES.values():
        np.testing.assert_allclose(one(logits[:1], score[:1]), one(logits[0], score[0]), atol=1e-6)


class OneForEachArm(linen.Module):
    @linen.compact
    def __call__(self, features):
        return linen.Dense(4)(features)


def one_logit(columns, rngs):
    return nnx.Linear(columns, 1, rngs=rngs)


@pytest.mark.long
@pytest.mark.parametrize(
    ("policy", "solver"),
    [
        pytest.param(je.Linear(), None, marks=pytest.mark.quick),
        (je.Linear(), je.Solver(surrogate="hinge")),
        (je.Linear(), je.Solver(surrogate="smoothed-value")),
        (je.MLP(hidden=8), None),
        (je.Threshold(), None),
        (OneForEachArm(), None),
        (one_logit, None),
    ],
)
def test_each_class_comes_near_the_exact_rule_and_gives_nobody_what_they_cannot_get(policy, solver):
    features, gain, lifts, limits = priced(3, 4, 3000)
    lifts, limits = lifts[:1], limits[:1]  # The best rule is then linear.
    allowed = np.random.default_rng(0).random(gain.shape) > 0.2
    expected = np.concatenate([gain[None], lifts])
    problem = je.Problem(features, gain, lifts, limits, expected=expected, allowed=allowed)
    solution = je.solve(problem, policy, KEY, solver)
    chances = np.asarray(solution.probability(features, allowed))
    assert solution.feasible and not chances[~allowed].any() and chances.sum(axis=0).max() < 1 + 1e-6
    assert (chances * lifts[0]).sum(axis=0).mean() <= limits[0] + 1e-5
    assert (chances * gain).sum(axis=0).mean() == pytest.approx(float(solution.value), rel=1e-4)
    assert solution.value > 0.95 * je.exact_rule(gain, lifts, limits, allowed=allowed).value


def test_it_is_one_program_under_vmap_and_grad_and_lowers_for_accelerators():
    features, gain, lifts, _ = priced(4, 4, 2000)

    def value(spend):
        solution = je.solve(je.Problem(features, gain, lifts[:1], spend[None]), je.Linear(), KEY)
        return solution.value, solution.multipliers[0]

    spends = jnp.array([0.2, 0.6])
    batched = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))
    (values, shadow_prices), slopes = batched(spends)
    best = np.array([je.exact_rule(gain, lifts[:1], [float(spend)]).value for spend in spends])
    assert (0.9 * best < values).all() and (values <= best + 1e-5).all()
    np.testing.assert_allclose(slopes, shadow_prices, rtol=1e-5)
    # The value is concave in the spend, so its chord lies between the slopes at the two ends.
    assert slopes[1] < np.diff(best)[0] / 0.4 < slopes[0]
    assert jax.export.export(batched, platforms=["cuda", "tpu"])(spends).platforms == ("cuda", "tpu")


def test_one_encouragement_on_an_axis_of_its_own_is_the_problem_of_two_arms():
    features, gain, lifts, limits = priced(5, 2, 500)
    with_axis, plain = (
        je.solve(je.Problem(features, *one, limits), je.Linear(), KEY)
        for one in ((gain, lifts), (gain[0], lifts[:, 0]))
    )
    assert with_axis.value == plain.value


def test_a_model_with_the_wrong_number_of_logits_is_refused():
    with pytest.raises(je.DataError, match="or one for each of the 6 arms"):
        je.solve(je.Problem(*priced(0, 6, 50)), OneForEachArm(), KEY)
