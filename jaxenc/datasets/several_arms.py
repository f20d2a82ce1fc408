"""Noisy simulators with four arms and prices, in which different people need different arms.

Group 1 responds less to the cheap arms, so spending for gain alone widens the gap in take-up. At 9,000 rows
the arms' average effects are 2 to 8 standard errors. As in ``noisy``, tune nothing on ``HELD_OUT``.
"""

import jax
import jax.numpy as jnp
from jax.nn import sigmoid

from jaxenc.datasets.ingredients import binary, heavy_tailed, records, zero_inflated
from jaxenc.datasets.mechanism import PotentialResponse, two_groups

_EVEN = (0.25, 0.25, 0.25)


def _channels(x: jax.Array, group: float) -> PotentialResponse:
    text = 0.45 * sigmoid(-0.4 - 1.4 * x[1] + 0.5 * x[0] - 0.8 * group)
    letter = 0.55 * sigmoid(-0.2 + 1.2 * x[1] + 0.5 * x[0] - 0.8 * group)
    visit = 0.7 * sigmoid(0.6 - 0.5 * x[0] + 0.4 * x[6])
    efficacy = 0.6 + 0.25 * x[4]
    return PotentialResponse(_EVEN, 0.15, (text, letter, visit), 0.5 * x[2], efficacy, selection=0.3)


def _vouchers(x: jax.Array, group: float) -> PotentialResponse:
    need = 1.6 - 0.5 * x[0] + 0.7 * x[7] + 0.5 * group
    takeup = 0.2 * sigmoid(x[0] + x[2])
    moved = tuple(0.7 * sigmoid(1.8 * (size - need)) for size in (1.0, 1.7, 2.6))
    efficacy = 0.35 + 0.5 * sigmoid(1.5 * x[4] - x[3])
    return PotentialResponse((0.3, 0.25, 0.15), takeup, moved, 0.4 * x[1], efficacy, selection=-0.3)


def _messages(x: jax.Array, group: float) -> PotentialResponse:
    reach = 1 - 0.6 * group
    moved = (
        reach * (0.08 + 0.3 * x[3]),
        reach * (0.1 + 0.3 * (x[8] > 0.3)),
        0.3 + 0.15 * (x[0] < 0),
    )
    efficacy = 0.3 + 0.6 * (jnp.abs(x[4]) > 0.7)
    return PotentialResponse(_EVEN, 0.2, moved, 0.5 * x[2] + 0.3 * x[3], efficacy, selection=0.3)


def _outreach(x: jax.Array, group: float) -> PotentialResponse:
    email = 0.5 * sigmoid(-0.6 + 1.3 * x[7] + 0.6 * x[0] - 0.7 * group)
    call = 0.6 * sigmoid(-0.3 - 0.9 * x[7] + 1.0 * x[9] - 0.5 * group)
    visit = 0.35 + 0.25 * (x[0] < -0.2) + 0.1 * x[3]
    baseline = 100 * jnp.exp(0.25 * x[1] + 0.15 * x[2])
    efficacy = 120 * sigmoid(0.2 + 0.9 * x[10])
    return PotentialResponse(_EVEN, 0.1, (email, call, visit), baseline, efficacy, selection=0.2 * baseline)


def _invitations(x: jax.Array, group: float) -> PotentialResponse:
    post = 0.5 * sigmoid(-0.5 + 1.1 * x[2] + 0.4 * x[0] - 0.9 * group)
    app = 0.55 * sigmoid(-0.8 - 1.1 * x[2] + 1.5 * x[3] - 0.6 * group)
    nurse = 0.7 * sigmoid(0.7 - 0.6 * x[0] - 0.4 * x[12])
    baseline = 0.15 + 0.2 * sigmoid(x[1])
    efficacy = 0.45 * sigmoid(0.3 + 0.8 * x[6] + 0.4 * x[13])
    propensity = (0.2 + 0.1 * x[3], 0.25, 0.2)
    return PotentialResponse(propensity, 0.2, (post, app, nurse), baseline, efficacy, selection=0.1)


TUNING = (
    two_groups(
        "channels", 12, records(12), _channels, arms=("none", "text", "letter", "visit"), prices=(0.5, 1, 5)
    ),
    two_groups(
        "vouchers",
        10,
        records(10),
        _vouchers,
        heavy_tailed,
        arms=("0", "5", "10", "20"),
        doses=True,
        prices=(5, 10, 20),
        paid_on="takeup",
    ),
    two_groups(
        "messages", 16, records(16), _messages, arms=("none", "text", "letter", "call"), prices=(1, 1.5, 4)
    ),
)

HELD_OUT = (
    two_groups(
        "outreach",
        14,
        records(14),
        _outreach,
        zero_inflated(0.25, 0.6),
        arms=("none", "email", "call", "visit"),
        prices=(0.6, 1.5, 6),
    ),
    two_groups(
        "invitations",
        20,
        records(20),
        _invitations,
        binary,
        arms=("none", "post", "app", "nurse"),
        prices=(1, 0.7, 5),
    ),
)
