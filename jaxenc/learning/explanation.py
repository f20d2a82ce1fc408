"""Who a policy encourages, and what its decisions rest on. None of this is evidence of a cause."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.estimation.arms import any_arm, lifts, with_control
from jaxenc.estimation.averages import Scored
from jaxenc.estimation.influence import Subpopulation
from jaxenc.estimation.pseudo_outcomes import PseudoOutcome
from jaxenc.learning.training import TrainingData
from jaxenc.policies.linear_weights import linear_weights
from jaxenc.policies.lists import chances
from jaxenc.policies.mixture import MixturePolicy, apply_rule
from jaxenc.policies.networks import Linear
from jaxenc.policies.policy import Policy
from jaxenc.policies.tree import TreePolicy
from jaxenc.solver.solution import AnyRule
from jaxenc.study.bins import subsample
from jaxenc.study.encoding import Category, Encoder
from jaxenc.study.study import Study

MOST_LEVELS = 12
"""A profile shows at most this many levels of a category: the commonest."""


def _traits(
    study: Study, encoder: Encoder, rows: np.ndarray
) -> Iterator[tuple[str, str | None, str, np.ndarray]]:
    """Each column's name, any level, whether it is a "mean", "date" or "share", and its values in
    ``rows``."""
    table = study._table.take(rows)
    for one in encoder.encodings:
        if isinstance(one, Category):
            codes = one.codes(table)[0]
            counts, names = np.bincount(codes), [*one.levels, "blank"]
            for code in np.sort(
                np.argsort(-counts, kind="stable")[: min(MOST_LEVELS, np.count_nonzero(counts))]
            ):
                yield one.column, names[code], "share", (codes == code) * 1.0
            continue
        values = one.read(table)[0].clip(one.low, one.high)
        measure = {"binary": "share", "date": "date"}.get(one.kind, "mean")
        yield one.column, "yes" if one.kind == "binary" else None, measure, values
        if one.blanks:
            yield one.column, "blank", "share", np.isnan(values) * 1.0


def profile(study: Study, probability: np.ndarray) -> pd.DataFrame:
    """Each feature among those encouraged and among the rest, and with several arms among those who get each.

    ``difference`` is between the first two, in standard deviations.
    """
    rows, lines = subsample(np.arange(study.rows)), []
    chance = any_arm(probability[..., rows]).clip(0, 1)
    who = {"encouraged": chance, "not_encouraged": 1 - chance}
    if study._several_arms:
        who |= {
            f"arm: {label}": line[rows] for label, line in zip(study.arm_labels[1:], probability, strict=True)
        }
    for column, level, measure, values in _traits(study, study.feature_encoder, rows):
        weights = study.weights[rows] * ~np.isnan(values)
        values, means = np.nan_to_num(values), {}
        for name, member in {"everyone": 1.0, **who}.items():
            total = (weights * member).sum()
            means[name] = (weights * member) @ values / total if total > 1e-4 * weights.sum() else np.nan
        spread = np.sqrt(weights @ (values - means["everyone"]) ** 2 / max(weights.sum(), 1e-300))
        difference = (means["encouraged"] - means["not_encouraged"]) / spread if spread > 0 else 0.0
        line = {"feature": column, "level": level, "measure": measure}
        lines.append(line | means | {"spread": spread, "difference": difference})
    return pd.DataFrame(lines)


def policy_tables(policy: Policy, study: Study, probability: np.ndarray) -> dict[str, pd.DataFrame]:
    """The profile of a policy with these chances on the study's rows, and any weights or rules that it
    has."""
    tables = {"profile": profile(study, probability)}
    if isinstance(policy, MixturePolicy) and isinstance(policy.rule.policy, Linear):
        tables["weights"] = linear_weights(policy)
    return tables | (
        {"rules": policy.rules(), "tree": policy._nodes()} if isinstance(policy, TreePolicy) else {}
    )


def described_on(policy: Policy, held_out: Study) -> dict[str, pd.DataFrame]:
    """Those tables on rows that the policy has not seen, and the decisions that each shuffled feature
    changes."""
    table, lines = held_out._table, []
    probability, order = chances(policy, table)[0], np.random.default_rng(0).permutation(held_out.rows)
    for name in [name for name in held_out.feature_encoder.columns if name in policy.columns]:
        changed = np.abs(chances(policy, table.shuffled(name, order))[0] - probability)
        lines.append((name, np.average(changed, weights=held_out.weights)))
    found = pd.DataFrame(lines, columns=["feature", "decisions_changed"])
    found = found.sort_values("decisions_changed", ascending=False, kind="stable", ignore_index=True)
    return policy_tables(policy, held_out, probability) | {"importance": found}


def importance(
    data: TrainingData, scored: Scored, rules: Sequence[AnyRule], read: Collection[str]
) -> pd.DataFrame:
    """What happens on held-out rows when one of the features ``read`` is shuffled among them.

    ``rules`` are those trained without each fold. ``decisions_changed`` is the share of people whose offer
    changes, and ``gain_lost`` what that costs, with more always worse.
    """
    study, rows, lines = data.study, subsample(np.arange(data.study.rows)), []
    names = [name for name in study.feature_encoder.columns if name in read]
    change = np.zeros((len(names), *study._assigned.shape[:-1], len(rows)))
    for fold, rule in enumerate(rules):
        encoded, own = data.policy_class(fold), data.crossfit.fold[rows] == fold
        features = encoded.features[rows[own]]
        allowed = None if data.allowed is None else np.tile(data.allowed[..., rows[own]], len(names) + 1)
        shuffled, order = (
            np.stack([features] * (len(names) + 1)),
            np.random.default_rng(fold).permutation(own.sum()),
        )
        for place, name in enumerate(names, 1):
            shuffled[place][:, encoded.places[name]] = features[order, encoded.places[name]]
        found = apply_rule(rule, shuffled.reshape(len(shuffled) * own.sum(), -1), allowed)
        found = np.moveaxis(found.reshape(*found.shape[:-1], len(shuffled), -1), -2, 0)
        change[..., own] = found[:1] - found[1:]
    people = Subpopulation(study, rows)
    gain, jumps = (study.sign * lifts(one.value)[..., rows] for one in (scored.scores, scored.jumps))
    for name, moved in zip(names, change, strict=True):
        scores: Any = np.zeros((2, study.rows))
        scores[:, rows] = any_arm(moved * gain), any_arm(moved * jumps)
        changed = np.abs(with_control(moved, -any_arm(moved))).sum(axis=0) / 2
        line = {"feature": name, "decisions_changed": np.average(changed, weights=study.weights[rows])}
        lines.append(line | people.mean(PseudoOutcome(scores[0], scores[1:])).estimate.columns("gain_lost"))
    table = pd.DataFrame(
        lines, columns=["feature", "decisions_changed", "gain_lost", "gain_lost_low", "gain_lost_high"]
    )
    return table.sort_values("decisions_changed", ascending=False, kind="stable", ignore_index=True)
