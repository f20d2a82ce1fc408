"""Choosing a card: the best worst case, or the best improvement that the data can vouch for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxenc.estimation.moments import estimate, shares
from jaxenc.learning.limits import StudyLimits
from jaxenc.robust.cards import CardProgram, best_card
from jaxenc.robust.effects import WorstCases
from jaxenc.robust.figures import OneSidedBound, mean_of
from jaxenc.robust.forms import Family
from jaxenc.robust.grid import CardGrid
from jaxenc.robust.limits import worst_case_moments

PRICES_OF_VARIANCE = 6
# Relative to the largest gain. A cell with nothing to gain stays as it is.
INERTIA = 1e-6


class Candidate(NamedTuple):
    """A card that meets the limits, with its worst-case value less any penalty."""

    merit: float
    grid: CardGrid
    card: np.ndarray


@dataclass(frozen=True)
class Search:
    """Cards are chosen by ``cases``. A safe one must also pass on those that are ``reported``."""

    cases: WorstCases
    limits: StudyLimits
    penalty: float
    family: Family
    reported: WorstCases

    def _worst_cases(self, grid: CardGrid) -> tuple[np.ndarray, np.ndarray]:
        """Each inequality's upper bound as a [k] constant and [k, decisions] slopes."""
        withheld, given = worst_case_moments(self.limits, self.cases.identified)
        sample = self.cases.models.crossfit.sample
        share, contrast = shares(given, sample), given.contrast
        constant, slopes = grid.linear(grid.blocks.totals(contrast @ (share * [withheld.lift, given.lift])))
        return estimate(given, sample, 0 * sample.weights) + constant, slopes

    def program(self, grid: CardGrid) -> CardProgram:
        """The limits and the penalty, with no gain yet."""
        (base, slopes), layout = self._worst_cases(grid), self.limits.layout
        soft, room = layout.column("soft"), layout.inequality_limits(self.limits.requested) - base + 1e-10
        gain = np.zeros(slopes.shape[1])
        return CardProgram(
            grid.order, gain, slopes[~soft], room[~soft], slopes[soft], base[soft], self.penalty
        )

    def reachable(self, grid: CardGrid) -> np.ndarray:
        """[k, 2] the least and the most that each inequality's worst case is, over the grid's cards."""
        program = self.program(grid)
        free = program._replace(penalty=0.0, limits=program.limits + np.inf)
        base, lines = self._worst_cases(grid)
        ends = [[line @ best_card(free._replace(gain=way * line)) for way in (-1, 1)] for line in lines]
        return base[:, None] + ends

    def candidates(self, grid: CardGrid, *, safe: bool, fractional: bool) -> Iterator[Candidate]:
        """The grid's best card or, if ``safe``, those whose lower confidence limit beats the status quo."""
        study, program = self.limits.study, self.program(grid)
        change = mean_of(study, "value", level=False)
        end = OneSidedBound.of(self.cases, change, -study.sign, grid.blocks)
        identified, cautious = end.identified, end.cautious

        def solve(gain: np.ndarray) -> np.ndarray | None:
            inertia = INERTIA * (np.abs(gain).max() or 1e-6) * (2 * grid.status_quo - 1)
            return best_card(program._replace(gain=gain + inertia), fractional=fractional)

        boldest = solve(study.sign * grid.linear(identified.coefficients[1:])[1])
        if boldest is None:
            return
        if not safe:
            worst = study.sign * identified.at(grid.forced(boldest))
            yield Candidate(worst + program.objective(boldest), grid, boldest)
            return

        if (program.lifts @ grid.status_quo <= program.limits).all():
            yield Candidate(program.objective(grid.status_quo), grid, grid.status_quo)
        critical = end.critical(self.family)
        checks = [(end, critical)]
        if self.reported is not self.cases:
            as_recorded = OneSidedBound.of(self.reported, change, -study.sign, grid.blocks)
            checks.append((as_recorded, as_recorded.critical(self.family)))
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
            choice = grid.choice(card, self.family)
            assured = [study.sign * one.at(choice, errors)[1] for one, errors in checks]
            if min(assured) > 0:
                yield Candidate(assured[0] + program.objective(card), grid, card)
