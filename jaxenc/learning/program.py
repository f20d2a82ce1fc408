"""From constraints and scores to moments, and from moments to the solver's problem."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.effect_model.denoising import ALL_ROWS, Denoised
from jaxenc.estimation.arms import for_each_arm, lifts, without_control
from jaxenc.estimation.moments import Array, Moments, Sample, estimate, inflation, namespace, standard_error
from jaxenc.estimation.scores import Scores
from jaxenc.estimation.skew import Events, moment_excess, student_excess
from jaxenc.learning.constraints import Constraint, GapPenalty, Mean, Parity
from jaxenc.solver.problem import Problem
from jaxenc.solver.solution import AnyRule
from jaxenc.study.group_labels import in_group


class IndexedInequality(NamedTuple):
    """An inequality whose means are given by their places in a ``Layout``."""

    name: str
    owner: int  # the constraint that it came from
    plus: int | None  # places among the layout's means
    minus: int | None
    sign: int
    parity: bool
    never_negative: bool  # no policy takes it, or its mirror image, below zero
    soft: bool  # it is charged for, and not forbidden


@dataclass(frozen=True)
class Layout:
    """A set of constraints as k inequalities on m means, without their limits.

    It is static under ``jit``, so that other limits reuse the compiled program.
    """

    means: tuple[tuple[Mean, int | None], ...]  # each with the place of its custom columns, if it has any
    inequalities: tuple[IndexedInequality, ...]

    @classmethod
    def of(
        cls, constraints: Sequence[Constraint], labels: Sequence[str], unmeasured: Collection[Mean] = ()
    ) -> "Layout":
        """The layout of ``constraints`` in a study with these groups, less any on ``unmeasured`` means."""
        places: dict[tuple[Mean, int | None], int] = {}
        indexed = []
        for owner, constraint in enumerate(constraints):
            earlier = sum(other._has_columns for other in constraints[:owner])
            custom = earlier if constraint._has_columns else None
            never_negative = constraint.sign > 0 and constraint.span[0] == 0
            kind = (
                constraint.sign,
                isinstance(constraint, Parity),
                never_negative,
                isinstance(constraint, GapPenalty),
            )
            for one in constraint.inequalities(labels):
                if constraint.steers_by(one, unmeasured):
                    plus, minus = (
                        side and places.setdefault((side, custom), len(places)) for side in one[1:]
                    )
                    indexed.append(IndexedInequality(one.name, owner, plus, minus, *kind))
        return cls(tuple(places), tuple(indexed))

    def column(self, name: str) -> np.ndarray:
        """One field of every inequality: "owner", "sign", "parity", "never_negative" or "soft"."""
        return np.array(
            [getattr(one, name) for one in self.inequalities], int if name in ("owner", "sign") else bool
        )

    def inequality_limits(self, limits: Array) -> Array:
        """The [k] upper limits of the inequalities, from one limit for each constraint."""
        return self.column("sign") * limits[self.column("owner")]

    def elasticity(self, penalty: Array) -> Array:
        """[k] how far each limit can be raised for one unit of value."""
        xp = namespace(penalty)
        return xp.where(self.column("soft"), 1 / xp.maximum(penalty, 1e-30), 0.0)

    @property
    def contrast(self) -> np.ndarray:
        """[k, m] each inequality's coefficient on each mean: 1, −1 or 0."""
        means = np.arange(len(self.means))
        signs = [1.0 * (means == one.plus) - (means == one.minus) for one in self.inequalities]
        return np.reshape(signs, (len(signs), len(means)))


class Split(NamedTuple):
    """What a method sees of some of a study's rows. Their scores were cross-fitted from them alone."""

    features: Array  # [n, d]
    scores: Scores
    group: Array  # codes, as a study has them
    sample: Sample
    quarter: Array  # [n] from 0 to 3; the calibrated method cross-validates over them
    custom: Array | None = None  # the columns of the constraints that have their own; see ``moments_of``
    reference: Array | None = None  # the chances of the policy to improve on
    denoised: Denoised | None = None  # what a policy is trained on in place of the scores
    events: Events | None = None  # without them, margins make no allowance for few events
    allowed: Array | None = None  # who can get each encouragement

    @property
    def nobody(self) -> Array:
        """The policy that encourages none of its rows."""
        return jnp.zeros_like(without_control(self.scores.value))

    def under(self, rule: AnyRule) -> Array:
        """Its rows' chances under a rule."""
        return rule.probability(self.features, self.allowed)

    def padded(self, rows: int) -> "Split":
        """The same split with absent rows added, so that splits of unequal size share a compiled program."""

        def pad(array: Array, axis: int = -1) -> Array:
            widths = [(0, 0)] * array.ndim
            widths[axis] = (0, rows - array.shape[axis])
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
            return namespace(array).pad(array, widths)

        return jax.tree.map(pad, self._replace(features=None))._replace(features=pad(self.features, 0))


