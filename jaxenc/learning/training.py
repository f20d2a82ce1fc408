"""A study made ready for the kernels, for all its rows or with a fold held out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxenc.data.encoding import Encoder
from jaxenc.data.study import Study
from jaxenc.effect_model.denoising import Denoised
from jaxenc.effect_model.fitting import EffectFitter
from jaxenc.errors import DataError
from jaxenc.estimation.crossfit import ALL_QUARTERS, CrossFit
from jaxenc.estimation.evaluate import require_overlap
from jaxenc.estimation.folds import seed_keys
from jaxenc.estimation.moments import Moments, Sample
from jaxenc.estimation.nuisance import per_row
from jaxenc.estimation.performance import Performance
from jaxenc.estimation.scores import Scores
from jaxenc.learning.constraints import Constraint, MomentLimit
from jaxenc.learning.plan import Plan
from jaxenc.learning.program import Layout, Part, moments_of
from jaxenc.learning.rehearsal import Rehearsal, measure
from jaxenc.policies.catalogue import AUTO, AUTO_CLASSES, bind
from jaxenc.policies.mixture import MixturePolicy, apply_rule
from jaxenc.solver.model import PolicyClass
from jaxenc.solver.settings import Solver
from jaxenc.solver.solution import Rule


def _custom_column(study: Study, constraint: MomentLimit, name: str) -> np.ndarray:
    given = getattr(constraint, name)
    values = (
        study.column(given) if isinstance(given, str) else given(study.table) if callable(given) else given
    )
    return per_row(study, values, f"The {name} of the {constraint.title}")


def _round_up(rows: int) -> int:
    """One of sixteen sizes to each doubling, so that parts which differ a little share a compiled program."""
    step = 2 ** max(rows.bit_length() - 5, 0)
    return -(-rows // step) * step


class Bound(NamedTuple):
    """A policy class with the study's features as it reads them."""

    policy: PolicyClass
    encoder: Encoder
    features: np.ndarray

    @classmethod
    def of(cls, policy: Any, study: Study) -> "Bound":
        policy, encoder = bind(policy, study)
        recoded = encoder != study.feature_encoder
        return cls(
            policy, encoder, encoder.transform(study.table).matrix if recoded else study.feature_matrix
        )


