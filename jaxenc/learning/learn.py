"""Learning a policy from a study, and cross-validating the whole procedure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.effect_model.supplied import is_refitted
from jaxenc.errors import DataError, InfeasibleError, check_choice, checked_number, emit
from jaxenc.estimation.averages import arm_shares
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap, without_wild_outcomes
from jaxenc.estimation.given_policy import resolve
from jaxenc.estimation.omitted import confounding_strength
from jaxenc.estimation.performance import is_observed
from jaxenc.estimation.population import totals
from jaxenc.files.read import open_table
from jaxenc.learning import findings as said
from jaxenc.learning.attainable import attainable, describe, explain_infeasible
from jaxenc.learning.caps import shorter_lists
from jaxenc.learning.comparisons import Comparison
from jaxenc.learning.constraints import Constraint, GapPenalty, Parity, Spend, TakeupParity, as_constraints
from jaxenc.learning.contact_list import ContactList, list_size
from jaxenc.learning.cross_validation import cross_validate, gains_alike
from jaxenc.learning.fit import Fit
from jaxenc.learning.frontier import SHARES, AlternativeLimits, OtherLimits, frontier_around
from jaxenc.learning.limit_checks import LimitChecks
from jaxenc.learning.limits import StudyLimits, study_with
from jaxenc.learning.methods.catalogue import DEFAULT_ALLOWANCE_SHARE, DEFAULT_METHOD, SPLITS
from jaxenc.learning.methods.common import DECLINED, FAILED, INFEASIBLE, OK, Targets
from jaxenc.learning.policy_names import LEARNED, SINGLE
from jaxenc.learning.procedure import Procedure, train
from jaxenc.learning.readable import readable
from jaxenc.learning.scheduling import compiling_ahead, solve_folds
from jaxenc.learning.spending import NO_CURVE, spending_curve
from jaxenc.learning.split_sizes import rows_needed
from jaxenc.learning.training import TrainingData
from jaxenc.policies.catalogue import class_name
from jaxenc.progress import track
from jaxenc.solver.settings import Solver
from jaxenc.study.study import Study
from jaxenc.threads import in_parallel, serial_blas
from jaxenc.wording.sentences import say


def _reference(crossfit: CrossFit, reference: Any) -> np.ndarray | None:
    """Each row's chance under the policy that "pareto" improves on. None for the default."""
    if reference is None or (isinstance(reference, str) and reference == "unconstrained"):
        return None
    probability = resolve(crossfit.study, reference)
    # As a policy for new people, the status quo is the chance of encouragement and not the draw.
    return crossfit.predictions.propensity if is_observed(crossfit.study, probability) else probability


def _targets(confidence: Any, allowance: Any, penalty: Any) -> Targets:
    """The numbers that steer a method, checked. Its limits are still to be filled in."""
    share, amount = "Give a share from 0.5 to below 1, such as 0.95.", "Give a number of at least 0."
    return Targets(
        None,
        checked_number("confidence", confidence, 0.5, 1 - 1.000001e-6, share),
        0.0 if allowance is None else checked_number("allowance", allowance, 0, math.inf, amount),
        DEFAULT_ALLOWANCE_SHARE * (allowance is None),
        checked_number("takeup_gap_penalty", penalty, 0, math.inf, amount),
    )


def _require_success(procedure: Procedure, checks: LimitChecks) -> None:
    """Turn a status into the error that names the remedy."""
    learned, method = checks.learned, procedure.method
    if learned.status == FAILED:
        raise DataError(
            "Training ended in numbers that are not finite. Lower the optimiser's learning rate, or check "
            "the model, and the outcome for wild values."
        )
    if learned.status == INFEASIBLE and (error := explain_infeasible(procedure, checks.on_rows)) is not None:
        raise error
    if learned.status == INFEASIBLE and method == "pareto":
        gaps = [(place, one) for place, one in enumerate(checks.constraints) if isinstance(one, Parity)]
        ranges = {
            one.title: attainable(one, float(learned.training[checks.owned[place]].max()))
            for place, one in gaps
        }
        reach = "".join(f" Within it, the {title} can be {describe(span)}." for title, span in ranges.items())
        raise InfeasibleError(
            "No policy keeps the limits, has no wider gap than the reference, and stays within the allowance "
            f"of its value.{reach} Raise the allowance, or loosen the limits.",
            ranges,
        )
    if learned.status == DECLINED or (learned.status == INFEASIBLE and method == "certified"):
        raise checks.refusal()
    if learned.status == INFEASIBLE:
        raise InfeasibleError(
            f"The limits lie at the very edge of what these rows allow, and the {method} method found no "
            "policy that meets them. Loosen them a little, or use the naive method."
        )


