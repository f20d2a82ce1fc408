"""A problem made ready for the tree search, with the steps that the methods take with any policy class."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxenc.errors import DataError
from jaxenc.solver.problem import Problem, complete
from jaxenc.solver.settings import Solver
from jaxenc.solver.solution import Solution, Trace
from jaxenc.solver.trees.deterministic import without_lottery
from jaxenc.solver.trees.leaves import INSET, Filled, LeafLimits, just_inside, without_slight_lotteries
from jaxenc.solver.trees.regions import ROUNDING
from jaxenc.solver.trees.rule import DEEPEST_CHOSEN, Tree, TreeRule, as_floats
from jaxenc.solver.trees.search import Effort, Found, Rows, TreeSearch
from jaxenc.solver.trees.splits import Shape, Splits, pruned

ROUNDS, ROUGH = 400, 16
"""The default rounds of a search at each depth, and how many times fewer a rough search takes."""
TIE = 1e-4
"""On denoised scores a split must add this share of the mean absolute gain, so that a lottery wins ties."""


class Growth(NamedTuple):
    """What is settled before a search: its depth, or with a ``partition`` everything but the chances."""

    depth: int
    partition: TreeRule | None = None


class Chosen(NamedTuple):
    """A search's answer at some limits. It has the place that a ``Mixture`` has for other classes."""

    weights: TreeRule
    single: TreeRule
    multipliers: np.ndarray  # [k] scaled
    stretch: float


