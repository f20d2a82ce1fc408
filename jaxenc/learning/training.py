"""The rows, scores and features on which a policy is trained."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxenc.effect_model.denoising import ALL_ROWS, Denoised
from jaxenc.effect_model.fitting import EffectFitter
from jaxenc.effect_model.supplied import SuppliedEffects
from jaxenc.errors import DataError
from jaxenc.estimation.arms import lifts
from jaxenc.estimation.crossfit import ALL_QUARTERS, CrossFit
from jaxenc.estimation.scores import Scores
from jaxenc.estimation.skew import Events
from jaxenc.learning.constraints import Budget
from jaxenc.learning.limits import StudyLimits
from jaxenc.learning.out_of_fold import OutOfFoldPolicy
from jaxenc.learning.program import Split
from jaxenc.learning.split_sizes import padded_size, sampling_weights
from jaxenc.policies.catalogue import AUTO, AUTO_CLASSES, bind
from jaxenc.policies.mixture import MixturePolicy, apply_rule, typical_row
from jaxenc.policies.policy import Policy
from jaxenc.policies.shorter import ShorterLists
from jaxenc.policies.tree import TreePolicy
from jaxenc.policies.tree_features import banded, in_own_units, tree_values
from jaxenc.solver.model import PolicyClass
from jaxenc.solver.solution import AnyRule
from jaxenc.solver.trees.rule import Tree, TreeRule
from jaxenc.study.encoding import Encoder
from jaxenc.study.offers import Offers
from jaxenc.study.study import Study


class EncodedClass(NamedTuple):
    """A policy class with the study's features as it reads them."""

    policy: PolicyClass | Tree
    encoder: Encoder
    features: np.ndarray
    cuts: list[np.ndarray] | None = None  # a tree is trained on bands, which lie between these

    @classmethod
    def of(cls, policy: Any, study: Study, offers: Offers) -> "EncodedClass":
        policy, encoder = bind(policy, study, offers.cluster is not None)
        if isinstance(policy, Tree):
            return cls(policy, encoder, *banded(encoder, tree_values(encoder, offers, study._table)[0]))
        features = (
            study.feature_matrix if encoder == study.feature_encoder else encoder.training_matrix(study.table)
        )
        return cls(policy, encoder, offers.seen(features, study._table))

    def deliver(self, rule: AnyRule, study: Study, gain: Any, **rest: Any) -> Policy:
        """A rule of this class as a policy. A tree ranks its leaves by each row's expected ``gain``."""
        if not isinstance(rule, TreeRule):
            return MixturePolicy(self.encoder, rule, typical=typical_row(self.encoder, self.features), **rest)
        rule = in_own_units(rule, self.cuts or [])
        return TreePolicy.of(self.encoder, rule, study._table, study.weights, gain, **rest)

    @property
    def places(self) -> dict[str, slice]:
        """Where each column lies among the features."""
        if self.cuts is None:
            return self.encoder.slices
        return {name: slice(place, place + 1) for place, name in enumerate(self.encoder.columns)}