def _request(
    study: Study, constraints: Sequence[Constraint], method: str, penalty: float
) -> list[Constraint]:
    """The constraints as given, and those that the method or the penalty implies."""
    listed, has_groups = list(constraints), len(study.group_labels) > 1
    if method == "pareto" and has_groups and not any(isinstance(one, Parity) for one in listed):
        listed.append(TakeupParity(1.0))
    return [*listed, GapPenalty(0.0)] if penalty else listed


@serial_blas()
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
    population: Any = None,
    by_cluster: bool = False,
    denoise: bool = True,
    effects: Any = None,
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
            ``MLP()``, ``Tree()`` or another built-in class or its name; a Linen module; or a function
            that builds an NNX module from ``rngs``.
        constraints: Limits such as ``Budget(0.3)``, ``Spend(1.5, prices=...)`` and ``TakeupParity(0.05)``.
        method: How to keep the limits on new people: "calibrated", "certified", "two-stage",
            "two-stage-75", "one-stage", "naive" or "pareto".
        confidence: The chance with which the limits should hold on new people.
        reference: For "pareto", the policy to improve on: anything that ``evaluate`` takes, or by default
            "unconstrained", the best policy that ignores the gaps.
        allowance: For "pareto", the value that may be lost against the reference, in the outcome's units.
            By default a tenth of the reference's gain.
        takeup_gap_penalty: The outcome to give up, per person, for narrowing the take-up gap by one.
        population: The people who will really be served, as a table or a file with the features and any
            other covariates. The limits are then held on them, and the figures describe them.
        by_cluster: Give all the rows of a cluster the same offer, from the means of their features.
        denoise: Train the policy on the effect model's predictions. If False, on each row's doubly robust
            score, as the paper does. Limits and reported figures rest on those scores either way.
        effects: Who gains, in place of the effect model's view: an unfitted EconML estimator; a function of
            the covariates, arms and outcomes that returns a predictor of the gain; or each row's gain.
        nuisance: "auto", "glm", "boosted", a scikit-learn estimator, a ``Nuisance`` or ``Predictions``.
        folds: For cross-fitting the nuisances and for cross-validating the procedure.
        frontier: Whether to trace gain against the gap in take-up, and against any spend, as well.
        solver: Training settings.
        seed: Fixes the folds, the splits and the model's random numbers.

    Raises:
        DataError: The data or a setting cannot be used.
        InfeasibleError: No policy meets the limits, or "certified" cannot vouch for one that does.
    """
    check_choice("method", method, tuple(SPLITS))
    if method != "pareto" and (reference is not None or allowance is not None):
        raise DataError(f"reference and allowance belong to the pareto method, but method is {method!r}.")
    if effects is not None and not denoise:
        raise DataError(
            "effects are given, but with denoise=False no effects are used. Leave one of them out."
        )
    targets = _targets(confidence, allowance, takeup_gap_penalty)

    # The people and the limits.
    population = None if population is None else open_table(population)
    study = study_with(study, constraints, population, nuisance, reference)
    people = ContactList(study, population)
    limits = StudyLimits(
        study, _request(study, as_constraints(constraints, people.size), method, targets.penalty)
    )
    if method == "certified" and (passed_over := " ".join(limits.warnings())):
        raise InfeasibleError(f"No policy could be certified. {passed_over}")

    # The scores and the effect model.
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    # Raw scores are noisy, and a method that splits the rows has wider margins, so those spare fewer rows.
    needed = rows_needed(limits) if denoise is True and len(SPLITS[method]) == 1 else math.inf
    data = TrainingData(crossfit, limits, policy, SPLITS[method][0], by_cluster, effects, needed)
    targets, baseline = targets._replace(limits=limits.requested), _reference(crossfit, reference)
    asked = Procedure(data, method, targets, solver or Solver(), denoise, baseline)
    with compiling_ahead(asked):
        require_overlap(crossfit)
        scored = crossfit.scored()

    # The policy, trained on every row.
    for _ in track([None], "Learning the policy"):
        procedure, learned = train(asked)
        # The certificate would not survive being tried again at other limits.
        if people.given and learned.status == OK and method != "certified":
            procedure, learned = people.tune(procedure, learned)
    checks = LimitChecks(procedure, learned, scored)
    _require_success(procedure, checks)

    # Its figures on held-out rows, beside those of policies under other limits.
    other = OtherLimits(procedure, learned.effective)
    shorter = shorter_lists(other, scored.scores, learned)
    gaps = learned.effective if method == "pareto" else limits.layout.inequality_limits(limits.requested)
    traced = frontier and len(study.group_labels) > 1 and study.roles.treatment is not None
    wanted = AlternativeLimits(other, gaps, shares=(1.0, *SHARES) if traced else ())
    results, paths = solve_folds(procedure, wanted)
    alike = gains_alike(procedure)
    if not (data.is_tree or any(isinstance(one, Spend) for one in limits.constraints)):
        data.forget_splits()  # Nothing more is solved.
    validated, others = cross_validate(procedure, learned, results, alike, scored), wanted.held_out(paths)
    comparison = Comparison(procedure, scored, validated, others)
    spending = spending_curve(other, scored, gaps, comparison.without_parity) if frontier else NO_CURVE

    # What there is to say of it.
    chances, rule, on_the_list = validated.policy.probability, learned.solution.rule, []
    arms = arm_shares(study, chances) if study._several_arms else pd.DataFrame()
    delivered = data.deliver(rule, shorter)
    read = readable(data, scored, delivered, rule, validated, comparison)
    strength = confounding_strength(crossfit, chances, comparison.figures[LEARNED].gain)
    findings = [*said.findings(comparison, arms), *read.findings, *spending.findings]
    findings += [*([] if strength is None else [strength.sentence(study)]), validated.basis]
    if (lee := crossfit.lee_bounds(chances)) is not None:
        findings.insert(2, lee.sentence(study._outcome_label, "the policy"))
    if people.given:
        listed = people.probability(data, rule)
        findings.insert(2, totals(study, comparison.figures[LEARNED], float(listed.sum())))
        on_the_list = list(people.warnings(limits, listed))
    kept, kept_by_single = in_parallel(checks.held_out, (chances, validated.single.probability), study.rows)
    cautions = [
        *([] if effects is None or is_refitted(effects) else [say("effects-not-refitted")]),
        *(*limits.warnings(), *limits.about_prices(), *validated.moved, *on_the_list, *checks.warnings()),
        *checks.broken(kept, "the policy"),
        *checks.broken(kept_by_single, "the best single rule"),
        *(*said.about_comparisons(comparison), *said.about_procedure(asked, procedure, learned, validated)),
        *(*read.warnings, *study.warnings, *without_wild_outcomes(crossfit, chances), *crossfit.warnings),
    ]
    settings = {
        "method": procedure.method,
        "policy": class_name(data.policy_class().policy),
        **read.settings,
        "denoise": bool(procedure.denoise),
        **({} if effects is None else {"effects": "supplied"}),
        "confidence": targets.confidence,
        "limits": {constraint.title: constraint.limit for constraint in limits.constraints},
        "list_size": list_size(limits.constraints, people),
        **({"by_cluster": True} if by_cluster else {}),
        **next(
            (
                {"prices": one.prices, "paid_on": one.on}
                for one in limits.constraints
                if isinstance(one, Spend)
            ),
            {},
        ),
        **({"allowance": allowance} if method == "pareto" else {}),
        **({"takeup_gap_penalty": targets.penalty} if targets.penalty else {}),
    }
    fit = Fit.of(
        comparison.figures[LEARNED],
        **crossfit.described(settings, findings, cautions),
        overlap=crossfit.overlap(),
        lee_bounds=lee,
        arms=arms,
        spending=spending.points,
        spending_arms=spending.arms,
        sensitivity=strength,
        explanation=read.tables,
        group_comparisons=comparison.by_group(),
        policy=delivered,
        # A tree's shorter lists belong to its own splits.
        deterministic=data.deliver(learned.solution.single, None if data.is_tree else shorter),
        deterministic_performance=comparison.figures[SINGLE],
        beats_random=comparison.beats_random,
        comparisons=comparison.table(),
        limits=checks.table(kept),
        frontier=frontier_around(
            limits, scored, others.frontier, validated.policy, comparison.without_parity
        ),
        price_of_fairness=comparison.price_of_fairness,
        convergence=checks.convergence(),
    )
    emit(fit.warnings)
    return fit
