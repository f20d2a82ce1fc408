"""Bias and coverage on simulated studies. Run with -s to see the figures."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor

import jaxenc as je
from jaxenc.estimation import moments
from jaxenc.estimation.averages import Scored, performance
from jaxenc.estimation.glm import cross_fit_glm
from jaxenc.estimation.performance import chosen_from
from jaxenc.estimation.scores import make_scores, mean_under

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")


@pytest.fixture(scope="module")
def population(draw):
    """The true figures of encouraging where b > 0, in the population that the weights stand for."""
    table = draw(2_000_000, 10**6, weighted=True)
    takeup, value = (table[f"{x}0"].where(table.b <= 0, table[f"{x}1"]) for x in "pm")

    def mean(column, rows=True):
        return np.average(column, weights=table.weight * rows)

    return {
        "value": mean(value),
        "takeup": mean(takeup),
        "gain": mean(value - table.m0),
        "takeup gap": mean(takeup, table.group == 0) - mean(takeup, table.group == 1),
    }


@pytest.mark.parametrize(("wrong", "misled"), [("propensity", "inverse-propensity"), ("outcome", "direct")])
def test_one_wrong_model_biases_its_own_estimator_but_not_the_doubly_robust(draw, study_of, wrong, misled):
    table = draw(40_000)
    nuisance = je.Nuisance(
        **{"propensity": "glm", "takeup": "glm", "outcome": "glm", wrong: DummyRegressor()}
    )
    study, truth = study_of(table), np.mean(table.m1 - table.m0)
    robust = je.evaluate(study, "everyone", nuisance=nuisance).gain
    biased = je.evaluate(study, "everyone", nuisance=nuisance, estimator=misled).gain
    print(f"\nwrong {wrong}: truth {truth:.3f}, doubly robust {robust}, {misled} {biased}")
    assert abs(robust.estimate - truth) < 3 * robust.se
    assert abs(biased.estimate - truth) > 20 * robust.se


def kernel_figures(run):
    """The figures of ``population`` and their standard errors, with and without the clusters."""
    covariates, encouraged, treated, outcome, weights, cluster = run
    predictions = cross_fit_glm(covariates, encouraged, treated, outcome, weights, cluster % 5, folds=5)
    scores, policy = make_scores(encouraged, treated, outcome, predictions), 1.0 * (covariates[:, 1] > 0)
    groups = mean_under(scores.takeup, covariates[None, :, 3] == np.arange(2)[:, None])
    figures = [mean_under(arms) for arms in (scores.value, scores.takeup, scores.value - scores.value[:1])]
    figures.append(groups._replace(contrast=np.array([[1.0, -1.0]])))
    clustered, independent = moments.Sample(weights, cluster), moments.Sample(weights)
    measures = [(moments.estimate, clustered), (moments.standard_error, clustered)]
    measures.append((moments.standard_error, independent))
    return [[measure(figure, sample, policy)[0] for figure in figures] for measure, sample in measures]


def test_intervals_cover_in_a_thousand_runs_with_weights_and_clusters(draw, population):
    runs, rows = 1000, 1500
    table = draw(runs * rows, cluster_size=3, weighted=True)
    columns = [
        table[["a", "b", "c", "group"]],
        table.R,
        table["T"],
        table.Y,
        table.weight,
        table.cluster % 500,
    ]
    arrays = [column.to_numpy().reshape(runs, rows, *column.shape[1:]) for column in columns]
    estimate, se, unclustered_se = np.array(jax.lax.map(kernel_figures, arrays))
    error = np.abs(estimate - np.array([*population.values()])[:, None])
    coverage, unclustered = ((error < 1.96 * width).mean(axis=1) for width in (se, unclustered_se))
    print("\ncoverage", dict(zip(population, coverage, strict=True)), "ignoring clusters", unclustered)
    assert ((coverage >= 0.93) & (coverage <= 0.97)).all()
    assert unclustered[0] < 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("nuisance", "runs", "cluster_size"), [("auto", 200, 3), ("glm", 200, 60)])
def test_evaluate_covers_with_weights_and_clusters(draw, study_of, population, nuisance, runs, cluster_size):
    covered = []
    for seed in range(runs):
        table = draw(1500, seed, cluster_size=cluster_size, weighted=True)
        study = study_of(table, weights="weight", cluster="cluster")
        result = je.evaluate(study, table.b > 0, nuisance=nuisance, seed=seed)
        found = (result.value, result.takeup, result.gain, result.gap("0", "1").takeup)
        covered.append(
            [one.low <= truth <= one.high for one, truth in zip(found, population.values(), strict=True)]
        )
    coverage = np.mean(covered, axis=0)
    print(f"\n{nuisance}, {1500 // cluster_size} clusters", dict(zip(population, coverage, strict=True)))
    # 93–97% at 1,000 runs, and as many standard errors at fewer.
    assert (np.abs(coverage - 0.95) <= 0.02 * np.sqrt(1000 / runs) + 1e-9).all()


@pytest.mark.long
def test_the_widest_of_many_gaps_covers_when_the_groups_are_alike():
    runs, rows, found = 300, 900, []
    half = np.full((2, rows), 0.5)
    for seed in range(runs):
        random = np.random.default_rng(seed)
        table = pd.DataFrame(random.integers(2, size=(rows, 3)), columns=["r", "t", "y"])
        table = table.assign(g=np.arange(rows) % 6, x=random.normal(size=rows))
        study = je.Study(table, encouragement="r", treatment="t", outcome="y", group="g", covariates=["x"])
        scores = make_scores(
            study.encouraged, study.treated, study.outcome, je.Predictions(half[0], half, half)
        )
        figures = performance(Scored.of(study, scores), np.ones(rows))
        high, low, gap = figures.widest_gap()
        found.append([gap.excludes_zero, figures.gap(high, low).takeup.excludes_zero])
    widened, plain = np.mean(found, axis=0)
    error = np.sqrt(0.05 * 0.95 / runs)
    assert 0 < widened < 0.05 + 3 * error < plain


@pytest.mark.parametrize("units", [2, 25, 10**4, None])
def test_a_chosen_estimate_has_bonferronis_interval(units):
    reach = stats.t.ppf(1 - 0.025 / 6, (units or np.inf) - 1) * 0.1
    chosen = chosen_from(6, je.Estimate.of(1.0, 0.1, units))
    assert (1 - chosen.low, chosen.high - 1) == pytest.approx((reach, reach), rel=1e-5)