class Training:
    """The policy class, the constraints, the nuisances and the effect model of one request.

    Whatever is learned is learned again ``without`` each fold, an automatic choice of class included. That
    choice sees only the ``choosing`` quarters, so that a method's test rows stay untouched.
    """

    def __init__(
        self,
        study: Study,
        policy: Any,
        constraints: Sequence[Constraint],
        *,
        nuisance: Any,
        folds: int,
        solver: Solver | None,
        seed: int,
        denoise: bool,
        choosing: Sequence[int] = ALL_QUARTERS,
    ) -> None:
        self.crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
        if not isinstance(solver, Solver | None):
            raise DataError(f"solver is {solver!r}. Give a je.Solver, such as je.Solver(rounds=100).")
        if not isinstance(denoise, bool | np.bool_):
            raise DataError(f"denoise is {denoise!r}. Give True or False.")
        self.study, self.constraints, self.solver = study, tuple(constraints), solver or Solver()
        self.layout = Layout.of(self.constraints, study.group_labels)
        self.limits = np.array([constraint.limit for constraint in self.constraints], float)
        self.denoise, self._choosing = bool(denoise), tuple(choosing)
        self._automatic = policy is None or (isinstance(policy, str) and policy == AUTO)
        self._classes = {False: Bound.of(AUTO_CLASSES[0] if self._automatic else policy, study)}
        self._effects = EffectFitter(self.crossfit)
        self._denoised: dict[tuple[tuple[int, ...], int | None], tuple[Denoised, bool]] = {}
        self.key = seed_keys(seed)[1]
        own = [constraint for constraint in self.constraints if isinstance(constraint, MomentLimit)]
        columns = [
            [_custom_column(study, constraint, name) for name in ("base", "lift")] for constraint in own
        ]
        self.custom = np.array(columns) if own else None
        require_overlap(self.crossfit)
        self.scores = self.crossfit.scores()

    @property
    def moments(self) -> Moments:
        """The constraints on every row's cross-fitted scores."""
        return moments_of(self.layout, self.scores, self.study.group, self.custom)

    def _learned_effects(self, quarters: Sequence[int], without: int | None) -> tuple[Denoised, bool]:
        """A part's denoised scores, and whether they call for a non-linear policy."""
        key = tuple(quarters), without
        if key not in self._denoised:
            self._denoised[key] = self._effects.denoise(*key, self._automatic and key[0] == self._choosing)
        return self._denoised[key]

    def bound(self, without: int | None = None) -> Bound:
        """The policy class for the rows outside a fold."""
        richer = self._automatic and self._learned_effects(self._choosing, without)[1]
        if richer not in self._classes:
            self._classes[richer] = Bound.of(AUTO_CLASSES[1], self.study)
        return self._classes[richer]

    def plan(self, method: str, without: int | None = None, layout: Layout | None = None) -> Plan:
        """The static half of a request on those rows, by default with the training's own constraints."""
        return Plan(method, self.bound(without).policy, layout or self.layout, self.solver, self.study.sign)

    def gains_alike(self, quarters: Sequence[int]) -> bool:
        """Whether a policy on these quarters is trained on a gain that is the same for everyone."""
        return self.denoise and not np.ptp(self._learned_effects(quarters, None)[0].gain[-1])

    def part(
        self,
        quarters: Sequence[int] = ALL_QUARTERS,
        without: int | None = None,
        reference: np.ndarray | None = None,
        *,
        trains: bool = True,
    ) -> Part:
        """The rows in ``quarters`` outside a fold. Every fold's part is padded to the same size."""
        study, crossfit = self.study, self.crossfit
        rows, scores = crossfit.part(quarters, without)
        self._require_groups(rows)
        # Only the gain reaches the device, where float32 would lose it beside a large level.
        gain = scores.value[1] - scores.value[0]
        part = Part(
            self.bound(without).features[rows],
            Scores(np.stack([0 * gain, gain]), scores.takeup),
            study.group[rows],
            Sample(
                study.weights[rows], None if study.cluster is None else pd.factorize(study.cluster[rows])[0]
            ),
            crossfit.quarter[rows],
            None if self.custom is None else self.custom[..., rows],
            None if reference is None else reference[rows],
            self._learned_effects(quarters, without)[0] if self.denoise and trains else None,
        )
        size = int(np.isin(crossfit.quarter, quarters).sum())
        return part.padded(size if study.cluster is None else _round_up(size))

    def _require_groups(self, rows: np.ndarray) -> None:
        labels = self.study.group_labels
        present = np.bincount(self.study.group[rows], self.study.weights[rows], len(labels)) > 0
        for mean, _ in self.layout.means:
            if mean.group is not None and not present[mean.group]:
                raise DataError(
                    f"Group {labels[mean.group]!r} has too few rows or clusters to appear in every training "
                    "split, so a limit on it cannot be learned. Merge it with another group."
                )

    def persist(self) -> bool:
        """Train for longer from now on, unless the user fixed the rounds. Says whether anything changed."""
        if self.solver.rounds is not None:
            return False
        self.solver = replace(self.solver, rounds=4 * self.bound().policy.schedule().rounds)
        return True

    def rehearsal(self, rules: Sequence[Rule]) -> Rehearsal:
        """The chances under the rules that were trained without each fold in turn."""
        features = (self.bound(fold).features for fold in range(len(rules)))
        by_fold = np.stack([*map(apply_rule, rules, features)], dtype=np.float32)
        return Rehearsal(by_fold[self.crossfit.fold, np.arange(self.study.rows)].astype(float), by_fold)

    def measure(self, policy: Rehearsal, minus: Rehearsal | None = None) -> Performance:
        """A policy's held-out figures, or their paired differences from another's."""
        return measure(self.study, self.scores, policy, minus)

    def deliver(self, rule: Rule) -> MixturePolicy:
        """A rule as a policy that reads tables."""
        return MixturePolicy(self.bound().encoder, rule, self.study.fingerprint)
