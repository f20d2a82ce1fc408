"""Simulators as noisy as real studies: at 9,000 rows the average effect is 4 to 10 standard errors.

The effect model and the policies' settings were chosen on ``TUNING``. ``HELD_OUT`` played no part in that,
so figures are reported on it; to keep that true, tune on neither its designs nor their results. In most
designs the keen would have done better or worse anyway, so comparing treated with untreated people misleads.
"""

import jax
import jax.numpy as jnp
from jax.nn import sigmoid

from jaxenc.datasets.ingredients import (
    binary,
    clustered,
    clusters_of,
    heavy_tailed,
    level_effects,
    records,
    zero_inflated,
)
from jaxenc.datasets.mechanism import PotentialResponse, Sampling, two_groups


def _wide(x: jax.Array, group: float) -> PotentialResponse:
    responsiveness = 0.7 * sigmoid(0.2 + 0.8 * x[0] - 0.5 * x[14] - 0.5 * group)
    efficacy = 0.4 + 0.25 * x[31] - 0.2 * x[50]
    return PotentialResponse(0.5, 0.15, responsiveness, 0.5 * x[2] + 0.3 * x[31], efficacy, selection=0.4)


def _districts(x: jax.Array, group: float) -> PotentialResponse:
    reach, worth, level = (level_effects(x[-1], 300, seed) for seed in (1, 2, 3))
    responsiveness = 0.75 * sigmoid(0.1 + 0.5 * x[0] + 0.8 * reach - 0.4 * group)
    efficacy = 0.45 + 0.15 * x[1] + 0.2 * worth
    return PotentialResponse(0.5, 0.1, responsiveness, 0.4 * x[2] + 0.3 * level, efficacy, selection=0.3)


def _rare(x: jax.Array, group: float) -> PotentialResponse:
    risk = 0.2 * sigmoid(-2.7 + 0.7 * x[1] + 0.5 * x[3])
    responsiveness = 0.8 * sigmoid(0.5 + 0.7 * x[0] - 0.5 * group)
    return PotentialResponse(0.5, 0.05, responsiveness, risk, 0.012 + 1.6 * risk, selection=0.5 * risk)


def _earnings(x: jax.Array, group: float) -> PotentialResponse:
    earnings = 150 * jnp.exp(0.3 * x[1] + 0.2 * x[2] - 0.25 * x[3] - 0.1 * group)
    responsiveness = 0.6 * sigmoid(0.4 + 0.4 * x[0] - 0.3 * x[8] - 0.3 * group)
    efficacy = 110 * sigmoid(0.6 + 0.9 * x[4] - 0.6 * x[7])
    return PotentialResponse(0.6, 0.35, responsiveness, earnings, efficacy, selection=0.3 * earnings)


def _jumps(x: jax.Array, group: float) -> PotentialResponse:
    responsiveness = 0.25 + 0.3 * (x[0] > -0.3) - 0.08 * group
    efficacy = 0.1 + 0.7 * (jnp.abs(x[1]) > 1) + 0.7 * (x[4] > 0.2) * (x[7] < 0) - 0.3 * (x[5] > 2)
    baseline = 0.5 * x[2] + 0.5 * (x[1] > 0)
    return PotentialResponse(0.5, 0.1, responsiveness, baseline, efficacy, selection=-0.3)


def _takeup_only(x: jax.Array, group: float) -> PotentialResponse:
    index = -0.3 + 0.7 * x[0] + 0.5 * x[2] - 0.6 * x[3] + 0.4 * x[10] - 0.4 * group
    takeup = 0.25 * sigmoid(x[1])
    baseline = 0.5 * x[1]
    return PotentialResponse(sigmoid(0.3 * x[1]), takeup, 0.7 * sigmoid(index), baseline, 0.5, selection=0.5)


def _contrary(x: jax.Array, group: float) -> PotentialResponse:
    responsiveness = 0.7 * sigmoid(0.2 + 0.7 * x[0] + 0.5 * x[2] - 0.4 * group)
    efficacy = 0.35 - 0.3 * x[0] - 0.2 * x[2]
    baseline = 0.5 * x[1]
    return PotentialResponse(0.5, 0.15, responsiveness, baseline, efficacy, 0.08 - 0.05 * x[2], selection=0.3)


