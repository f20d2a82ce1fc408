"""Cross-validating a procedure, so that the figures describe the policy that is handed over.

Cross-validation measures the folds' policies. They stand for the final one only if it behaves as they do,
which fails when a limit is at the edge of what the rows allow, or an effect at the edge of being found.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.averages import Detail, Scored, difference, performance
from jaxenc.estimation.performance import Estimate
from jaxenc.learning.methods.catalogue import training_splits
from jaxenc.learning.methods.common import FAILED, OK, MethodResult
from jaxenc.learning.out_of_fold import OutOfFoldPolicy
from jaxenc.learning.procedure import Procedure
from jaxenc.threads import in_parallel
from jaxenc.wording.sentences import say

RATE = 0.03
"""A change in the share encouraged that matters whatever its error."""


def _matters(change: Estimate, least: float) -> bool:
    return bool(abs(change.estimate) > max(least, 2 * change.se) + 1e-9)


def reconcile(scored: Scored, folds: OutOfFoldPolicy, final: np.ndarray) -> tuple[OutOfFoldPolicy, list[str]]:
    """Held-out chances that describe the policy with the ``final`` chances, and a warning if they were moved.

    The final policy is compared with the folds' on the rows that each was trained on, where both are equally
    overfitted. If the two differ by more than chance and by more than the figure's own error, that difference
    is added to every held-out figure. Either way, intervals hold both with the difference and without it.
    """
    by_fold = np.asarray(folds.by_fold, float)
    trained = (by_fold.sum(axis=0) - folds.probability) / (len(by_fold) - 1)
    detail = Detail(("gain", "takeup", "encouraged"), skew=False)
    change, own = difference(scored, final, trained, detail), performance(scored, folds.probability, detail)
    gaps = [(change.gaps[pair].takeup, gap.takeup.se) for pair, gap in own.gaps.items() if len(own.gaps) < 4]
    overall = (change.gain, own.gain.se), (change.takeup, own.takeup.se), (change.encouraged, RATE)
    if not any(_matters(*pair) for pair in [*overall, *gaps]):
        return folds._replace(shift=final - trained), []
    change, own = difference(scored, final, trained), performance(scored, folds.probability)
    moved = OutOfFoldPolicy(folds.probability + final - trained, folds.by_fold, final - trained, True)
    return moved, [say("policy-differs-from-folds", change=change, own=own)]


class CrossValidation(NamedTuple):
    """Each row's held-out chance under the policy, and under the best single rule."""

    policy: OutOfFoldPolicy
    single: OutOfFoldPolicy
    uniform: bool  # whether the policy handed over was trained on one gain for everyone
    basis: str  # the finding that says where the figures come from
    moved: list[str]  # a warning, if they had to be moved to the final policy
    failed: int  # folds in which the method could not meet or certify the limits
    rules: list[Any]  # those behind the held-out chances, one for each fold; none for a lottery


class Alike(NamedTuple):
    """Whether the policy was trained on one gain for everyone, and whether each fold's was as well."""

    final: bool
    every_fold: bool


def gains_alike(procedure: Procedure) -> Alike:
    """What the effect models behind a procedure's policies found."""
    data, last = procedure.data, training_splits(procedure.method)[-1]
    final = bool(procedure.denoise and data.gains_alike(last))
    return Alike(final, final and all(data.gains_alike(last, fold) for fold in range(data.crossfit.folds)))


def cross_validate(
    procedure: Procedure, learned: MethodResult, results: Sequence[MethodResult], alike: Alike, scored: Scored
) -> CrossValidation:
    """Held-out chances from a procedure's ``results`` without each fold. ``learned`` is that on every row."""
    if any(result.status == FAILED for result in results):
        raise DataError("Training diverged in cross-validation. Lower the optimiser's learning rate.")
    data, failed = procedure.data, sum(int(result.status != OK) for result in results)
    final, final_single = data.chances(learned.solution.rule), data.chances(learned.solution.single)
    if alike.final and not alike.every_fold:
        # Some folds targeted, but the policy handed over has learned nothing of anyone's outcome.
        policy, single = OutOfFoldPolicy(final), OutOfFoldPolicy(final_single)
        return CrossValidation(policy, single, True, say("figures-of-the-lottery"), [], failed, [])
    rules = [one.solution.rule for one in results]
    both = (
        (data.out_of_fold(rules), final),
        (data.out_of_fold([one.solution.single for one in results]), final_single),
    )
    (policy, moved), (single, _) = in_parallel(lambda pair: reconcile(scored, *pair), both, data.study.rows)
    return CrossValidation(
        policy, single, alike.final, say("figures-cross-validated", moved=moved), moved, failed, rules
    )
