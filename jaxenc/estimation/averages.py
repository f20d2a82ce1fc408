"""From each row's scores to a policy's figures and their intervals, overall and by group."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxenc.estimation.arms import any_arm, feasible, lifts, with_control
from jaxenc.estimation.influence import Statistic, Subpopulation, everyone, group_populations
from jaxenc.estimation.moments import Sample, lifted
from jaxenc.estimation.performance import (
    QUANTITIES,
    UNKNOWN,
    Estimate,
    Performance,
    is_observed,
    observed_scores,
)
from jaxenc.estimation.pseudo_outcomes import PseudoOutcome
from jaxenc.estimation.scores import Scores
from jaxenc.estimation.skew import event_jumps, usual_value
from jaxenc.study.group_labels import compared
from jaxenc.study.study import Study

FEWEST_EVENTS = 5
"""An outcome that is not a yes or no needs this many values off its usual one, to show how large they run."""
_LEVELS = {"value": "gain", "takeup": "takeup_gain"}
_Affine = list[tuple[np.ndarray, np.ndarray] | None]
"""The base and the lift of value and then of take-up. None where both are zero."""


@dataclass(frozen=True, eq=False)
class Scored:
    """A study's scores, with what their intervals need besides."""

    study: Study
    scores: Scores
    outcome: np.ndarray  # [n] completed where it is blank
    jumps: Scores  # how the scores would change with one event more or less
    unidentified: np.ndarray | None = None  # [arms, n] scores of having no identified outcome in each arm

    @classmethod
    def of(cls, study: Study, scores: Scores) -> "Scored":
        """Scores from elsewhere, of a study with no blank outcome. Their intervals assume no unseen event."""
        return cls(study, scores, study.outcome, Scores(*np.zeros((2, len(study.arm_labels), study.rows))))

    @cached_property
    def populations(self) -> list[Subpopulation]:
        """Everyone, and then each group."""
        groups = group_populations(self.study).values() if self.study.group_labels else ()
        return [everyone(self.study), *groups]

    @cached_property
    def _affine(self) -> list[_Affine]:
        def parts(by_arm: Any) -> tuple[np.ndarray, np.ndarray] | None:
            by_arm = np.asarray(0.0 if by_arm is None else by_arm, float)
            return (by_arm[0], lifts(by_arm)) if by_arm.any() else None

        every = self.scores, self.jumps, (self.unidentified, None)
        return [[*map(parts, pair)] for pair in every]

    @cached_property
    def _sized(self) -> bool:
        return events_are_sized(self.study)


class Detail(NamedTuple):
    """Which figures to work out. The others are unknown. On many rows, most of the work is in the
    intervals."""

    quantities: tuple[str, ...] = QUANTITIES
    groups: bool = True
    skew: bool = True  # whether intervals reach further for few events and skew


FULL = Detail()


_Lines = dict[str, Any]
"""Each row's contribution to some of the QUANTITIES. One that is zero in every row is the number 0."""


def _by_quantity(
    affine: _Affine, probability: np.ndarray, wanted: Collection[str], seen: Any = None
) -> _Lines:
    """The value, take-up and their gains under a policy. ``seen``, if given, replaces the two levels."""
    lines: _Lines = dict.fromkeys(wanted, 0.0)
    for (level, change), own, observed in zip(_LEVELS.items(), affine, seen or (None, None), strict=True):
        if level in wanted or change in wanted:
            base, lift = own or (0.0, None)
            if observed is not None:
                lines[level], lines[change] = observed, observed - base
            elif lift is not None:
                lines[change] = lifted(probability, lift[None])[0]
                lines[level] = base + lines[change] if level in wanted else 0.0
    return lines


def _rows(scored: Scored, probability: np.ndarray, wanted: Collection[str]) -> list[_Lines]:
    """A policy's scores, their jumps, and the scores of having no identified outcome."""
    study = scored.study
    probability = np.broadcast_to(np.asarray(probability, float), study._assigned.shape)
    seen, jumps = None, None
    if is_observed(study, probability):
        # Weighting by the propensity would count each row's own arm twice. The outcomes need no model.
        seen, jumps = observed_scores(study, scored.outcome), []
        for line in (study.training_outcome, study.treated):
            recorded = Sample(study.weights * ~np.isnan(line), study.cluster)
            jumps.append(event_jumps(np.nan_to_num(line), study._assigned, recorded))
    figures, *rest = (
        _by_quantity(affine, probability, wanted, own)
        for affine, own in zip(scored._affine, (seen, jumps, None), strict=True)
    )
    return [figures | {"encouraged": any_arm(probability)}, *rest]


