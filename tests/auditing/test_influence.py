import numpy as np
import pytest
from scipy import optimize, stats

from experiments.case_studies.audit_designs import Design
from jaxenc.auditing.forecast import group_levels
from jaxenc.auditing.heterogeneity import rank_correlation
from jaxenc.estimation.influence import Subpopulation
from jaxenc.estimation.ranking import Ranking


@pytest.mark.quick
def test_standard_error_matches_the_jackknife_when_clusters_hold_both_groups():
    study = Design("inconclusive", surveyed=True).study(1600, 0)
    side, y, t, w = np.arange(study.rows) % 2 == 0, study.outcome, study.treated, study.weights

    def plain(kept):
        (ya, ta), (yb, tb) = (
            np.average([y[m], t[m]], axis=1, weights=w[m]) for m in (kept & side, kept & ~side)
        )
        return (ya - yb) * (ta + tb) / ta

    first, second = (Subpopulation(study, np.flatnonzero(member)) for member in (side, ~side))
    ours = (first.mean(y) - second.mean(y)) * (first.mean(t) + second.mean(t)) / first.mean(t)
    left_out = np.array([plain(study.cluster != home) for home in range(400)])
    assert ours.value == pytest.approx(plain(w > 0))
    assert ours.se == pytest.approx(np.sqrt(399 * left_out.var()), rel=0.02)


@pytest.mark.parametrize("budget", [0.0, 0.13, 0.3, 0.9, 1.0])
def test_ranking_solves_the_budget_programme_with_ties_and_losses(budget):
    rng = np.random.default_rng(0)
    score, weights, cell = rng.integers(-2, 4, 300) * 1.0, rng.exponential(size=300), rng.integers(0, 3, 300)
    chance = Ranking.of(score, weights, cell).encourage(budget)
    for inside in (cell == k for k in range(3)):
        share = weights[inside] / weights[inside].sum()
        best = optimize.linprog(-share * score[inside], A_ub=[share], b_ub=[budget], bounds=(0, 1))
        assert share @ (chance * score)[inside] == pytest.approx(-best.fun, abs=1e-6)
        assert share @ chance[inside] <= budget + 1e-6
        assert np.ptp(chance[inside & (score == 3)]) == 0


def test_weighted_rank_correlation_is_spearmans_on_repeated_rows():
    study = Design("inconclusive").study(500, 0)
    rng = np.random.default_rng(1)
    first, copies = rng.integers(0, 9, 500) * 1.0, rng.integers(1, 4, 500)
    second = first + 3 * rng.normal(size=500)
    expected = stats.spearmanr(np.repeat(first, copies), np.repeat(second, copies)).statistic
    assert rank_correlation(first, second, Subpopulation(study, np.arange(500), copies / 3)) == pytest.approx(
        expected
    )


def test_group_levels_keep_a_clear_difference_and_drop_a_chance_one():
    group, noise = np.repeat([0, 1], 1000), np.tile([-1.0, 1.0], 1000)
    # The difference has a standard error of 0.045.
    faint, clear = (np.ptp(group_levels(noise + gap * group, group, np.ones(2000))) for gap in (0.04, 0.5))
    assert faint == 0 and clear == pytest.approx(0.5, rel=0.01)
