"""The tree search against exhaustive search and an integer program, on simulated scores."""

import itertools
from functools import cache

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxenc as je
from jaxenc.solver.trees.cuts import cut_points, roundest

KEY = jax.random.key(0)


def problem(seed, levels=(4, 3, 3), rows=300, arms=2, limited=False):
    rng = np.random.default_rng(seed)
    features = np.column_stack([rng.integers(count, size=rows) for count in levels]).astype(float)
    signal = np.sin(features @ rng.normal(size=(len(levels), arms - 1))).T
    gain = 0.3 + signal + rng.normal(size=signal.shape)
    group = rng.random(rows) < 0.2 + 0.6 * features[:, 0] / levels[0]
    takeup = 0.3 + 0.3 * group + 0.3 * rng.normal(size=gain.shape)
    gap = takeup * (group / group.mean() - ~group / (~group).mean())
    lifts = np.stack([np.arange(1, arms)[:, None] + 0 * gain, gap, -gap])
    limits = np.array([rng.uniform(0.2, 0.5), 0.03, 0.03]) if limited else np.full(3, np.inf)
    return je.Problem(features, *((gain, lifts) if arms > 2 else (gain[0], lifts[:, 0])), limits)


def questions(features, categories=()):
    """Every way to send rows left, written out plainly."""
    found = []
    for place, column in enumerate(features.T):
        values, blank = np.unique(column[~np.isnan(column)]), np.isnan(column)
        if place in categories:
            subsets = (
                one for size in range(1, len(values) + 1) for one in itertools.combinations(values, size)
            )
            found += [np.isin(column, one) for one in subsets]
        else:
            found += [
                (column <= value) | side for value in values for side in (False, blank)[: 1 + blank.any()]
            ]
    return [left for left in found if not left.all()]


def exhaustive(given, depth, min_leaf, categories=()):
    gain, asked = np.atleast_2d(given.gain), questions(given.features, categories)

    @cache
    def best(packed, depth):
        rows = np.frombuffer(packed, bool)
        value = max(gain[:, rows].sum(axis=1).max(), 0)
        for left in asked if depth else ():
            if min((rows & left).sum(), (rows & ~left).sum()) >= min_leaf:
                value = max(value, sum(best((rows & side).tobytes(), depth - 1) for side in (left, ~left)))
        return value

    return best(np.ones(gain.shape[1], bool).tobytes(), depth) / gain.shape[1]


def integer_program(given, depth):
    """Binary z[node, split] choose the questions; y[cell, leaf, arm] is the leaf's chance if the cell is in
    it."""
    cells, cell = np.unique(given.features, axis=0, return_inverse=True)
    gain = np.atleast_2d(given.gain)
    lines = np.concatenate([gain[None], given.lifts.reshape(-1, *gain.shape)])
    totals = np.einsum("lan,nc->lca", lines, np.eye(len(cells))[cell.ravel()]) / len(cell)
    left, leaves, arms = np.array([*questions(cells), np.ones(len(cells), bool)]), 2**depth, len(gain)
    shapes = (leaves - 1, len(left)), (leaves, arms + 1), (len(cells), leaves, arms + 1)
    edges = np.cumsum([0, *map(np.prod, shapes)])
    z, chance, y = (np.arange(*edges[at : at + 2]).reshape(shape) for at, shape in enumerate(shapes))
    rows = []
    for own in (*z, *chance, *y.reshape(len(cells), -1)):
        rows.append((dict.fromkeys(own, 1), 1, 1))
    for place, leaf in itertools.product(range(len(cells)), range(leaves)):
        node = leaves - 1 + leaf
        while node:
            leads = z[(node - 1) // 2][left[:, place] == node % 2]
            rows.append((dict.fromkeys(y[place, leaf], 1) | dict.fromkeys(leads, -1), -np.inf, 0))
            node = (node - 1) // 2
        rows += [({y[place, leaf, arm]: 1, chance[leaf, arm]: -1}, -np.inf, 0) for arm in range(arms + 1)]
    weights = np.zeros((len(lines), edges[-1]))
    weights[:, y[..., 1:]] = totals[:, :, None]
    matrix = sparse.lil_array((len(rows), edges[-1]))
    for at, (entries, _, _) in enumerate(rows):
        matrix[at, list(entries)] = list(entries.values())
    ends = np.array([row[1:] for row in rows]).T
    solved = milp(
        -weights[0],
        constraints=[
            LinearConstraint(matrix.tocsr(), *ends),
            LinearConstraint(weights[1:], -np.inf, given.limits),
        ],
        integrality=np.arange(edges[-1]) < edges[1],
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 1e-7},
    )
    return -solved.fun


def measured(solution, given):
    """The value and the constraints, from the tree's own chances in float64."""
    chances = np.asarray(solution.probability(given.features), float)
    rows = len(given.features)
    return np.vdot(given.gain, chances) / rows, np.tensordot(given.lifts, chances, chances.ndim) / rows