def _no_product(x: jax.Array, group: float) -> PotentialResponse:
    responsiveness = 0.7 * sigmoid(0.2 + 0.8 * x[0] - 0.5 * group)
    direct = 0.13 + 0.2 * jnp.tanh(1.5 * x[2] * x[6]) + 0.15 * jnp.sin(1.5 * x[4])
    baseline = 0.5 * x[1] + 0.3 * x[2] ** 2
    return PotentialResponse(0.5, 0.15, responsiveness, baseline, 0.05, direct, selection=0.4)


def _households(x: jax.Array, group: float) -> PotentialResponse:
    responsiveness = 0.6 * sigmoid(0.2 + 0.7 * x[0] - 0.4 * x[3] - 0.5 * group)
    efficacy = 0.7 + 0.35 * x[1] + 0.25 * x[4]
    return PotentialResponse(0.5, 0.12, responsiveness, 0.4 * x[2] - 0.3 * x[1], efficacy, selection=0.4)


def _diffuse(x: jax.Array, group: float) -> PotentialResponse:
    first, second = (
        (level_effects(jnp.arange(len(x)), len(x), seed)[:, None] * jnp.tanh(x)).mean(axis=0)
        for seed in (4, 5)
    )
    responsiveness = 0.7 * sigmoid(0.1 + 0.5 * x[0] + 4 * first - 0.4 * group)
    return PotentialResponse(0.5, 0.1, responsiveness, 4 * second + 0.3 * x[1], 0.6 + 2.5 * second - first)


def _misleading(x: jax.Array, group: float) -> PotentialResponse:
    responsiveness = 0.6 * sigmoid(0.4 + 0.6 * x[0] - 0.4 * group)
    selection = 0.5 - 0.6 * jnp.tanh(x[1]) + 0.5 * jnp.tanh(x[6])
    return PotentialResponse(0.5, 0.25, responsiveness, 0.5 * x[2], 0.5 + 0.3 * x[1], selection=selection)


def _flat(x: jax.Array, group: float) -> PotentialResponse:
    return PotentialResponse(0.5, 0.3 * sigmoid(x[0]), 0.35, 0.5 * x[1] + 0.3 * x[2], 0.4, selection=0.4)


def _clinics(x: jax.Array, group: float) -> PotentialResponse:
    reach, use = (level_effects(x[-1], 200, seed) for seed in (6, 7))
    visits = 2 * jnp.exp(0.25 * x[1] + 0.3 * x[3] + 0.15 * use)
    responsiveness = 0.65 * sigmoid(0.6 * x[0] + 0.7 * reach - 0.4 * group)
    efficacy = 1.7 * sigmoid(0.5 + 0.8 * x[2] + 0.7 * use)
    return PotentialResponse(0.5, 0.12, responsiveness, visits, efficacy, selection=0.25 * visits)


def _screening(x: jax.Array, group: float) -> PotentialResponse:
    risk = 0.1 * sigmoid(-1.5 + 0.6 * x[8] + 0.6 * x[9] - 0.3 * x[20])
    responsiveness = 0.75 * sigmoid(0.4 + 0.6 * x[0] - 0.4 * x[13] - 0.4 * group)
    efficacy = 0.11 * sigmoid(-0.2 + 0.9 * x[26] + 0.4 * x[8])
    return PotentialResponse(0.5, 0.08, responsiveness, risk, efficacy, selection=-0.4 * risk)


def _savings(x: jax.Array, group: float) -> PotentialResponse:
    income = jnp.log(x[5])
    responsiveness = 0.85 * sigmoid(0.9 + 0.5 * x[0] + 0.5 * income - 0.4 * group)
    efficacy = 0.1 + 0.09 * x[5] + 0.1 * x[1] - 0.1 * x[3]
    baseline = 0.3 * x[5] + 0.2 * x[1]
    propensity = sigmoid(-0.4 + 0.6 * income)
    return PotentialResponse(propensity, 0.0, responsiveness, baseline, efficacy, selection=0.3)


def _eligibility(x: jax.Array, group: float) -> PotentialResponse:
    responsiveness = 0.3 + 0.2 * (x[0] > 0) + 0.15 * (x[12] > 0.7) - 0.08 * group
    efficacy = 0.9 * (x[18] > -0.4) * (x[18] < 0.8) + 0.6 * x[21] * (x[29] < 1) - 0.15
    baseline = 0.4 * x[18] + 0.4 * jnp.abs(x[7])
    return PotentialResponse(0.5, 0.2, responsiveness, baseline, efficacy, selection=0.35)


