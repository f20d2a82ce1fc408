"""The effect model's parts against closed forms and a general optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxenc as je
from jaxenc.effect_model import blend, shrinkage, terms
from jaxenc.effect_model.inputs import Inputs, Scaling
from jaxenc.effect_model.model import fit_effects
from jaxenc.effect_model.readings import Observed
from jaxenc.effect_model.regression import CANDIDATES, DesignColumns, WeightedTargets, regress
from jaxenc.estimation.moments import Sample

pytestmark = pytest.mark.quick


def test_one_sparse_effect_is_the_exact_posterior_mean(monkeypatch):
    monkeypatch.setattr(shrinkage, "EFFECTS", 1)
    z, chances = np.array([0.3, -2.5, 3.0, 1.0]), np.array([0.4, 0.3, 0.1, 0.2])
    variance = shrinkage.SIZES[:, None] ** 2
    likelihood = stats.norm.pdf(z, scale=np.sqrt(1 + variance)) / stats.norm.pdf(z)
    weight = shrinkage.INCLUSION * shrinkage.SIZE_PRIOR[:, None] * chances * likelihood
    expected = (weight * z * variance / (1 + variance)).sum(axis=0) / (weight.sum() + 1 - shrinkage.INCLUSION)
    np.testing.assert_allclose(shrinkage.sparse_slopes(np.eye(4), z, np.log(chances)), expected)


def test_pooled_levels_come_close_to_those_for_the_true_spread():
    random = np.random.default_rng(0)
    rows = random.integers(1, 60, 2000).astype(float)
    truth = 0.2 * random.normal(size=2000)
    totals = rows * truth + np.sqrt(rows) * random.normal(size=2000)
    best = totals / (rows + 1 / 0.2**2)
    excess = (shrinkage.pooled_levels(rows, totals) - truth) ** 2 - (best - truth) ** 2
    assert excess.mean() < 3 * excess.std() / np.sqrt(2000)
    assert np.mean((best - truth) ** 2) < 0.5 * np.mean((totals / rows - truth) ** 2)


@pytest.mark.parametrize("signal", [0.03, 0.1, 1.0])
def test_the_blend_minimises_its_objective(signal):
    random = np.random.default_rng(1)
    truth = signal * random.normal(size=4000)
    seen, prior = truth + random.normal(size=4000), np.array([0.1, 0.2, 0.3, 0.4])
    held_out = np.array([[0.0], [0.6], [1.0], [1.3]]) * (truth + 0.7 * signal * random.normal(size=(4, 4000)))

    def objective(logits):
        weights = np.exp(logits) / np.exp(logits).sum()
        losses = ((seen - np.vstack([held_out, weights @ held_out])) ** 2).sum(axis=1) / (2 * seen.var())
        mixed = blend.OWN_LOSS * weights @ losses[:4] + (1 - blend.OWN_LOSS) * losses[4]
        return mixed + weights @ np.log(weights / prior)

    best = optimize.minimize(objective, np.zeros(4), method="Nelder-Mead", options={"maxiter": 5000})
    found = blend.blend(held_out, WeightedTargets(np.ones(4000), seen), prior)
    # The objective is a log-likelihood, in which less than a half is no difference.
    assert objective(np.log(found + 1e-300)) < best.fun + 0.5


@pytest.mark.parametrize(
    ("shape", "winner"),
    [
        (lambda x: 0.3 * x[3], "sparse"),
        (lambda x: 0.04 * x.sum(axis=0), "dense"),
        (lambda x: 0.8 * (x[3] > 0.5) * (x[9] < 0), "non-linear"),
        (lambda x: 0.3 * x[3] * x[9], "non-linear"),
        (lambda x: 0.6 * (np.abs(x[5]) < 0.84), "non-linear"),
    ],
)
def test_each_candidate_finds_its_own_kind_of_effect(shape, winner):
    random = np.random.default_rng(2)
    x = random.normal(size=(40, 8000)).astype(np.float32)
    truth, training = shape(x), np.arange(8000) < 4000
    seen = (truth + random.normal(size=8000)).astype(np.float32)
    inputs = Inputs(x, np.zeros((0, 8000), int))
    known = DesignColumns(Scaling.of(x).cuts, np.full(40, -np.log(40), np.float32), 1)
    predicted = regress(
        inputs, known, WeightedTargets(np.ones(8000, np.float32), seen).where(training)
    ).predict(inputs)
    errors = dict(zip(CANDIDATES, ((predicted - truth)[:, ~training] ** 2).mean(axis=1), strict=True))
    assert errors[winner] < 0.2 * errors["constant"]
    assert errors[winner] < 0.8 * errors["sparse" if winner != "sparse" else "dense"]


@pytest.mark.long
def test_under_vmap_it_gives_what_it_gives_in_numpy():
    def arrays(seed):
        table = je.simulate("districts", 3000, seed=seed)
        columns = table[[f"x{place}" for place in range(1, 9)]].to_numpy(np.float32).T
        lines = table.drop(columns="x9").astype(np.float32)
        truth = (lines[[f"true_{name}_0", f"true_{name}_1"]].to_numpy().T for name in ("takeup", "outcome"))
        observed = Observed(
            *lines[["encouraged", "treated", "outcome"]].to_numpy().T,
            je.Predictions(lines.true_propensity.to_numpy(), *truth),
            Sample(np.ones(3000, np.float32)),
        )
        return Inputs(columns, table.x9.str[3:].to_numpy(int)[None]), observed, np.arange(3000) % 4

    def gains(inputs, observed, quarter):
        model = fit_effects(inputs, Scaling.of(inputs.columns).cuts, 301, observed, quarter)
        return model.by_member(inputs).gain

    studies = [arrays(seed) for seed in range(2)]
    batched = jax.jit(jax.vmap(gains))(*jax.tree.map(lambda *both: jnp.stack(both), *studies))
    for study, compiled in zip(studies, batched, strict=True):
        plain = gains(*study)
        assert isinstance(plain, np.ndarray) and np.abs(compiled - plain).mean() < 0.01 * plain.std()


def test_the_hosts_quadratic_form_skips_only_what_is_zero_or_repeated():
    random = np.random.default_rng(5)
    x = np.vstack([random.normal(size=(2, 500)), random.random((1, 500)) < 0.4], dtype=np.float32)
    cuts = Scaling.of(x).cuts
    base = terms.basis(x, cuts).astype(float)
    assert len(np.unique(cuts[2])) < terms.CUTS
    for density in (0, 0.01, 1):
        form = (random.normal(size=(len(base),) * 2) * (random.random((len(base),) * 2) < density)).astype(
            "f4"
        )
        expected = np.einsum("in,ij,jn->n", base, form, base)
        np.testing.assert_allclose(terms.quadratic(form, x, cuts), expected, atol=1e-4)
