"""The overlap-robust program: the best worst-case value within worst-case limits."""

from typing import Any

import jax
import numpy as np
from sklearn.tree import DecisionTreeRegressor

from jaxenc.errors import InfeasibleError, checked_number, emit
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.folds import seed_keys
from jaxenc.estimation.moments import Sample, estimate, inflation
from jaxenc.estimation.result import described
from jaxenc.estimation.splitting import hold_out
from jaxenc.learning.explanation import described_on
from jaxenc.learning.limits import StudyLimits
from jaxenc.learning.training import EncodedClass
from jaxenc.policies.partition import PartitionPolicy
from jaxenc.policies.policy import Policy
from jaxenc.robust import propensity
from jaxenc.robust.bounds import CALIBRATED, describe, fixed_choice, usable_study
from jaxenc.robust.effects import WorstCases, worst_cases
from jaxenc.robust.figures import mean_of, measure
from jaxenc.robust.limits import (
    about_small_groups,
    bounded_constraints,
    check_limits,
    infeasible,
    steering,
    worst_case_moments,
)
from jaxenc.robust.lipschitz import distinct
from jaxenc.robust.models import FittedModels, fit_models
from jaxenc.robust.result import RobustFit
from jaxenc.robust.scorecard import card_policy
from jaxenc.robust.uncertainty import Uncertainty
from jaxenc.solver.exact import attainable_range, exact_rule
from jaxenc.solver.problem import Problem
from jaxenc.solver.settings import Solver
from jaxenc.solver.solve import solve
from jaxenc.study.offers import Offers
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

POOLED_ROWS = 25


def learn_robust(
    study: Study,
    *,
    policy: Any = "exact",
    constraints: Any = (),
    takeup_gap_penalty: float = 0.0,
    uncertainty: Uncertainty = CALIBRATED,
    safe: bool = False,
    holdout: float = 0.5,
    sensitivity: bool = True,
    confidence: float = 0.95,
    nuisance: Any = "auto",
    folds: int = 5,
    solver: Solver | None = None,
    seed: int = 0,
) -> RobustFit:
    """Learn the policy with the best worst-case value, and bound it on rows that it was not trained on.

    Args:
        policy: "exact" for the best of all rules of the features, or any policy class that ``learn`` takes.
        safe: Keep the status quo unless the held-out rows show an improvement in the worst case.
        holdout: The share of the rows, or clusters, that is set aside for the bounds.

    The other arguments are those of ``scorecard``.
    """
    study = usable_study(study, uncertainty, nuisance)
    holdout = checked_number("holdout", holdout, 0.05, 0.95, "Give a share from 0.05 to 0.95.")
    constraints = bounded_constraints(study, constraints, takeup_gap_penalty)
    whole = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    training, held_out, held = hold_out(study, holdout, seed)
    # All the rows can contradict a propensity that either part would let pass.
    doubts = whole._assignment.warnings if propensity.is_stated(whole) else ()
    options: dict[str, Any] = {"confidence": confidence, "folds": folds, "seed": seed, "doubts": doubts}
    first = fit_models(training, uncertainty, nuisance=propensity.nuisance_for(whole, ~held), **options)
    limits = steering(training, constraints)
    learned = _train(
        worst_cases(first.for_training(), uncertainty), policy, limits, takeup_gap_penalty, solver
    )

    options["doubts"] = tuple(text for text in first.doubts if text != say("propensity-replaced"))
    models = fit_models(held_out, uncertainty, nuisance=propensity.nuisance_for(whole, held), **options)
    cases, choice = worst_cases(models, uncertainty), fixed_choice(held_out, learned)
    findings = [say("figures-held-out", held_out=held_out)]
    change = measure(cases, mean_of(held_out, "value", level=False), choice)
    if safe and min(study.sign * change.low, study.sign * change.high) <= 0:
        signs = {one.name: one.sign for one in limits.layout.inequalities}
        for name, _, limit, now, *_ in check_limits(cases, constraints, choice):
            if signs.get(name, 0) * (now - limit) > 0:
                raise InfeasibleError(
                    "The learned policy is not assured to improve on the status quo, which itself breaks "
                    f"the {name} ({now:.3g} against {limit:g}). Loosen the limit, or leave out safe."
                )
        learned = card_policy(study, (), np.array([0.0, 1.0]))
        choice = fixed_choice(held_out, learned)
        findings.insert(0, say("status-quo-kept", change=change, study=study))
    fields = describe(cases, choice, sensitivity, about_small_groups(limits), constraints, held_out=True)
    if fields["efficacy"] is not None:
        fields["efficacy"].index = np.flatnonzero(held)
    settings: dict[str, Any] = {
        "policy": policy if isinstance(policy, str) else type(policy).__name__,
        "safe": bool(safe),
    }
    settings |= {"holdout": holdout, "takeup_gap_penalty": takeup_gap_penalty, "held_out_rows": held_out.rows}
    sentences = [*fields["findings"], *findings], fields["warnings"], fields["assumptions"]
    fields |= described(study, settings | fields["settings"], *sentences)
    fields["rows_without_overlap"] += int((~first.overlap).sum())
    fields["frames"] |= described_on(learned._trained_on(study), held_out)
    result = RobustFit(policy=learned, **fields)
    emit(result.warnings)
    return result


