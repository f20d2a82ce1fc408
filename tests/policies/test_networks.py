import jax
import numpy as np
import pandas as pd
import pytest
from flax import linen, nnx

import jaxenc as je
from jaxenc.policies.catalogue import bind
from jaxenc.policies.mixture import MixturePolicy

ROWS = 3000
FIXED = je.Solver(weight_decay=0.002)


class DropoutNnx(nnx.Module):
    def __init__(self, features, rngs):
        self.hidden = nnx.Linear(features, 16, rngs=rngs)
        self.norm = nnx.BatchNorm(16, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)
        self.head = nnx.Linear(16, 1, rngs=rngs)

    def __call__(self, features):
        return self.head(self.dropout(nnx.relu(self.norm(self.hidden(features)))))


class DropoutLinen(linen.Module):
    widths: list

    @linen.compact
    def __call__(self, features, train):
        for width in self.widths:
            features = linen.Dropout(0.1, deterministic=not train)(linen.relu(linen.Dense(width)(features)))
        return linen.Dense(1)(features)


@pytest.fixture(scope="module")
def study():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(ROWS, 3)), columns=["a", "b", "y"])
    table["shop"] = [f"shop {code}" for code in random.integers(0, 30, ROWS)]
    table["r"], table["t"] = random.integers(0, 2, (2, ROWS))
    return je.Study(table, encouragement="r", treatment="t", outcome="y", covariates=["a", "b", "shop"])


def train(study, model, gain, solver=FIXED, seed=1):
    """A policy for noisy scores under a budget, and its share of the best possible gain."""
    policy, encoder = bind(model, study)
    noisy = gain + 0.5 * np.random.default_rng(seed).normal(size=ROWS)
    problem = je.Problem(encoder.transform(study.table).matrix, noisy, np.ones((1, ROWS)), np.array([0.3]))
    solution = je.solve(problem, policy, jax.random.key(0), solver)
    assert solution.feasible
    trained = MixturePolicy(encoder, solution.rule)
    return trained, gain @ trained.probability(study.table) / np.sort(gain)[-900:].clip(0).sum()


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [je.ResidualMLP(), pytest.param(DropoutNnx, marks=pytest.mark.quick), DropoutLinen([16])],
    ids=["residual", "nnx", "linen"],
)
def test_a_network_learns_an_interaction_and_reloads(study, model, tmp_path):
    study = study.replace(covariates=["a", "b"])
    policy, share = train(study, model, (study.table.a * study.table.b).to_numpy())
    assert share > 0.9
    policy.save(tmp_path / "policy.jaxenc")
    own = None if isinstance(model, je.ResidualMLP) else model
    loaded = je.load(tmp_path / "policy.jaxenc", model=own)
    np.testing.assert_array_equal(loaded.probability(study.table), policy.probability(study.table))
    np.testing.assert_array_equal(loaded.probability(study.table[:5]), policy.probability(study.table)[:5])
    if own is not None:
        with pytest.raises(je.DataError, match="model="):
            je.load(tmp_path / "policy.jaxenc")
        with pytest.raises(je.DataError, match="same model"):
            je.load(tmp_path / "policy.jaxenc", model=DropoutLinen([4]))


@pytest.mark.long
def test_a_category_with_many_levels_is_embedded(study):
    effect = np.random.default_rng(2).normal(size=30)
    policy, share = train(study, je.MLP(), effect[study.table.shop.str[5:].astype(int)])
    assert share > 0.95 and len(policy.encoder.names) == 3
    with pytest.warns(je.JaxencWarning, match="unseen"):
        assert 0 <= policy.probability(pd.DataFrame({"a": [0.0], "b": [0.0], "shop": ["new"]}))[0] <= 1


def test_a_monotone_network_stays_monotone_when_the_data_are_not(study):
    study = study.replace(covariates=["a", "b"])
    a, b = study.table.a.to_numpy(), study.table.b.to_numpy()
    policy, share = train(study, je.Monotone(increasing="a", decreasing="b"), a - b + 2 * np.sin(3 * a))
    line = np.linspace(-3, 3, 40)
    grid = pd.DataFrame({"a": np.repeat(line, 40), "b": np.tile(line, 40)})
    chances = policy.probability(grid).reshape(40, 40)
    assert (np.diff(chances, axis=0) >= 0).all() and (np.diff(chances, axis=1) <= 0).all()
    assert np.ptp(chances) == 1 and share > 0.6


@pytest.mark.long
def test_the_default_mlp_bends_where_it_should_and_loses_little_where_it_need_not(study):
    study = study.replace(covariates=["a", "b"])
    a, b = study.table.a.to_numpy(), study.table.b.to_numpy()

    def shares(gain, model):
        return np.array([train(study, model, gain, None, seed)[1] for seed in range(10)])

    assert shares(a * b, je.MLP()).min() > 0.95 and shares(0.2 * (a - b), je.MLP()).mean() > 0.97
    # A faint interaction is where held-out scores are least sure, and a linear rule has little of the gain.
    assert (shares(0.05 * a * b, je.MLP()) > shares(0.05 * a * b, je.Linear())).all()


def test_mistakes_are_named(study):
    with pytest.raises(je.DataError, match="categories have no order"):
        bind(je.Monotone(increasing=["shop"]), study)
    with pytest.raises(je.DataError, match="not one of the study's features"):
        bind(je.Monotone(increasing=["y"]), study)
    with pytest.raises(je.DataError, match="one logit"):
        train(study, lambda rngs: nnx.Linear(32, 2, rngs=rngs), np.ones(ROWS))
    with pytest.raises(je.DataError, match="hidden is"):
        je.MLP(hidden=[0])
