"""Learning a policy from a study, and cross-validating the whole procedure."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxenc.data.study import Study
from jaxenc.errors import DataError, InfeasibleError
from jaxenc.estimation.evaluate import resolve
from jaxenc.estimation.nuisance import check_choice
from jaxenc.estimation.performance import is_observed
from jaxenc.estimation.result import emit
from jaxenc.learning.attainable import attainable, describe, explain_infeasible
from jaxenc.learning.constraints import Constraint, GapPenalty, Parity, TakeupParity, as_constraints
from jaxenc.learning.findings import LEARNED, SINGLE, Comparison
from jaxenc.learning.fit import Fit
from jaxenc.learning.frontier import SHARES, alternatives, frontier_around
from jaxenc.learning.methods import DEFAULT_ALLOWANCE_SHARE, DEFAULT_METHOD, PARTS, run_method, trained_parts
from jaxenc.learning.plan import DECLINED, FAILED, INFEASIBLE, OK, Learned, Targets
from jaxenc.learning.training import Training
from jaxenc.learning.vouching import Verdicts
from jaxenc.policies.catalogue import class_name
from jaxenc.progress import track
from jaxenc.solver.compiling import compiled
from jaxenc.solver.settings import Solver

RAW_INSTEAD = (
    "No policy trained on the effect model's predictions met the limits on these rows, so this one was "
    "trained on the raw scores. It may meet them only by fitting noise: check the held-out figures, or "
    "loosen the limits."
)


def _check_number(name: str, value: Any, low: float, high: float, wanted: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        raise DataError(f"{name} is {value!r}. Give {wanted}.")
    return float(value)


def _reference(training: Training, reference: Any) -> np.ndarray | None:
    if reference is None or (isinstance(reference, str) and reference == "unconstrained"):
        return None
    probability = resolve(training.study, reference)
    # As a policy for new people, the status quo is the chance of encouragement and not the draw.
    return (
        training.crossfit.predictions.propensity if is_observed(training.study, probability) else probability
    )


def _require_success(training: Training, method: str, verdicts: Verdicts) -> None:
    """Turn a status into the error that names the remedy."""
    learned = verdicts.learned
    if learned.status == FAILED:
        raise DataError(
            "Training ended in numbers that are not finite. Lower the optimiser's learning rate, or check "
            "the model, and the outcome for wild values."
        )
    if learned.status == INFEASIBLE and (error := explain_infeasible(training)) is not None:
        raise error
    if learned.status == INFEASIBLE and method == "pareto":
        gaps = [(place, one) for place, one in enumerate(training.constraints) if isinstance(one, Parity)]
        ranges = {
            one.title: attainable(one, float(learned.training[verdicts.rows[place]].max()))
            for place, one in gaps
        }
        reach = "".join(f" Within it, the {title} can be {describe(span)}." for title, span in ranges.items())
        raise InfeasibleError(
            "No policy keeps the limits, has no wider gap than the reference, and stays within the allowance "
            f"of its value.{reach} Raise the allowance, or loosen the limits.",
            ranges,
        )
    if learned.status == DECLINED or (learned.status == INFEASIBLE and method == "certified"):
        raise verdicts.refusal()
    if learned.status == INFEASIBLE:
        raise InfeasibleError(
            f"The limits lie at the very edge of what these rows allow, and the {method} method found no "
            "policy that meets them. Loosen them a little, or use the naive method."
        )


def _procedure_warnings(asked: str, method: str, learned: Learned, folds: Sequence[Learned]) -> Iterator[str]:
    if method != asked:
        yield (
            f"The {asked} method found no policy that meets the limits on its second split. The policy and "
            f"the figures are those of the {method} method, which uses every row."
        )
    if learned.relaxed:
        yield (
            "No policy near the first stage's met the tightened limits, so the second stage dropped its "
            "localising rows."
        )
    if any(fold.status == FAILED for fold in folds):
        raise DataError("Training diverged in cross-validation. Lower the optimiser's learning rate.")
    if missed := sum(int(fold.status != OK) for fold in folds):
        yield (
            f"In {missed} of {len(folds)} cross-validation folds the method could not meet or certify the "
            "limits on the smaller sample. The figures use the policy that came closest there."
        )


def _request(study: Study, constraints: Any, method: str, penalty: float) -> list[Constraint]:
    """The constraints as given, and those that the method or the penalty implies."""
    listed = list(as_constraints(constraints))
    has_groups = isinstance(study, Study) and len(study.group_labels) > 1
    if method == "pareto" and has_groups and not any(isinstance(one, Parity) for one in listed):
        listed.append(TakeupParity(1.0))
    return [*listed, GapPenalty(0.0)] if penalty else listed


def learn(
    study: Study,
    policy: Any = "auto",
    constraints: Any = (),
    *,
    method: str = DEFAULT_METHOD,
    confidence: float = 0.95,
    reference: Any = None,
    allowance: float | None = None,
    takeup_gap_penalty: float = 0.0,
    denoise: bool = True,
    nuisance: Any = "auto",
    folds: int = 5,
    frontier: bool = True,
    solver: Solver | None = None,
    seed: int = 0,
) -> Fit:
    """Learn whom to encourage, and estimate what that will achieve on new people.

    Args:
        study: The data and the role of each column.
        policy: "auto" is linear unless held-out rows show that the gain needs an MLP. Or ``Linear()``,
            ``MLP()``, ``Threshold()`` or another built-in class or its name; a Linen module; or a function
            that builds an NNX module from ``rngs``.
        constraints: Limits such as ``Budget(0.3)`` and ``TakeupParity(0.05)``.
        method: How to keep the limits on new people: "calibrated", "certified", "two-stage",
            "two-stage-75", "one-stage", "naive" or "pareto".
        confidence: The chance with which the limits should hold on new people.
        reference: For "pareto", the policy to improve on: anything that ``evaluate`` takes, or by default
            "unconstrained", the best policy that ignores the gaps.
        allowance: For "pareto", the value that may be lost against the reference, in the outcome's units.
            By default a tenth of the reference's gain.
        takeup_gap_penalty: The outcome to give up, per person, for narrowing the take-up gap by one.
        denoise: Train the policy on the effect model's predictions. If False, on each row's doubly robust
            score, as the paper does. Limits and reported figures rest on those scores either way.
        nuisance: "auto", "glm", "boosted", a scikit-learn estimator, a ``Nuisance`` or ``Predictions``.
        folds: For cross-fitting the nuisances and for cross-validating the procedure.
        frontier: Whether to trace gain against the gap in take-up as well.
        solver: Training settings.
        seed: Fixes the folds, the splits and the model's random numbers.

    Raises:
        DataError: The data or a setting cannot be used.
        InfeasibleError: No policy meets the limits, or "certified" cannot vouch for one that does.
    """
    check_choice("method", method, tuple(PARTS))
    if method != "pareto" and (reference is not None or allowance is not None):
        raise DataError(f"reference and allowance belong to the pareto method, but method is {method!r}.")
    confidence = _check_number(
        "confidence", confidence, 0.5, 1 - 1e-6, "a share from 0.5 to below 1, such as 0.95"
    )
    penalty = _check_number("takeup_gap_penalty", takeup_gap_penalty, 0, math.inf, "a number of at least 0")
    lost = (
        0.0
        if allowance is None
        else _check_number("allowance", allowance, 0, math.inf, "a number of at least 0")
    )
    listed = _request(study, constraints, method, penalty)
    training = Training(
        study,
        policy,
        listed,
        nuisance=nuisance,
        folds=folds,
        solver=solver,
        seed=seed,
        denoise=denoise,
        choosing=PARTS[method][0],
    )
    targets = Targets(
        training.limits, confidence, lost, DEFAULT_ALLOWANCE_SHARE * (allowance is None), penalty
    )
    baseline = _reference(training, reference)

    def train(without: int | None) -> Learned:
        parts = tuple(
            training.part(quarters, without, baseline, trains=quarters in trained_parts(method))
            for quarters in PARTS[method]
        )
        return compiled(run_method)(training.plan(method, without), parts, targets, training.key)

    asked = method
    for _ in track([None], "Learning the policy"):
        learned = jax.device_get(train(None))
        # Limits at the edge of what is possible need large multipliers, which take more rounds to reach.
        if learned.status == INFEASIBLE and method != "pareto" and training.persist():
            learned = jax.device_get(train(None))
        # A split can miss by chance limits that all the rows meet, and only "certified" refuses for chance.
        if learned.status == INFEASIBLE and method.startswith("two-stage"):
            method = "one-stage"
            learned = jax.device_get(train(None))
        # Raw scores can follow these very rows, and so reach limits that the predicted effects just miss.
        if learned.status == INFEASIBLE and training.denoise:
            training.denoise = False
            learned = jax.device_get(train(None))
    verdicts = Verdicts(training, method, targets, learned)
    _require_success(training, method, verdicts)
    # Each solve runs in the background while the host fits the next fold's nuisances.
    by_fold = jax.device_get([train(fold) for fold in track(range(folds), "Cross-validating it")])
    held_out = training.rehearsal([fold.solution.rule for fold in by_fold])
    single = training.rehearsal([fold.solution.single for fold in by_fold])
    shares = (1.0, *SHARES) if frontier and len(study.group_labels) > 1 else ()
    others = alternatives(training, learned.effective, shares=shares)
    uniform = training.gains_alike(trained_parts(method)[-1])
    comparison = Comparison(
        training, held_out, single, others, baseline, targets if method == "pareto" else None, uniform
    )
    cautions = [
        *verdicts.warnings(),
        *verdicts.broken(held_out.probability, "the policy"),
        *verdicts.broken(single.probability, "the best single rule"),
        *comparison.warnings(),
        *([RAW_INSTEAD] if denoise and not training.denoise else []),
        *_procedure_warnings(asked, method, learned, by_fold),
        *study.warnings,
        *training.crossfit.warnings,
    ]
    settings = {
        "method": method,
        "policy": class_name(training.bound().policy),
        "denoise": training.denoise,
        "confidence": confidence,
        "limits": {constraint.title: constraint.limit for constraint in listed},
        **({"allowance": allowance} if method == "pareto" else {}),
        **({"takeup_gap_penalty": penalty} if penalty else {}),
    }
    fit = Fit.of(
        comparison.figures[LEARNED],
        outcome=study.roles.outcome,
        rows=study.rows,
        rows_dropped=study.rows_dropped,
        overlap=training.crossfit.overlap(),
        findings=tuple(comparison.findings()),
        warnings=tuple(dict.fromkeys(cautions)),
        assumptions=training.crossfit.assumptions(),
        settings=settings | training.crossfit.settings() | {"study": study.settings()},
        policy=training.deliver(learned.solution.rule),
        deterministic=training.deliver(learned.solution.single),
        deterministic_performance=comparison.figures[SINGLE],
        beats_random=comparison.beats_random,
        comparisons=comparison.table(),
        limits=verdicts.table(held_out.probability),
        frontier=frontier_around(training, others.frontier, held_out, comparison.yardstick),
        convergence=verdicts.convergence(),
    )
    emit(fit.warnings)
    return fit
