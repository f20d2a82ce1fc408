"""The array kernels against brute force, LP solvers and the paper's formulas."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from scipy.special import expit

from jaxenc.robust import lipschitz
from jaxenc.robust.cards import CardProgram, best_card, fill_unseen, monotone_cards, partial_order
from jaxenc.robust.changes import product_range, switched, takeup_shift
from jaxenc.robust.confounding import OutcomeModel, efficacy_bound
from jaxenc.robust.surface import fit_surface, make_basis


class Small:
    """A card with holes, a few rows to a cell, and a rectangle of (p_0, p_1) for each row."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        grid = np.array(list(product(range(3), range(3))))
        self.places = grid[np.sort(rng.choice(9, 7, replace=False))]
        self.cell = np.repeat(np.arange(7), 3)
        rows = len(self.cell)
        self.encouraged = rng.integers(0, 2, rows)
        self.own = rng.uniform(0.3, 0.7, rows)
        self.other = np.stack([rng.uniform(0.0, 0.3, rows), rng.uniform(0.7, 1.0, rows)])
        self.other[0] += (self.encouraged == 0) * rng.uniform(0, 0.4, rows)
        self.other[1] -= (self.encouraged == 1) * rng.uniform(0, 0.4, rows)
        self.efficacy = np.sort(rng.normal(0.2, 1, rows) + rng.normal(0, 0.2, (2, rows)), axis=0)
        group = np.arange(rows) % 3 == 0
        self.contrast = np.where(group, 1 / group.sum(), -1 / (~group).sum())

    def vertices(self, row):
        """The paper's polygon: the rectangle, cut by p_1 ≥ p_0."""
        own, (low, high) = self.own[row], self.other[:, row]
        candidates = [q for q in (low, high, own) if low <= q <= high]
        pairs = [(q, own) if self.encouraged[row] else (own, q) for q in candidates]
        return [pair for pair in pairs if pair[1] >= pair[0]]

    def worst(self, card):
        """The worst change in value and the worst absolute gap, with nature visiting every vertex."""
        value, up, down = 0.0, 0.0, 0.0
        for row, chance in enumerate(card[self.cell]):
            takeups = [(1 - chance) * without + chance * given for without, given in self.vertices(row)]
            value += min((t - self.own[row]) * effect for t in takeups for effect in self.efficacy[:, row])
            up += max(self.contrast[row] * t for t in takeups)
            down += max(-self.contrast[row] * t for t in takeups)
        return value, max(up, down)

    def program(self, budget, limit, penalty):
        shift = takeup_shift(self.own, self.encouraged, self.other, monotone=True).ends
        value = switched(self.encouraged, product_range(shift, self.efficacy)).low
        takeup = switched(self.encouraged, shift)
        sides = [
            np.where(way > 0, way * (self.own + takeup.high), way * (self.own + takeup.low))
            for way in (self.contrast, -self.contrast)
        ]
        gaps = np.stack([np.bincount(self.cell, arms[1] - arms[0]) for arms in sides])
        base = np.array([arms[0].sum() for arms in sides])
        return value[0].sum(), CardProgram(
            partial_order(self.places, np.zeros(7)),
            np.bincount(self.cell, value[1] - value[0]),
            np.vstack([np.full(7, 1 / 7), gaps]),
            np.array([budget, *(limit - base)]),
            gaps,
            base,
            penalty,
        )

    def pairs(self):
        return [(i, j) for i in range(7) for j in range(7) if (self.places[i] <= self.places[j]).all()]


@pytest.mark.quick
@pytest.mark.parametrize(("limit", "penalty"), [(1.0, 0.0), (0.2, 0.0), (1.0, 8.0)])
def test_the_printed_card_equals_brute_force_over_cards_and_vertices(limit, penalty):
    solved = 0
    for seed in range(15):
        small = Small(seed)
        every = [np.array(card, float) for card in product((0, 1), repeat=7)]
        monotone = [card for card in every if all(card[i] <= card[j] for i, j in small.pairs())]
        figures = [small.worst(card) for card in monotone if card.mean() <= 0.6]
        feasible = [value - penalty * gap for value, gap in figures if gap <= limit]
        base, program = small.program(0.6, limit, penalty)
        card = best_card(program)
        assert len(monotone_cards(program.order, 7, 1000)) == len(monotone)
        assert (card is None) == (not feasible)
        if feasible:
            solved += 1
            value, gap = small.worst(card)
            assert value - penalty * gap == pytest.approx(max(feasible), abs=1e-8)
            assert base + program.objective(card) == pytest.approx(max(feasible), abs=1e-8)
    assert solved >= 5


