"""From constraints and scores to moments, and from moments to the solver's problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.effect_model.denoising import ALL_ROWS, Denoised
from jaxenc.estimation.moments import Array, Moments, Sample, estimate, namespace, shares, standard_error
from jaxenc.estimation.scores import Scores
from jaxenc.learning.constraints import Constraint, GapPenalty, Mean, MomentLimit, Parity
from jaxenc.solver.problem import Problem


class Inequality(NamedTuple):
    """One row of the program."""

    name: str
    owner: int  # the constraint that it came from
    plus: int | None  # places among the layout's means
    minus: int | None
    sign: int
    parity: bool
    never_negative: bool  # no policy takes it, or its mirror image, below zero
    soft: bool


@dataclass(frozen=True)
class Layout:
    """The shape of a set of constraints without their limits. It is static, and the limits are traced."""

    means: tuple[tuple[Mean, int | None], ...]  # each with the place of its custom columns, if it has any
    rows: tuple[Inequality, ...]

    @classmethod
    def of(cls, constraints: Sequence[Constraint], labels: Sequence[str]) -> "Layout":
        """The layout of ``constraints`` in a study whose groups have these labels."""
        places: dict[tuple[Mean, int | None], int] = {}
        rows = []
        for owner, constraint in enumerate(constraints):
            earlier = sum(isinstance(other, MomentLimit) for other in constraints[:owner])
            custom = earlier if isinstance(constraint, MomentLimit) else None
            for name, *sides in constraint.rows(labels):
                plus, minus = (side and places.setdefault((side, custom), len(places)) for side in sides)
                never_negative = constraint.sign > 0 and constraint.span[0] == 0
                parity, soft = isinstance(constraint, Parity), isinstance(constraint, GapPenalty)
                rows.append(
                    Inequality(name, owner, plus, minus, constraint.sign, parity, never_negative, soft)
                )
        return cls(tuple(places), tuple(rows))

    def column(self, name: str) -> np.ndarray:
        """One field of every row: "owner", "sign", "parity", "never_negative" or "soft"."""
        return np.array([getattr(row, name) for row in self.rows], int if name in ("owner", "sign") else bool)

    def row_limits(self, limits: Array) -> Array:
        """The [k] upper limits of the rows, from one limit for each constraint."""
        return self.column("sign") * limits[self.column("owner")]

    def leeway(self, penalty: Array) -> Array:
        """[k] how far each row's limit can be raised for one unit of value."""
        return namespace(penalty).where(
            self.column("soft"), 1 / namespace(penalty).maximum(penalty, 1e-30), 0.0
        )

    @property
    def contrast(self) -> np.ndarray:
        """[k, m]"""
        contrast = np.zeros((len(self.rows), len(self.means)))
        for index, row in enumerate(self.rows):
            for place, coefficient in ((row.plus, 1), (row.minus, -1)):
                if place is not None:
                    contrast[index, place] += coefficient
        return contrast


class Part(NamedTuple):
    """Rows whose scores were cross-fitted from those rows alone."""

    features: Array  # [n, d]
    scores: Scores
    group: Array  # [n] codes
    sample: Sample
    quarter: Array  # [n] from 0 to 3; the calibrated method cross-validates over them
    custom: Array | None = None  # [c, 2, n] the base and the lift of each MomentLimit
    reference: Array | None = None  # [n] the chances of the policy to improve on
    denoised: Denoised | None = None  # what a policy is trained on in place of the scores

    def padded(self, rows: int) -> "Part":
        """The same part with absent rows added, so that parts of unequal size share one compiled program."""

        def pad(array: Array, axis: int = -1) -> Array:
            widths = [(0, 0)] * array.ndim
            widths[axis] = (0, rows - array.shape[axis])
            return namespace(array).pad(array, widths)

        return jax.tree.map(pad, self._replace(features=None))._replace(features=pad(self.features, 0))


def moments_of(layout: Layout, scores: Scores, group: Array, custom: Array | None = None) -> Moments:
    """The layout's constraints as moments of these rows."""
    xp = namespace(scores.value, group)
    zero = xp.zeros_like(scores.value[0])
    quantities = {
        "encouragement": (zero, zero + 1),
        "takeup": (scores.takeup[0], scores.takeup[1] - scores.takeup[0]),
        "gain": (zero, scores.value[1] - scores.value[0]),
    }
    bases, lifts, members = [], [], []
    for mean, place in layout.means:
        base, lift = quantities[mean.quantity]
        if place is not None and custom is not None:
            base, lift = custom[place, 0] + custom[place, 1] * base, custom[place, 1] * lift
        bases.append(base)
        lifts.append(lift)
        members.append(zero == 0 if mean.group is None else group == mean.group)
    base, lift, member = (
        xp.asarray(lines).reshape(len(lines), len(zero)) for lines in (bases, lifts, members)
    )
    return Moments(base, lift, member.astype(bool), xp.asarray(layout.contrast))


class Program(NamedTuple):
    """A part's constraints. Limits on them are on the whole moment; the solver's leave out its base."""

    part: Part
    moments: Moments
    expected: Array | None  # [1 + m, n] the denoised gain and lifts

    @classmethod
    def of(cls, layout: Layout, part: Part, without: Array = ALL_ROWS) -> "Program":
        """The part's program. Its denoised scores come from an effect model fitted ``without`` a quarter."""
        expected = None
        if part.denoised is not None:
            scores = part.denoised.scores(without)
            lifts = moments_of(layout, scores, part.group, part.custom).lift
            expected = jnp.concatenate([scores.value[1:], lifts])
        return cls(part, moments_of(layout, part.scores, part.group, part.custom), expected)

    def restricted(self, keep: Array) -> "Program":
        """The same program on the rows that ``keep`` marks."""
        sample = self.part.sample
        return self._replace(part=self.part._replace(sample=sample._replace(weights=sample.weights * keep)))

    def estimate(self, probability: Array) -> Array:
        """The [k] constraints under a policy."""
        return estimate(self.moments, self.part.sample, probability)

    def standard_error(self, probability: Array) -> Array:
        """Their standard errors."""
        return standard_error(self.moments, self.part.sample, probability)

    @property
    def baseline(self) -> Array:
        """The [k] constraints when nobody is encouraged."""
        return self.estimate(jnp.zeros_like(self.part.sample.weights))

    def gain(self, sign: float) -> Moments:
        """The objective: the gain over encouraging nobody, turned so that more is better."""
        lift = sign * (self.part.scores.value[1] - self.part.scores.value[0])[None, :]
        return Moments(jnp.zeros_like(lift), lift, jnp.ones(lift.shape, bool), jnp.eye(1))

    def problem(self, sign: float, limits: Array, leeway: Array) -> Problem:
        """The solver's problem at these [k] limits."""
        weights = self.part.sample.weights
        # Dividing each mean's shares by the overall ones turns a mean over a group into a mean over all.
        inflation = (
            shares(self.moments, Sample(weights)) * (weights.sum() / jnp.where(weights > 0, weights, 1))[None]
        )
        lifts, contrast = self.moments.lift * inflation, self.moments.contrast
        expected = self.expected
        if expected is not None:
            expected = jnp.concatenate([sign * expected[:1], expected[1:] * inflation])
        return Problem(
            self.part.features,
            self.gain(sign).lift[0],
            lifts,
            limits - self.baseline,
            weights,
            contrast,
            leeway,
            expected,
        )
