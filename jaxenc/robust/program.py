"""The overlap-robust program: the best worst-case value within worst-case limits."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from jaxenc.data.study import Study
from jaxenc.errors import DataError, InfeasibleError
from jaxenc.estimation.folds import seed_keys
from jaxenc.estimation.result import emit
from jaxenc.policies.catalogue import bind
from jaxenc.policies.mixture import MixturePolicy
from jaxenc.policies.policy import Policy
from jaxenc.policies.tree import TreePolicy
from jaxenc.robust.bounds import CALIBRATED, describe, fixed_choice
from jaxenc.robust.effects import find_outlook, find_shifts
from jaxenc.robust.evidence import Evidence, gather, require_study
from jaxenc.robust.figures import mean_of, measure, status_quo
from jaxenc.robust.forms import Effects, arm_totals
from jaxenc.robust.limits import Limit, infeasible, make_limits, penalised_gaps
from jaxenc.robust.lipschitz import distinct
from jaxenc.robust.result import RobustFit
from jaxenc.robust.scorecard import card_policy
from jaxenc.robust.uncertainty import Uncertainty, checked_number
from jaxenc.solver.exact import attainable_range, exact_rule
from jaxenc.solver.problem import Problem
from jaxenc.solver.settings import Solver
from jaxenc.solver.solve import solve

POOLED_ROWS = 25


class Program(NamedTuple):
    """The fields of a ``Problem``, less the features. ``base`` is each worst case with nobody encouraged."""

    gain: np.ndarray
    lifts: np.ndarray
    limits: np.ndarray
    leeway: np.ndarray
    base: np.ndarray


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
    require_study(study)
    holdout = checked_number("holdout", holdout, 0.05, 0.95, "Give a share from 0.05 to 0.95.")
    make_limits(study, constraints)
    training, held_out, held = _split(study, holdout, seed)
    options: dict[str, Any] = {"confidence": confidence, "nuisance": nuisance, "folds": folds, "seed": seed}
    taught = gather(training, uncertainty, **options)
    learned = _train(taught, uncertainty, policy, constraints, takeup_gap_penalty, solver)
    without_overlap = int((~taught.overlap).sum())

    evidence = gather(held_out, uncertainty, **options)
    shifts, limits = find_shifts(evidence, uncertainty), make_limits(held_out, constraints)
    outlook, choice = find_outlook(evidence, shifts, uncertainty.gamma), fixed_choice(held_out, learned)
    findings = [f"These figures are from {held_out.rows:,} rows that played no part in training the policy."]
    change = measure(evidence, outlook, mean_of(held_out, "value", level=False), choice)
    if safe and min(study.sign * change.low, study.sign * change.high) <= 0:
        for name, figure, limit, side in limits:
            if side * ((now := status_quo(held_out, outlook, figure)) - limit) > 0:
                raise InfeasibleError(
                    "The learned policy is not assured to improve on the status quo, which itself breaks "
                    f"the {name} ({now:.3g} against {limit:g}). Loosen the limit, or leave out safe."
                )
        learned = card_policy(study, (), np.array([0.0, 1.0]))
        choice = fixed_choice(held_out, learned)
        findings.insert(
            0,
            f"The learned policy changes the value by {change}, which is not assured to be an improvement, "
            f"so the policy returned repeats the recommendation in {study.roles.encouragement!r}.",
        )
    object.__setattr__(learned, "trained_on", study.fingerprint)
    fields = describe(
        evidence,
        uncertainty,
        shifts,
        outlook,
        choice,
        sensitivity=sensitivity,
        limits=limits,
        notes=study.warnings,
    )
    name = policy if isinstance(policy, str) else type(policy).__name__
    chosen = {
        "policy": name,
        "safe": bool(safe),
        "holdout": holdout,
        "takeup_gap_penalty": takeup_gap_penalty,
    }
    if fields["efficacy"] is not None:
        fields["efficacy"].index = held
    fields |= {
        "rows": study.rows,
        "rows_dropped": study.rows_dropped,
        "rows_without_overlap": without_overlap + fields["rows_without_overlap"],
        "findings": (*fields["findings"], *findings),
        "settings": chosen
        | {"held_out_rows": held_out.rows}
        | fields["settings"]
        | {"study": study.settings()},
    }
    result = RobustFit(policy=learned, **fields)
    emit(result.warnings)
    return result


def _split(study: Study, holdout: float, seed: int) -> tuple[Study, Study, np.ndarray]:
    """Two studies of whole clusters, alike in groups and arms, and the positions of the second's rows."""
    seed = int(checked_number("seed", seed, 0, 2**32 - 1, "Give a whole number of 0 or more."))
    unit = np.arange(study.rows) if study.cluster is None else study.cluster
    stratum = (2 * study.group + study.encouraged)[np.unique(unit, return_index=True)[1]]
    place = np.argsort(np.lexsort((np.random.default_rng(seed).random(len(stratum)), stratum)))[unit]
    held = np.floor((place + 1) * holdout) > np.floor(place * holdout)
    try:
        return study.take(np.flatnonzero(~held)), study.take(np.flatnonzero(held)), np.flatnonzero(held)
    except DataError as error:
        raise DataError(
            f"The study is too small to set {holdout:.0%} of it aside; je.scorecard needs no split. In one "
            f"part: {error}"
        ) from error


