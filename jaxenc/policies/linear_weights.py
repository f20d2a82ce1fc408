"""A linear policy's weights, in the units of the user's own columns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxenc.policies.mixture import MixturePolicy
from jaxenc.solver.solution import LEARNED
from jaxenc.study.encoding import Category, Encoder


def _terms(
    encoder: Encoder, slopes: np.ndarray, intercept: float
) -> Iterator[tuple[str | None, str | None, float]]:
    """Each column, any level and its weight, and last the constant. A blank number counts as zero."""
    for one, place in zip(encoder.encodings, encoder.slices.values(), strict=True):
        own = slopes[place]
        if isinstance(one, Category):
            yield from ((one.column, *pair) for pair in zip([*one.levels, "blank"], own, strict=False))
            continue
        per_unit = own[0] * one.varies / one.scale
        intercept -= per_unit * one.centre
        yield one.column, None, per_unit
        yield one.column, "blank", per_unit * one.centre + own[1:].sum()
    yield None, None, intercept


def linear_weights(policy: MixturePolicy) -> pd.DataFrame:
    """The weights of each linear rule in the mixture: rule, share, arm, feature, level and weight.

    A rule gives the arm whose weights add up to the most for a person, if that is above zero. ``share`` is
    the chance that this rule decides. The row with no feature is the constant. Dates count in days from 1970.
    """
    rule, lines = policy.rule, []
    probes = np.vstack([np.zeros(rule.columns), np.eye(rule.columns)])
    logits = np.asarray(rule.logits(probes), float).reshape(len(rule.weights), -1, len(probes))
    members = np.flatnonzero((np.asarray(rule.kinds) == LEARNED) & (np.asarray(rule.weights) > 0))
    for number, member in enumerate(members, 1):
        for arm, line in zip(policy.arms[1:], logits[member], strict=True):
            terms = _terms(policy.encoder, line[1:] - line[0], line[0])
            lines += [(number, float(rule.weights[member]), arm, *term) for term in terms]
    return pd.DataFrame(lines, columns=["rule", "share", "arm", "feature", "level", "weight"])