def _reminder(x: jax.Array, group: float) -> PotentialResponse:
    responsiveness = 0.5 * sigmoid(0.3 + 0.9 * x[0] + 0.4 * x[7] - 0.5 * group)
    direct = 0.36 * jnp.exp(-0.5 * (x[1] - 0.3) ** 2) + 0.1 * x[4] * (2 * x[9] - 0.6) - 0.1
    baseline = 0.6 * jnp.tanh(x[2]) + 0.2 * x[1]
    return PotentialResponse(0.4, 0.2, responsiveness, baseline, 0.0, direct, selection=0.5)


def _villages(x: jax.Array, group: float) -> PotentialResponse:
    responsiveness = 0.75 * sigmoid(0.3 + 0.6 * x[0] + 0.5 * x[6] - 0.4 * group)
    efficacy = 0.6 + 0.3 * jnp.tanh(x[2]) - 0.25 * x[7] + 0.3 * x[3]
    return PotentialResponse(0.5, 0.1, responsiveness, 0.3 * x[6] + 0.4 * x[1], efficacy, selection=-0.3)


def _saturated(x: jax.Array, group: float) -> PotentialResponse:
    keen = 0.7 * x[0] + 0.5 * x[8] + 0.4 * x[15]
    selection = 0.3 + 0.2 * jnp.tanh(x[2])
    efficacy = 1.6 * sigmoid(-0.3 - 1.8 * keen) - 0.15
    responsiveness = 0.2 + 0.4 * sigmoid(keen - 0.5 * group)
    return PotentialResponse(0.5, 0.15, responsiveness, 0.4 * keen, efficacy, 0.02, selection)


def _access(x: jax.Array, group: float) -> PotentialResponse:
    index = 0.6 + 0.6 * x[0] - 0.4 * x[1] ** 2 + 0.7 * x[3] * x[4] - 0.3 * x[11] - 0.4 * group
    return PotentialResponse(0.3, 0.1, 0.8 * sigmoid(index), 0.4 * x[2] + 0.2 * x[4], 0.5, selection=0.4)


def _uniform(x: jax.Array, group: float) -> PotentialResponse:
    spending = 40 * jnp.exp(0.3 * x[1] + 0.2 * x[9])
    return PotentialResponse(0.5, 0.1 + 0.1 * x[3], 0.45, spending, 20.0, selection=0.2 * spending)


_HOMES, _VILLAGES = clusters_of(1, 1, 2, 3, 1, 4), clusters_of(8, 30, 14, 20)

TUNING = (
    two_groups("wide", 100, records(100), _wide),
    two_groups("districts", 9, records(9, levels=300), _districts, categories={"x9": 300}),
    two_groups("rare", 12, records(12), _rare, binary),
    two_groups("earnings", 25, records(25), _earnings, zero_inflated(0.2, 0.7)),
    two_groups("jumps", 12, records(12), _jumps),
    two_groups("takeup-only", 20, records(20), _takeup_only),
    two_groups("contrary", 12, records(12), _contrary),
    two_groups("no-product", 12, records(12), _no_product),
    two_groups(
        "households",
        12,
        records(12, clusters=_HOMES, shared=(0, 1, 2)),
        _households,
        clustered(_HOMES, 0.4),
        Sampling(_HOMES, encourages_clusters=True, weights=lambda x: jnp.exp(0.4 * x[1] + 0.3 * x[8])),
    ),
    two_groups("diffuse", 40, records(40), _diffuse, heavy_tailed),
    two_groups("misleading", 12, records(12), _misleading),
    two_groups("flat", 12, records(12), _flat),
)

HELD_OUT = (
    two_groups("clinics", 11, records(11, 200), _clinics, zero_inflated(0.35, 0.6), categories={"x11": 200}),
    two_groups("screening", 30, records(30), _screening, binary),
    two_groups("savings", 8, records(8), _savings, heavy_tailed),
    two_groups("eligibility", 60, records(60), _eligibility),
    two_groups("reminder", 18, records(18), _reminder),
    two_groups(
        "villages",
        14,
        records(14, clusters=_VILLAGES, shared=(6, 7, 8)),
        _villages,
        clustered(_VILLAGES, 0.08),
        Sampling(_VILLAGES, encourages_clusters=True, weights=lambda x: 1 + 2 * x[3] + jnp.abs(x[8])),
    ),
    two_groups("saturated", 18, records(18), _saturated),
    two_groups("access", 18, records(18), _access),
    two_groups("uniform", 18, records(18), _uniform, zero_inflated(0.3, 0.7)),
)