def make_program(
    study: Study, effects: Effects, limits: list[Limit], gaps: list[Limit], penalty: float
) -> Program:
    """The worst cases as gains and lifts. A penalty is a limit of zero that gives way at its price."""
    scale = study.weights.sum() / study.weights
    value = arm_totals(mean_of(study, "value"), effects, study.weights, -study.sign)
    every = [*limits, *gaps]
    arms = np.reshape(
        [limit.side * arm_totals(limit.figure, effects, study.weights, limit.side) for limit in every],
        (len(every), 2, study.rows),
    )
    base = arms[:, 0].sum(axis=1)
    return Program(
        study.sign * scale * (value[1] - value[0]),
        scale * (arms[:, 1] - arms[:, 0]),
        np.array([limit.side * limit.limit for limit in every]) - base,
        np.array([0.0] * len(limits) + [1 / penalty for _ in gaps]),
        base,
    )


def _train(
    evidence: Evidence,
    uncertainty: Uncertainty,
    policy: Any,
    constraints: Any,
    penalty: float,
    solver: Solver | None,
) -> Policy:
    study = evidence.study
    limits, gaps = make_limits(study, constraints), penalised_gaps(study, penalty)
    outlook = find_outlook(evidence, find_shifts(evidence, uncertainty), uncertainty.gamma)
    program = make_program(study, outlook.identified, limits, gaps, penalty)
    learned: Policy
    if isinstance(policy, str) and policy == "exact":
        learned, feasible = _exact(evidence, program)
    else:
        policy, encoder = bind(policy, study)
        features = encoder.transform(study.table).matrix
        problem = Problem(features, *program[:3], study.weights, leeway=program.leeway)
        solution = solve(problem, policy, seed_keys(evidence.crossfit.seed)[1], solver)
        learned, feasible = MixturePolicy(encoder, solution.rule), bool(solution.feasible)
    if not feasible:
        spans = (
            attainable_range(base, lift, study.weights)
            for base, lift in zip(program.base, program.lifts, strict=True)
        )
        reachable = [
            tuple(sorted(limit.side * np.array(span))) for limit, span in zip(limits, spans, strict=False)
        ]
        raise infeasible("policy of this kind", limits, reachable)
    return learned


def _exact(evidence: Evidence, program: Program) -> tuple[TreePolicy, bool]:
    """The LP with one variable for each distinct row of features. A tree carries the answer to new rows.

    Where the scores hold noise, or depend on a column that the rule may not see, a rule of continuous
    features could single out rows for what it cannot know of new people. Rows are then pooled in leaves.
    """
    study = evidence.study
    features = study.feature_matrix if study.feature_matrix.shape[1] else np.zeros((study.rows, 1))
    sees_all = set(study.covariate_encoder.columns) <= set(study.feature_encoder.columns)
    repeated = len(distinct(features)[0]) * 5 <= study.rows
    pooled = not repeated and (evidence.overlap.any() or not sees_all)
    scores = np.vstack([program.gain, program.lifts])
    spread = scores.std(axis=1, keepdims=True)
    model = DecisionTreeRegressor(min_samples_leaf=POOLED_ROWS if pooled else 1, random_state=0)
    model.fit(features, (scores / np.where(spread > 0, spread, 1.0)).T, sample_weight=study.weights)
    leaves, leaf = np.unique(model.apply(features), return_inverse=True)
    mass = np.bincount(leaf, study.weights)
    means = np.stack([np.bincount(leaf, study.weights * line) / mass for line in scores])
    rule = exact_rule(means[0], means[1:], program.limits, mass, leeway=program.leeway)
    tree = model.tree_
    chance = np.zeros(tree.node_count)
    chance[leaves] = rule.probability
    nodes = {
        "children": np.column_stack([tree.children_left, tree.children_right]),
        "feature": np.array(tree.feature),
        "threshold": np.array(tree.threshold),
        "chance": chance,
    }
    return TreePolicy(study.feature_encoder, nodes), rule.feasible