def on_host(problem: Problem) -> Problem:
    """A checked problem in NumPy arrays, with an axis for the encouragements even if there is only one."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(problem)):
        raise DataError(
            "A tree is searched for on the host, so it cannot be solved under jax.jit, vmap or grad. Call "
            "solve outside them, in a loop."
        )
    given = Problem(*(None if array is None else np.asarray(array) for array in problem))
    shapes = jax.eval_shape(complete, given)
    (rows, _), (count, means) = shapes.features.shape, shapes.contrast.shape
    lines = shapes.gain.size // rows, rows

    def filled(array: Any, default: Any, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(default if array is None else array, float).reshape(shape)

    return Problem(
        as_floats(given.features),
        filled(given.gain, None, lines),
        filled(given.lifts, None, (means, *lines)),
        filled(given.limits, None, (count,)),
        filled(given.weights, np.ones(rows), (rows,)),
        filled(given.contrast, np.eye(means), (count, means)),
        filled(given.elasticity, np.zeros(count), (count,)),
        None if given.expected is None else filled(given.expected, None, (1 + means, *lines)),
        None if given.allowed is None else filled(given.allowed, None, lines) > 0,
    )


class PreparedTrees:
    """A problem whose best tree can be searched for at any limits, given in its own units.

    Limits are always on the lifts themselves. The objective is the expected gain if there is one.
    """

    def __init__(
        self, problem: Problem, tree: Tree, solver: Solver, growth: Growth, rough: bool = False
    ) -> None:
        given: Any = on_host(problem)
        growth = growth._replace(depth=int(growth.depth))
        self.tree, self.growth, self.contrast, self.elasticity = (
            tree,
            growth,
            given.contrast,
            given.elasticity,
        )
        present = slice(None) if given.weights.all() else given.weights != 0
        share = given.weights / given.weights.sum() * (True if given.allowed is None else given.allowed)
        objective = given.gain if given.expected is None else given.expected[0]
        lines = (np.concatenate([objective[None], given.gain[None], given.lifts]) * share)[..., present]
        self.features, self.valid = (
            given.features[present],
            np.isfinite(lines).all() and given.weights.min() >= 0,
        )
        self._lines = lines if self.valid else np.zeros_like(lines)
        sizes = np.abs(self._lines).max(axis=1).sum(axis=1)
        self.unit, limit_unit = sizes[0] or 1.0, np.abs(self.contrast) @ sizes[2:]
        self.limit_unit = np.where(limit_unit > 0, limit_unit, 1.0)
        # A gap has two inequalities on two means, but needs only one line of totals.
        left, singular, right = np.linalg.svd(self.contrast * sizes[2:] / self.limit_unit[:, None], False)
        rank = np.count_nonzero(singular > 1e-12)
        basis = singular[:rank, None] * right[:rank] / np.where(sizes[2:] > 0, sizes[2:], 1.0)
        self._contrast = left[:, :rank]
        scaled = np.concatenate([self._lines[:1] / self.unit, np.tensordot(basis, self._lines[2:], 1)])
        scores = np.column_stack([np.ones(len(self.features)), *scaled.reshape(-1, len(self.features))])
        _check_codes(self.features, levels := dict(tree.codes))
        self.rows = Rows(Splits(self.features, scores, levels), len(objective) + 1, tree.min_leaf or 1)
        rounds, tie = solver.rounds or ROUNDS, ROUNDING if given.expected is None else TIE
        self.effort = Effort(max(rounds // ROUGH, 1) if rough else rounds, not rough, tie)
        self._unstretched: dict[bytes, Chosen] = {}

    def with_elasticity(self, elasticity: Any) -> "PreparedTrees":
        """The same problem with other soft limits."""
        other = copy.copy(self)
        other.elasticity = np.asarray(elasticity, float)
        return other

    @staticmethod
    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        """``function`` over the first axis of its argument."""
        return lambda arguments: jax.lax.map(function, arguments)

    def search(self, limits: Any) -> None:
        """There are no iterates to combine, since ``mix`` searches at the very limits that it is given."""

    def _limits(self, limits: Any, give: Any = None, firm: Any = False) -> tuple[LeafLimits, np.ndarray]:
        """The limits that some policy could reach, scaled, and which they are."""
        scaled = np.asarray(limits, float) / self.limit_unit
        give = np.ones(len(scaled)) if give is None else np.asarray(give, float) / self.limit_unit
        give = np.maximum(give / (give.max(initial=0) + 1e-30), 0.02) * ~(bool(firm) & (scaled > INSET))
        on, elasticity = scaled < 1, np.asarray(self.elasticity) * self.unit / self.limit_unit
        # An elasticity without end is a limit that is switched off.
        on &= elasticity < 1e9
        return LeafLimits(self._contrast[on], np.maximum(scaled[on], -2), give[on], elasticity[on]), on

    def at_each_depth(self, limits: Any) -> tuple[list[TreeRule], np.ndarray]:
        """The best tree of each depth up to the one that was settled, and the [k] shadow prices of the
        last."""
        within, on = self._limits(limits)
        search, prices = TreeSearch(self.rows, within, self.effort), np.zeros(len(on))
        rules = [self._rule(search.deepen(), within)[0] for _ in range(self.growth.depth)]
        prices[on] = search.prices[0]
        return rules, prices * self.unit / self.limit_unit

    def _as_rule(self, shape: Shape, chances: np.ndarray) -> TreeRule:
        rule = self.rows.splits.rule(*pruned(shape, chances), self.tree.depth or DEEPEST_CHOSEN)
        return replace(rule, depth=self.growth.depth)

    def _rule(self, found: Found, limits: LeafLimits) -> tuple[TreeRule, Filled]:
        totals, lost = self.rows.totals(found.shape), 0.0
        leaves = just_inside(limits, totals)
        if self.effort.tie == TIE:
            lost, leaves = leaves.value, without_slight_lotteries(limits, totals, leaves)
            lost -= leaves.value
        distance = (max(found.bound - found.leaves.value, 0) + max(lost, 0)) * self.unit
        return replace(self._as_rule(found.shape, leaves.chances), distance=distance), leaves

    def mix(self, iterates: None, limits: Any, give: Any = None, firm: Any = False) -> Chosen:
        """The best tree. If they must, limits stretch in proportion to ``give``, as in ``Prepared.mix``."""
        within, on = self._limits(limits, give, firm)
        key = np.concatenate([on, within.limits, within.elasticity]).tobytes()
        if key in self._unstretched:
            return self._unstretched[key]
        if (rule := self.growth.partition) is not None:
            places, leaf, chances = rule.leaves(), rule.leaf(self.features), np.zeros(np.shape(rule.chances))
            totals = np.stack([(leaf == place) @ self.rows.splits.scores[:, 1:] for place in places])
            leaves = just_inside(within, totals.reshape(len(places), -1, self.rows.arms - 1))
            chances[places] = leaves.chances
            rule = single = replace(rule, chances=chances)
        else:
            search = TreeSearch(self.rows, within, self.effort)
            found = [search.deepen() for _ in range(self.growth.depth)][-1]
            rule, leaves = self._rule(found, within)
            single = self._as_rule(
                *without_lottery(self.rows, within, found.shape, leaves.chances, self.growth.depth)
            )
        multipliers = np.zeros(len(on))
        multipliers[on] = leaves.multipliers
        chosen = Chosen(rule, single, multipliers, leaves.stretch)
        if not leaves.stretch:
            self._unstretched[key] = chosen
        return chosen

    def first_within(self, iterates: None, tries: Any, gives: Any, firm: Any) -> Chosen:
        """The first of several tries whose tree keeps the limits of the last, or else the last."""
        for one in zip(tries, gives, firm, strict=True):
            if self.meets(None, (chosen := self.mix(None, *one)).weights, tries[-1]):
                break
        return chosen

    def _measured(self, rule: TreeRule) -> np.ndarray:
        """The gain and the m lifts of a rule."""
        return np.tensordot(self._lines[1:], np.atleast_2d(rule.probability(self.features)).astype(float), 2)

    def value(self, iterates: None, rule: TreeRule) -> float:
        return float(self._measured(rule)[0])

    def meets(self, iterates: None, rule: TreeRule, limits: Any) -> np.bool_:
        """Whether a rule keeps every hard limit."""
        excess = (self.contrast @ self._measured(rule)[1:] - np.asarray(limits)) / self.limit_unit
        return ((excess <= 2 * ROUNDING) | (np.asarray(self.elasticity) > 0)).all()

    def rule(self, iterates: None, rule: TreeRule) -> TreeRule:
        return rule

    def conclude(self, iterates: None, chosen: Chosen, limits: Any) -> Solution:
        """Judge a tree against ``limits`` from its own decisions on every row."""
        measured, limits = self._measured(chosen.weights), np.asarray(limits)
        violation, valid = self.contrast @ measured[1:] - limits, self.valid and not np.isnan(limits).any()
        value, prices = (
            measured[0] if valid else np.nan,
            np.asarray(chosen.multipliers) * self.unit / self.limit_unit,
        )
        feasible = valid & self.meets(None, chosen.weights, limits)
        figures: Any = np.float64(value), feasible, violation, prices
        trace: Any = prices[None], np.array([value]), violation[None]
        return Solution(chosen.weights, chosen.single, *figures, Trace(*trace))  # type: ignore[call-arg]

    def solve(self, limits: Any) -> Solution:
        return self.conclude(None, self.mix(None, limits), limits)


def _check_codes(features: np.ndarray, levels: dict[int, int]) -> None:
    for place, count in levels.items():
        codes = features[:, place] if 0 <= place < features.shape[1] else np.array([-1.0])
        if ((codes < 0) | (codes >= count) | (codes % 1 > 0)).any():
            raise DataError(
                f"The tree's codes name feature {place}, which is not a column of codes. Give it whole "
                f"numbers from 0 to {count - 1}, with NaN for a blank."
            )