@pytest.mark.parametrize("seed", range(5))
def test_the_fractional_card_equals_the_papers_vertex_program(seed):
    small, penalty, rows = Small(seed), 5.0, 21
    # Variables: the card, then ζ, u and w for each row, then the largest gap.
    size, lines, limits = 7 + 3 * rows + 1, [], []

    def at_most(limit, *entries):
        lines.append(np.zeros(size))
        for place, coefficient in entries:
            lines[-1][place] += coefficient
        limits.append(limit)

    for row, cell in enumerate(small.cell):
        for without, given in small.vertices(row):
            for effect in small.efficacy[:, row]:
                at_most(
                    effect * (without - small.own[row]), (cell, -effect * (given - without)), (7 + row, -1)
                )
            for block, way in ((1, small.contrast[row]), (2, -small.contrast[row])):
                at_most(-way * without, (cell, way * (given - without)), (7 + block * rows + row, -1))
    for block in (1, 2):
        at_most(0, (slice(7 + block * rows, 7 + (block + 1) * rows), 1), (-1, -1))
    for i, j in small.pairs():
        at_most(0, (i, 1), (j, -1))
    at_most(0.5, (slice(0, 7), 1 / 7))
    cost = np.concatenate([np.zeros(7), np.ones(rows), np.zeros(2 * rows), [penalty]])
    exact = linprog(cost, lines, limits, bounds=[(0, 1)] * 7 + [(None, None)] * (3 * rows) + [(0, None)])

    base, program = small.program(0.5, 1.0, penalty)
    assert base + program.objective(best_card(program, fractional=True)) == pytest.approx(
        -exact.fun, abs=1e-7
    )


def test_the_card_does_not_depend_on_the_units_of_the_outcome():
    _, program = Small(3).program(0.6, 1.0, 0.0)
    card = best_card(program)
    assert card.any()
    for unit in (1e-9, 1e9):
        np.testing.assert_array_equal(best_card(program._replace(gain=program.gain * unit)), card)


def test_unseen_cells_take_the_least_that_keeps_the_card_monotone():
    card, seen = np.zeros((1, 3, 3)), np.zeros((1, 3, 3), bool)
    card[0, 1, 1] = seen[0, 1, 1] = seen[0, 0, 2] = 1
    np.testing.assert_array_equal(fill_unseen(card, seen)[0], [[0, 0, 0], [0, 1, 1], [0, 1, 1]])


def test_the_interval_program_equals_the_papers_closed_form():
    rng = np.random.default_rng(0)
    encouraged, (own, policy) = rng.integers(0, 2, 500), rng.random((2, 500))
    baseline, efficacy = rng.normal(size=(2, 500))
    other = np.sort(rng.random((2, 500)), axis=0)
    shift = takeup_shift(own, encouraged, other).ends
    low = switched(encouraged, product_range(shift, np.stack([efficacy, efficacy]))).low
    ours = baseline + own * efficacy + (1 - policy) * low[0] + policy * low[1]

    papers = baseline.copy()
    for arm, chance in enumerate((1 - policy, policy)):
        midpoint = np.where(encouraged == arm, own, other.mean(axis=0))
        radius = np.where(encouraged == arm, 0.0, (other[1] - other[0]) / 2)
        papers += chance * (efficacy * midpoint - np.abs(efficacy) * radius)
    np.testing.assert_allclose(ours, papers, atol=1e-12)


def extreme_mean(values, takeup, gamma, side):
    """The sensitivity model as an LP over the weights that turn those who took an arm into everyone."""
    odds = (1 - takeup) / takeup
    weights = [(takeup * (1 + odds / gamma), takeup * (1 + odds * gamma))] * len(values)
    mass = np.full((1, len(values)), 1 / len(values))
    return -side * linprog(-side * values * mass[0], A_eq=mass, b_eq=[1], bounds=weights).fun


