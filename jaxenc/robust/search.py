"""Choosing a card: the best worst case, or the best improvement that the data can vouch for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxenc.robust.cards import CardProgram, best_card
from jaxenc.robust.effects import Outlook
from jaxenc.robust.evidence import Evidence
from jaxenc.robust.figures import ends, forms, mean_of
from jaxenc.robust.forms import Family, critical_value, make_form
from jaxenc.robust.grid import Grid
from jaxenc.robust.limits import Limit

PRICES_OF_VARIANCE = 6
# Relative to the largest gain. A cell with nothing to gain stays as it is.
INERTIA = 1e-6


class Candidate(NamedTuple):
    merit: float
    grid: Grid
    card: np.ndarray


@dataclass(frozen=True)
class Search:
    evidence: Evidence
    outlook: Outlook
    limits: list[Limit]
    gaps: list[Limit]
    penalty: float
    family: Family

    def _rows(self, grid: Grid, limits: list[Limit]) -> tuple[np.ndarray, np.ndarray]:
        """Each limit's worst case, times its side, as a constant and slopes."""
        weights, bag = self.evidence.study.weights, self.evidence.bootstrap.bag
        base, slopes = np.zeros(len(limits)), np.zeros((len(limits), len(grid.status_quo)))
        for at, (_, figure, _, side) in enumerate(limits):
            base[at], slopes[at] = grid.bound(
                make_form(figure, self.outlook.identified, weights, side, grid.blocks, bag)
            )
            base[at], slopes[at] = side * base[at], side * slopes[at]
        return base, slopes

    def program(self, grid: Grid) -> CardProgram:
        """The limits and the penalty, with no gain yet."""
        (base, lifts), (gap_base, gaps) = self._rows(grid, self.limits), self._rows(grid, self.gaps)
        room = np.array([limit.side * limit.limit for limit in self.limits]) - base + 1e-10
        return CardProgram(grid.order, np.zeros(lifts.shape[1]), lifts, room, gaps, gap_base, self.penalty)

    def reachable(self, grid: Grid) -> np.ndarray:
        """[limits, 2] the range of each limit's worst case over the grid's cards."""
        free = self.program(grid)._replace(penalty=0.0, limits=np.full(len(self.limits), np.inf))
        return np.sort(
            [
                [
                    limit.side * (base + slopes @ best_card(free._replace(gain=way * slopes)))
                    for way in (-1, 1)
                ]
                for limit, base, slopes in zip(self.limits, *self._rows(grid, self.limits), strict=True)
            ]
        )

    def candidates(self, grid: Grid, *, safe: bool, fractional: bool) -> Iterator[Candidate]:
        study, program = self.evidence.study, self.program(grid)
        change = mean_of(study, "value", level=False)
        identified, cautious = forms(self.evidence, self.outlook, change, -study.sign, grid.blocks)

        def solve(gain: np.ndarray) -> np.ndarray | None:
            inertia = INERTIA * (np.abs(gain).max() or 1e-6) * (2 * grid.status_quo - 1)
            return best_card(program._replace(gain=gain + inertia), fractional=fractional)

        boldest = solve(study.sign * grid.bound(identified)[1])
        if boldest is None:
            return
        if not safe:
            worst = study.sign * identified.at(grid.forced(boldest))
            yield Candidate(worst + program.objective(boldest), grid, boldest)
            return

        if (program.lifts @ grid.status_quo <= program.limits).all():
            yield Candidate(program.objective(grid.status_quo), grid, grid.status_quo)
        critical = critical_value(cautious, self.family, self.evidence.bootstrap, self.evidence.confidence)
        # gain − c·√variance is convex in the two sums, so its best card is also the best for some fixed price
        # of variance, c/(2·se). Covariances between cells are left to the exact check below.
        variance = np.diag(cautious.covariance())[1:]
        gain = grid.linear(
            np.minimum(*(study.sign * form.coefficients[1:] for form in (identified, cautious)))
        )[1]
        cards = [boldest, solve(gain)]
        if variance.any():
            smallest = max(variance[variance > 0].min(), 1e-4 * variance.sum())
            for se in np.sqrt(np.geomspace(smallest, variance.sum(), PRICES_OF_VARIANCE)):
                cards.append(solve(gain - critical / (2 * se) * grid.linear(variance)[1]))
        for card in np.unique([card for card in cards if card is not None], axis=0):
            _, limit = ends(identified, cautious, grid.choice(card, self.family), -study.sign, critical)
            if study.sign * limit > 0:
                yield Candidate(study.sign * limit + program.objective(card), grid, card)