@pytest.mark.quick
@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("depth", [1, 2, 3])
def test_without_limits_it_equals_exhaustive_search(arms, depth):
    for seed, min_leaf in enumerate([1, 1, 10, 30]):
        given = problem(seed, (6, 5, 4, 2), arms=arms)
        solution = je.solve(given, je.Tree(depth, min_leaf), KEY)
        assert measured(solution, given)[0] == pytest.approx(exhaustive(given, depth, min_leaf), abs=2e-6)
        assert solution.rule.distance == 0
        assert np.isin(solution.probability(given.features), (0, 1)).all()
        assert np.unique(solution.rule.leaf(given.features), return_counts=True)[1].min() >= min_leaf


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_so_it_does_with_categories_and_blanks(depth):
    given = problem(5, (5, 4, 3))
    given.features[np.random.default_rng(0).random(given.features.shape) < [0.1, 0.2, 0]] = np.nan
    solution = je.solve(given, je.Tree(depth, 5, codes=[(0, 5)]), KEY)
    assert measured(solution, given)[0] == pytest.approx(exhaustive(given, depth, 5, (0,)), abs=2e-6)


def test_depth_four_is_exact_when_there_is_time():
    given = problem(1, (4, 3, 3, 2))
    solution = je.solve(given, je.Tree(4, 1), KEY)
    assert solution.value == pytest.approx(exhaustive(given, 4, 1), abs=2e-6)
    assert solution.value > exhaustive(given, 3, 1) + 1e-3 and solution.rule.distance == 0


@pytest.mark.long
@pytest.mark.parametrize(("arms", "depth"), [(2, 1), (3, 1), (2, 2), (3, 2), (2, 3)])
def test_under_limits_it_equals_an_integer_program(arms, depth):
    for seed in range(4 if depth < 3 else 2):
        given = problem(seed, (4, 3, 2) if depth < 3 else (3, 2, 2), arms=arms, limited=True)
        solution = je.solve(given, je.Tree(depth, 1), KEY)
        value, reached = measured(solution, given)
        assert value == pytest.approx(integer_program(given, depth), abs=1e-5)
        assert solution.feasible and (reached <= given.limits + 1e-12).all() and solution.rule.distance == 0
        chances = solution.rule.chances[solution.rule.leaves()]
        assert (~np.isin(chances, (0, 1))).any(axis=1).sum() <= np.sum(reached > given.limits - 1e-5)
        single = np.asarray(solution.single.probability(given.features))
        assert np.isin(single, (0, 1)).all()
        assert (np.tensordot(given.lifts, single, single.ndim) / 300 <= given.limits + 1e-8).all()


def test_a_search_cut_short_reports_a_distance_that_holds():
    distances = []
    for seed in range(4):
        given = problem(seed, (8, 6, 5, 4), rows=1500, limited=True)
        hasty, full = (je.solve(given, je.Tree(3, 20), KEY, je.Solver(rounds=rounds)) for rounds in (1, 2000))
        assert hasty.feasible and hasty.value + hasty.rule.distance >= full.value - 1e-5
        distances.append(full.value - hasty.value)
    assert max(distances) > 1e-4


def test_weights_and_who_is_allowed_count():
    given, rng = problem(2, arms=3, limited=True), np.random.default_rng(0)
    copies, allowed = rng.integers(3, size=300), rng.random((2, 300)) < 0.7
    solution = je.solve(given._replace(weights=copies, allowed=allowed), je.Tree(2, 1), KEY)
    rows = np.repeat(np.arange(300), copies)
    spelt_out = je.Problem(
        given.features[rows],
        (given.gain * allowed)[:, rows],
        (given.lifts * allowed)[..., rows],
        given.limits,
    )
    assert solution.value == pytest.approx(integer_program(spelt_out, 2), abs=1e-5)
    assert not solution.probability(given.features, allowed)[~allowed].any()


def test_limits_that_no_tree_meets_and_scores_that_are_not_finite_are_reported():
    given = problem(0, limited=True)
    assert not je.solve(given._replace(limits=np.array([-0.1, 1, 1])), je.Tree(2), KEY).feasible
    given.gain[3] = np.nan
    solution = je.solve(given, je.Tree(2), KEY)
    assert np.isnan(solution.value) and not solution.feasible


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_held_out_rows_choose_the_depth_of_the_truth(depth):
    rng = np.random.default_rng(depth)
    features = rng.integers(4, size=(6000, 4))
    gain = np.where((features[:, :depth] > 1).all(axis=1), 2.0, -1.0) + rng.normal(size=6000)
    assert je.solve(je.Problem(features, gain, [], []), je.Tree(min_leaf=50), KEY).rule.depth == depth


def test_cuts_are_round_and_separate_the_values():
    assert [roundest(*pair) for pair in [(0, 1), (34, 35), (29_412, 31_007), (0.12, 0.19), (-7.3, -4.1)]] == [
        *(0, 34, 30_000, 0.15, -5)
    ]
    assert np.searchsorted(np.arange(33) * 1.1, cut_points(np.arange(33) * 1.1), "right").tolist() == [
        *range(1, 33)
    ]
    income = np.random.default_rng(0).lognormal(10, 0.6, 20_000) * (np.arange(20_000) % 5 > 0)
    cuts = cut_points(income)
    assert cuts[0] < income[income > 0].min() and 24 < len(cuts) <= 32 and (cuts % 100 == 0).all()


def test_bad_settings_and_tracing_are_refused():
    for settings in ({"depth": 5}, {"depth": 1.5}, {"min_leaf": 0}):
        with pytest.raises(je.DataError, match=next(iter(settings))):
            je.Tree(**settings)
    with pytest.raises(je.DataError, match="on the host"):
        jax.jit(lambda given: je.solve(given, je.Tree(1), KEY).value)(problem(0))
    with pytest.raises(je.DataError, match="column of codes"):
        je.solve(problem(0), je.Tree(1, codes=[(0, 2)]), KEY)