class TrainingData:
    """What a policy is trained on: features, cross-fitted scores and the effect model's predictions.

    All of it can be had ``without`` a fold, an automatic choice of class included, so that the fold can judge
    the result. That choice sees only the ``choosing`` quarters, so that a method's test rows stay untouched.
    """

    def __init__(
        self,
        crossfit: CrossFit,
        limits: StudyLimits,
        policy: Any,
        choosing: Sequence[int] = ALL_QUARTERS,
        by_cluster: bool = False,
        effects: Any = None,
        rows_needed: float = np.inf,
    ) -> None:
        self.crossfit, self.study, self.limits = crossfit, crossfit.study, limits
        self._choosing = tuple(choosing)
        self._sampling = sampling_weights(self.study, crossfit.seed, rows_needed)
        self._effects = EffectFitter(crossfit) if effects is None else SuppliedEffects(crossfit, effects)
        if not isinstance(by_cluster, bool | np.bool_) or (by_cluster and self.study.cluster is None):
            raise DataError(
                f"by_cluster is {by_cluster!r}. It must be False, or True with a cluster column, "
                "named with --cluster (in Python, cluster=)."
            )
        self.offers = replace(self.study._offers, cluster=self.study.roles.cluster if by_cluster else None)
        self.allowed = self.offers.allowed(self.study._table)
        self._automatic = policy is None or (isinstance(policy, str) and policy == AUTO)
        self._classes = {
            False: EncodedClass.of(AUTO_CLASSES[0] if self._automatic else policy, self.study, self.offers)
        }
        self._denoised: dict[tuple[tuple[int, ...], int | None], tuple[Callable[[], Denoised], bool]] = {}
        self._richer: dict[int | None, bool] = {}
        self._latest: tuple[Any, Split] | None = None
        self.is_tree = isinstance(self._classes[False].policy, Tree)

    def with_default_class(self) -> "TrainingData":
        """A tree's data with the class chosen automatically instead. The two share one effect model."""
        other = copy.copy(self)
        other._automatic, other.is_tree, other._latest = True, False, None
        other._classes = {False: EncodedClass.of(AUTO_CLASSES[0], self.study, self.offers)}
        return other

    def _learned_effects(
        self, quarters: Sequence[int], without: int | None
    ) -> tuple[Callable[[], Denoised], bool]:
        """``EffectFitter.denoise`` of a split."""
        if (key := (tuple(quarters), without)) not in self._denoised:
            chooses = (self._automatic or self.is_tree) and key[0] == self._choosing
            self._denoised[key] = self._effects.denoise(*key, chooses)
        return self._denoised[key]

    def policy_class(self, without: int | None = None) -> EncodedClass:
        """The policy class for the rows outside a fold."""
        if self._automatic and without not in self._richer:
            self._richer[without] = self._learned_effects(self._choosing, without)[1]
        if (richer := self._automatic and self._richer[without]) not in self._classes:
            self._classes[richer] = EncodedClass.of(AUTO_CLASSES[1], self.study, self.offers)
        return self._classes[richer]

    def gains_alike(self, quarters: Sequence[int], without: int | None = None) -> bool:
        """Whether the effect model of these quarters predicts a gain that is the same for everyone."""
        return not np.ptp(self._learned_effects(quarters, without)[0]().gain[-1], axis=-1).any()

    def split(
        self,
        quarters: Sequence[int] = ALL_QUARTERS,
        without: int | None = None,
        reference: np.ndarray | None = None,
        *,
        denoise: bool = True,
    ) -> Split:
        """The rows in ``quarters`` outside a fold, on the device. Every fold's has the same padded size."""
        # A fold's procedure and its other limits ask for the same split in turn.
        key = tuple(quarters), without, denoise
        if self._latest is None or self._latest[0] != key:
            self._latest = None
            self._latest = key, jax.device_put(self._split(*key))
        split = self._latest[1]
        if reference is None:
            return split
        rows = self.crossfit.rows_of(quarters, without)
        rows = rows if self._sampling is None else rows[self._sampling[rows] > 0]
        return split._replace(reference=reference[..., rows]).padded(len(split.quarter))

    def fit_models(self, quarters: Sequence[int], without: int | None, *, denoise: bool) -> None:
        """Fit now the models that a split will need."""
        if denoise:
            self._learned_effects(quarters, without)
        else:
            self.crossfit.split(quarters, without)

    def forget_splits(self) -> None:
        """Free what only solving needs. A split that is asked for later is fitted again."""
        self._latest = None
        self._denoised.clear()
        self._effects.forget_splits()
        self.crossfit.forget_splits()

    def _split(self, quarters: Sequence[int], without: int | None, denoise: bool) -> Split:
        crossfit = self.crossfit
        rows, scores = crossfit.split(quarters, without)
        self._require_groups(rows)
        denoised = self._learned_effects(quarters, without)[0]() if denoise else None
        if denoised is not None and self.limits.pays_on_takeup:
            denoised = denoised._replace(takeup=crossfit.split_predictions(quarters, without)[1].takeup[0])
        jumps = crossfit.jumps_within(quarters, without)
        return self._assembled(quarters, without, rows, scores, denoised, jumps)

    def _assembled(
        self,
        quarters: Sequence[int],
        without: int | None,
        rows: np.ndarray,
        scores: Scores,
        denoised: Denoised | None,
        jumps: Scores,
    ) -> Split:
        encoded = self.policy_class(without)
        study, crossfit, inside = self.study, self.crossfit, np.isin(self.crossfit.quarter, quarters)
        if (sampling := self._sampling) is not None:
            kept, inside = np.flatnonzero(sampling[rows]), inside & (sampling > 0)
            rows, scores, denoised, jumps = jax.tree.map(
                lambda lines: lines.take(kept, axis=-1), (rows, scores, denoised, jumps)
            )
        sample = crossfit.sample_of(rows)
        if sampling is not None:
            sample = sample._replace(weights=sample.weights * sampling[rows])
        # Only the gain reaches the device, where float32 would lose it beside a large level.
        split = Split(
            encoded.features.take(rows, axis=0),
            Scores(scores.value - scores.value[0], scores.takeup),
            study.group[..., rows],
            sample,
            crossfit.quarter[rows],
            None if self.limits.custom is None else self.limits.custom[..., rows],
            None,
            denoised,
            Events(study._assigned[..., rows], jumps),
            None if self.allowed is None else self.allowed[..., rows],
        )
        return split.padded(padded_size(int(inside.sum()), encoded.policy, study))

    def _require_groups(self, rows: np.ndarray) -> None:
        labels = self.study.group_labels
        for mean, _ in self.limits.layout.means:
            if (
                mean.group is not None
                and not self.study.weights[rows] @ self.study._members(mean.group)[rows] > 0
            ):
                raise DataError(
                    f"Group {labels[mean.group]!r} has too few rows or clusters to appear in every training "
                    "split, so a limit on it cannot be learned. Merge it with another group."
                )

    def out_of_fold(self, rules: Sequence[AnyRule]) -> OutOfFoldPolicy:
        """The chances under the rules that were trained without each fold in turn."""
        by_fold = np.stack([self.chances(rule, fold) for fold, rule in enumerate(rules)], dtype=np.float32)
        return OutOfFoldPolicy.of(by_fold, self.crossfit.fold)

    def chances(self, rule: AnyRule, without: int | None = None) -> np.ndarray:
        """Every row's chances under a rule that was trained on them all, or on those outside a fold."""
        return apply_rule(rule, self.policy_class(without).features, self.allowed)

    def deliver(self, rule: AnyRule, shorter: ShorterLists | None = None) -> Policy:
        """A rule as a policy that reads tables. A budget that counts everyone's encouragements is its cap."""
        budgets = [
            one for one in self.limits.constraints if isinstance(one, Budget) and one.title == "budget"
        ]
        at_most = min((int(one.people) for one in budgets if one.people is not None), default=None)
        gain = None
        if self.is_tree:
            known = self._denoised.get((ALL_QUARTERS, None))
            gain = self.study.sign * (known[0]().gain[-1] if known else lifts(self.crossfit.split()[1].value))
        rest: dict[str, Any] = {"shorter": shorter, "at_most": at_most, "_offers": self.offers}
        return self.policy_class().deliver(rule, self.study, gain, **rest)._trained_on(self.study)


class Outline(TrainingData):
    """Training data as shapes alone, from which programs can be compiled before any model is fitted.

    An automatic choice of class is taken to be linear.
    """

    def __init__(self, data: TrainingData) -> None:
        vars(self).update(vars(data), _automatic=False)

    def split(
        self,
        quarters: Sequence[int] = ALL_QUARTERS,
        without: int | None = None,
        reference: np.ndarray | None = None,
        *,
        denoise: bool = True,
    ) -> Split:
        row = np.array([0 if self._sampling is None else self._sampling.argmax()])
        zero = np.zeros((len(self.study.arm_labels), 1))
        lines, scores = np.stack([lifts(zero)] * (ALL_ROWS + 1)), Scores(zero, zero)
        denoised = Denoised(lines, lines, zero[0] if self.limits.pays_on_takeup else None)
        split = self._assembled(quarters, without, row, scores, denoised if denoise else None, scores)
        split = split._replace(reference=None if reference is None else lifts(split.scores.value))
        return jax.eval_shape(lambda arrays: arrays, split)