@pytest.mark.quick
@pytest.mark.parametrize("gamma", [1.0, 1.247, 2.0, 7.0])
@pytest.mark.parametrize("support", [[0.0, 1.0], [3.0, 100.0], [-2.0, 0.0, 0.5, 1.0, 9.0]])
def test_b_learner_bounds_match_an_exact_lp(gamma, support):
    rng = np.random.default_rng(1)
    arms = [rng.choice(support, size, p=rng.dirichlet([3] * len(support))) for size in (70, 30)]
    outcome, treated = np.concatenate(arms), np.repeat([0, 1], [70, 30])
    mean, spread = (np.array([[figure(arm)] * 100 for arm in arms]) for figure in (np.mean, np.std))
    shape = None if len(support) == 2 else tuple(np.sort((arm - arm.mean()) / arm.std()) for arm in arms)
    model = OutcomeModel(mean, spread, shape, min(support), max(support))
    for side in (-1, 1):
        exact = extreme_mean(arms[1], 0.3, gamma, side) - extreme_mean(arms[0], 0.7, gamma, -side)
        rest = (treated, outcome, np.full(100, 0.3), np.ones((2, 100), bool), gamma, side)
        bound = efficacy_bound(model, *rest)
        np.testing.assert_allclose(bound.predicted, exact, atol=1e-7)
        assert bound.score.mean() == pytest.approx(exact, abs=1e-7)
        if gamma == 1:
            assert exact == pytest.approx(arms[1].mean() - arms[0].mean())
        # A wrong outcome model may widen the bound, and never narrows it.
        wrong = efficacy_bound(model._replace(mean=0.5 * mean + 0.5 * min(support)), *rest)
        assert side * (wrong.score.mean() - exact) >= -1e-7


@pytest.mark.parametrize("distance", lipschitz.DISTANCES)
def test_the_envelope_is_the_range_of_the_joint_lipschitz_program(distance):
    rng = np.random.default_rng(2)
    points = rng.normal(size=(12, 2))
    values = np.sin(points[:6]).sum(axis=1)
    slope, _ = lipschitz.steepest_slope(points[:6], values, np.zeros((6, 1)), distance)
    neighbours = lipschitz.find_neighbours(points[6:], points[:6], distance)
    low, high = lipschitz.envelope(neighbours, values, values, slope)

    apart = cdist(points, points, lipschitz.DISTANCES[distance])
    lines = (np.eye(12)[:, None, :] - np.eye(12)[None, :, :]).reshape(-1, 12)
    known = [(value, value) for value in values] + [(None, None)] * 6
    for target, (side, ends) in product(range(6), ((1, low), (-1, high))):
        exact = linprog(side * np.eye(12)[6 + target], lines, slope * apart.ravel() + 1e-12, bounds=known)
        assert ends[target] == pytest.approx(side * exact.fun, abs=1e-7)
    assert linprog(np.zeros(12), lines, 0.99 * slope * apart.ravel(), bounds=known).status == 2

    smallest = lipschitz.smallest_consistent(neighbours, values)
    for factor, empty in ((1.0001, False), (0.9999, True)):
        low, high = lipschitz.envelope(neighbours, values, values, factor * smallest)
        assert (low > high).any() == empty


def test_many_rows_need_little_memory_and_the_envelope_still_holds(monkeypatch):
    monkeypatch.setattr(lipschitz, "KEPT_PAIRS", 400_000)
    rng = np.random.default_rng(3)
    targets, seen = rng.normal(size=(2, 30_000, 3))
    tracemalloc.start()
    anchors = seen[lipschitz.choose_anchors(seen, rng)]
    neighbours = lipschitz.find_neighbours(targets, anchors, "euclidean")
    low, high = lipschitz.envelope(neighbours, anchors[:, 0], anchors[:, 0], 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # one 30,000 × 30,000 matrix is 7 GB
    assert ((low <= targets[:, 0] + 1e-12) & (targets[:, 0] <= high + 1e-12)).all()
    assert np.median(high - low) < 0.1


@pytest.mark.parametrize("binary", [True, False])
def test_a_surface_finds_a_bent_truth_and_its_limits_cover_it_under_clustering(binary):
    covered, errors = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        # Four identical rows to a cluster: ignoring the clusters would halve every margin.
        cluster = np.repeat(np.arange(1500), 4)
        x = rng.normal(size=(1500, 3))
        truth = 0.8 * np.abs(x[:, 0]) + 0.5 * x[:, 1] * x[:, 2] - 1
        truth = expit(truth) if binary else 50 * truth
        y = 1.0 * (rng.random(1500) < truth) if binary else truth + 50 * rng.normal(size=1500)
        basis = make_basis(x[cluster], y[None, cluster])
        surface = fit_surface(basis, y[cluster], np.ones(6000), cluster, binary=binary)
        low, high = surface.limits(basis.terms, 1.96)
        covered.append(np.mean((low <= truth[cluster]) & (truth[cluster] <= high)))
        errors.append(np.std(surface.predict(basis.terms) - truth[cluster]) / truth.std())
    assert np.mean(covered) > 0.92
    assert np.mean(errors) < 0.45