def worst_case_problem(limits: StudyLimits, cases: WorstCases, penalty: float) -> tuple[Problem, np.ndarray]:
    """The solver's problem, without features, and each inequality's worst case if nobody is encouraged."""
    study, layout, sample = limits.study, limits.layout, Sample(limits.study.weights)
    withheld, given = worst_case_moments(limits, cases.identified)
    base = estimate(withheld, sample, np.ones(study.rows))
    lifts = given.contrast @ (inflation(given, sample) * (given.lift - withheld.lift))
    value, room = cases.identified.changes["value"], layout.inequality_limits(limits.requested) - base
    gain = np.diff(value.low if study.sign > 0 else -value.high, axis=0)[0]
    return Problem(None, gain, lifts, room, study.weights, None, layout.elasticity(penalty)), base


def _train(
    cases: WorstCases, policy: Any, limits: StudyLimits, price: float, solver: Solver | None
) -> Policy:
    """The policy of a class with the best worst case. ``price`` is that of a penalised gap."""
    models, study, (problem, base) = cases.models, limits.study, worst_case_problem(limits, cases, price)
    learned: Policy
    if isinstance(policy, str) and policy == "exact":
        learned, feasible = _exact(models, problem)
    else:
        encoded, key = EncodedClass.of(policy, study, study._offers), seed_keys(models.crossfit.seed)[1]
        solution = jax.device_get(
            solve(problem._replace(features=encoded.features), encoded.policy, key, solver)
        )
        learned = encoded.deliver(solution.rule, study, problem.gain, _offers=Offers())
        feasible = bool(solution.feasible)
    if not feasible:
        spans = [attainable_range(*pair, study.weights) for pair in zip(base, problem.lifts, strict=True)]
        raise infeasible("policy of this kind", limits, np.array(spans))
    return learned


def _exact(models: FittedModels, problem: Problem) -> tuple[PartitionPolicy, bool]:
    """The LP with one variable for each distinct row of features. A tree carries the answer to new rows.

    Where the scores hold noise, or depend on a column that the rule may not see, a rule of continuous
    features could single out rows for what it cannot know of new people. Rows are then pooled in leaves.
    """
    study = models.study
    features = study.feature_matrix if study.feature_matrix.shape[1] else np.zeros((study.rows, 1))
    sees_all = set(study.covariate_encoder.columns) <= set(study.feature_encoder.columns)
    repeated = len(distinct(features)[0]) * 5 <= study.rows
    pooled = not repeated and (models.overlap.any() or not sees_all)
    scores = np.vstack([problem.gain, problem.lifts])
    spread = scores.std(axis=1, keepdims=True)
    model = DecisionTreeRegressor(min_samples_leaf=POOLED_ROWS if pooled else 1, random_state=0)
    model.fit(features, (scores / np.where(spread > 0, spread, 1.0)).T, sample_weight=study.weights)
    leaves, leaf = np.unique(model.apply(features), return_inverse=True)
    mass = np.bincount(leaf, study.weights)
    means = np.stack([np.bincount(leaf, study.weights * line) / mass for line in scores])
    rule = exact_rule(means[0], means[1:], problem.limits, mass, elasticity=problem.elasticity)
    tree = model.tree_
    chance = np.zeros(tree.node_count)
    chance[leaves] = rule.probability
    nodes = {
        "children": np.column_stack([tree.children_left, tree.children_right]),
        "feature": np.array(tree.feature),
        "threshold": np.array(tree.threshold),
        "chance": chance,
    }
    return PartitionPolicy(study.feature_encoder, nodes), rule.feasible