def events_are_sized(study: Study) -> bool:
    """Whether the outcome is a yes or no, or has enough values off its usual one."""
    seen = study.outcome[study.has_outcome]
    if len(np.unique(seen[:1000])) > FEWEST_EVENTS:
        return True
    events = np.count_nonzero(seen != usual_value(seen, np.ones(len(seen), bool))[0])
    return bool(events >= FEWEST_EVENTS or np.isin(seen, (0, 1)).all())


def possible_ranges(study: Study, paired: bool) -> np.ndarray:
    """The [5, 2] range of each of the QUANTITIES, or of a ``paired`` difference of them."""
    level, change, free = (-1.0 if paired else 0.0, 1.0), (-1.0, 1.0), (-np.inf, np.inf)
    value, gain = (level, change) if study._value_is_a_share else (free, free)
    return np.array([value, level, level, gain, change])


def _summarise(
    scored: Scored, lines: list[_Lines], used: np.ndarray, paired: bool, detail: Detail
) -> Performance:
    """Average each quantity over everyone and over each group, and take the gaps between groups.

    ``used`` is how far each row's figures rest on each encouragement.
    """
    labels, sized = scored.study.group_labels if detail.groups else (), scored._sized
    populations = [
        one.under(np.broadcast_to(used, scored.study._assigned.shape))
        for one in scored.populations[: 1 + len(labels)]
    ]
    pairs = [(labels[a], labels[b]) for a, b in compared(labels) if a < b]
    figures: defaultdict[Any, dict[str, Any]] = defaultdict(lambda: dict.fromkeys(QUANTITIES, UNKNOWN))

    def estimate(mean: Statistic) -> Estimate:
        return mean.estimate if detail.skew else Estimate.of(mean.value, mean.se)

    for name, ends in zip(QUANTITIES, possible_ranges(scored.study, paired), strict=True):
        if name not in detail.quantities:
            continue
        values, jumps, guessed = (one[name] for one in lines)
        # The gain counts both arms, so a person who is not identified in either counts twice in it.
        unmeasured = np.abs(guessed) / (2 if name == "gain" else 1) + (not sized)
        scores = PseudoOutcome(
            values if np.ndim(values) else np.zeros(scored.study.rows),
            jumps[None] if np.ndim(jumps) and detail.skew else None,
            unmeasured=unmeasured if name in ("value", "gain") else None,
        )
        means = dict(zip((None, *labels), (one.mean(scores) for one in populations), strict=True))
        for label, mean in means.items():
            figures[label][name] = estimate(mean).within(*ends)
        for one, other in pairs:
            gap = estimate(means[one] - means[other]).within(-np.ptp(ends), np.ptp(ends))
            # The gap is that between the levels as they are reported.
            figures[one, other][name] = gap.at(figures[one][name].estimate - figures[other][name].estimate)
    for own in figures.values() if scored.study.roles.treatment is None else ():
        own.update(takeup=UNKNOWN, takeup_gain=UNKNOWN)
    groups = {label: Performance(**figures[label]) for label in labels}
    gaps = {pair: Performance(**figures[pair]) for pair in pairs}
    return Performance(**figures[None], groups=groups, gaps=gaps)


def performance(scored: Scored, probability: np.ndarray, detail: Detail = FULL) -> Performance:
    """The figures of the policy that encourages each row with ``probability``.

    If that is the study's own encouragement column, value and take-up are the means as observed.
    """
    return _summarise(scored, _rows(scored, probability, detail.quantities), probability, False, detail)


def difference(scored: Scored, first: np.ndarray, second: np.ndarray, detail: Detail = FULL) -> Performance:
    """The figures of one policy minus those of another, paired row by row."""
    pairs = zip(*(_rows(scored, one, detail.quantities) for one in (first, second)), strict=True)
    lines = [{name: own[name] - other[name] for name in detail.quantities} for own, other in pairs]
    return _summarise(scored, lines, first - second, True, detail)


def everyone_and_groups(study: Study) -> dict[str | None, np.ndarray]:
    """A mask of everyone under None, and then one of each group under its label."""
    masks = [np.ones(study.rows, bool), *map(study._members, range(len(study.group_labels)))]
    return dict(zip((None, *study.group_labels), masks, strict=True))


def arm_shares(study: Study, probability: np.ndarray) -> pd.DataFrame:
    """The share who get each arm under a policy, overall and then in each group: group, arm, share."""
    groups = everyone_and_groups(study)
    means = [np.average(probability, -1, study.weights * member) for member in groups.values()]
    shares = with_control(feasible(np.stack(means, axis=-1))).clip(0, 1)
    index = pd.MultiIndex.from_product([list(groups), study.arm_labels], names=["group", "arm"])
    return pd.DataFrame({"share": shares.T.ravel()}, index).reset_index()