def moments_of(
    layout: Layout, scores: Scores, group: Array, custom: Array | None = None, *, certain: bool = True
) -> Moments:
    """The layout's constraints as moments of these rows.

    ``custom`` holds two lines in the shape of a policy for each constraint that has columns of its own: a
    base and a factor for the lift, or for a spend the prices on offer and on take-up. Without the ``certain``
    terms, which no outcome or take-up enters, the moments are linear in the scores.
    """
    xp = namespace(scores.value, group)
    zero, gain = xp.zeros_like(scores.value[0]), lifts(scores.value)
    quantities = {
        "encouragement": (zero, xp.zeros_like(gain) + certain),
        "takeup": (scores.takeup[0], lifts(scores.takeup)),
        "gain": (zero, gain),
    }

    def line(quantity: str, own: Array | None) -> tuple[Array, Array]:
        if own is None:
            return quantities[quantity]
        if quantity == "spend":
            return zero, certain * own[0] + own[1] * without_control(scores.takeup)
        (base, lift), (constant, factor) = quantities[quantity], (xp.atleast_2d(one)[0] for one in own)
        return certain * constant + factor * base, own[1] * lift

    lines = [
        line(one.quantity, None if at is None or custom is None else custom[at]) for one, at in layout.means
    ]
    members = [zero == 0 if one.group is None else in_group(group, one.group) for one, _ in layout.means]
    return Moments(
        xp.asarray([base for base, _ in lines]).reshape(len(lines), len(zero)),
        xp.asarray([lift for _, lift in lines]).reshape(len(lines), *gain.shape),
        xp.asarray(members).reshape(len(lines), len(zero)).astype(bool),
        xp.asarray(layout.contrast),
    )


class SampleProgram(NamedTuple):
    """A split's constraints. Limits on them are on the whole moment; the solver's leave out its base."""

    split: Split
    moments: Moments
    expected: Array | None  # [1 + m, n] the denoised gain and lifts
    jumps: Moments | None = None

    @classmethod
    def of(cls, layout: Layout, split: Split, without: Array = ALL_ROWS) -> "SampleProgram":
        """The split's program. Its denoised scores come from an effect model fitted ``without`` a quarter."""
        expected = None
        if split.denoised is not None:
            scores = split.denoised.scores(without)
            limited = moments_of(layout, scores, split.group, split.custom).lift
            expected = jnp.concatenate([lifts(scores.value)[None], limited])
        jumps = None
        if split.events is not None:
            jumps = moments_of(layout, split.events.jumps, split.group, split.custom, certain=False)
        return cls(split, moments_of(layout, split.scores, split.group, split.custom), expected, jumps)

    def restricted(self, keep: Array) -> "SampleProgram":
        """The same program on the rows that ``keep`` marks."""
        sample = self.split.sample
        return self._replace(split=self.split._replace(sample=sample._replace(weights=sample.weights * keep)))

    def estimate(self, probability: Array) -> Array:
        """The [k] constraints under a policy."""
        return estimate(self.moments, self.split.sample, probability)

    def standard_error(self, probability: Array) -> Array:
        """The standard errors of the [k] constraints under a policy."""
        return standard_error(self.moments, self.split.sample, probability)

    def upper_error(self, probability: Array) -> Array:
        """Those standard errors, widened on the side of the limit for few events, skew and few units."""
        return jnp.sqrt(self.standard_error(probability) ** 2 + self.excess(probability))

    def excess(self, probability: Array) -> Array:
        """What that widening adds to each variance."""
        sample, events = self.split.sample, self.split.events
        excess = student_excess(self.moments, sample, probability)
        if events is None or self.jumps is None:
            return excess
        return excess + moment_excess(self.moments, self.jumps, events.encouraged, sample, probability)[1]

    @property
    def baseline(self) -> Array:
        """The [k] constraints when nobody is encouraged."""
        return self.estimate(self.split.nobody)

    def gain(self, sign: float) -> Moments:
        """The objective: the gain over encouraging nobody, turned so that more is better."""
        zero = jnp.zeros_like(self.split.scores.value[:1])
        return Moments(zero, sign * lifts(self.split.scores.value)[None], zero == 0, jnp.eye(1))

    def problem(self, sign: float, limits: Array, elasticity: Array) -> Problem:
        """The solver's problem at these [k] limits."""
        weights = self.split.sample.weights
        factors = for_each_arm(inflation(self.moments, Sample(weights)), self.moments.lift)
        expected = self.expected
        if expected is not None:
            expected = jnp.concatenate([sign * expected[:1], expected[1:] * factors])
        return Problem(
            self.split.features,
            self.gain(sign).lift[0],
            self.moments.lift * factors,
            limits - self.baseline,
            weights,
            self.moments.contrast,
            elasticity,
            expected,
            self.split.allowed,
        )
