"""A replicate's middle stages: a split's nuisances and scores, and its effect model's predictions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.datasets.simulator import Simulator
from jaxenc.effect_model.denoising import Denoised, needs_nonlinear_policy
from jaxenc.effect_model.inputs import POOL_ABOVE, Inputs
from jaxenc.effect_model.model import fit_effects
from jaxenc.effect_model.readings import Observed
from jaxenc.estimation.glm import cross_fit_glm
from jaxenc.estimation.scores import Predictions, Scores, make_scores
from jaxenc.estimation.skew import Events, score_jumps
from jaxenc.sweeps.drawing import DrawnRows
from jaxenc.sweeps.encoding import levels_of


def score_rows(folds: int, rows: DrawnRows) -> tuple[Predictions, Scores, Events]:
    """A split's nuisances, cross-fitted unless it has the true ones, with its scores and their jumps."""
    seen, sample, predictions = rows[:3], rows.sample, rows.truth
    if predictions is None:
        predictions = cross_fit_glm(
            rows.covariates.T, *seen, sample.weights, rows.fold, folds=folds, cluster=sample.cluster
        )
    jumps = score_jumps(*seen, predictions.propensity, sample)
    return predictions, make_scores(*seen, predictions), Events(rows.encouraged, jumps)


class EffectSpec(NamedTuple):
    """What is static in an effect model."""

    levels: int  # every code is below this
    doses: bool
    hidden: int  # the last columns, which hold a group that the policy does not see
    chooses: bool  # whether to choose between the policy classes

    @classmethod
    def of(cls, simulator: Simulator, sees_group: bool, chooses: bool) -> "EffectSpec":
        pooled = [levels for levels in levels_of(simulator, True) if levels > POOL_ABOVE]
        hidden = 0 if sees_group else simulator.groups if simulator.groups > 2 else simulator.groups - 1
        return cls(2 + max(pooled, default=0), simulator.doses, hidden, chooses)


def denoise(
    spec: EffectSpec, inputs: Inputs, cuts: jax.Array, observed: Observed, quarter: jax.Array
) -> tuple[Denoised, jax.Array]:
    """The effect model's scores for a split, and whether they call for a non-linear policy."""
    model = fit_effects(inputs, cuts, spec.levels, observed, quarter, doses=spec.doses)
    nonlinear = jnp.array(False)
    if spec.chooses:
        seen = np.arange(len(inputs.columns)) < len(inputs.columns) - spec.hidden
        features = inputs.showing(seen, np.ones(len(inputs.codes), bool), spec.levels)
        gains = model.by_member(features).gain
        nonlinear = needs_nonlinear_policy(model, gains, features, spec.levels, quarter)
    return Denoised.of(model.by_member(inputs)), nonlinear
