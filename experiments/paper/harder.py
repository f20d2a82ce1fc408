"""Simulated designs that strain the methods' margins, as a plugin for ``jaxenc sweep``.

jaxenc sweep configs/sweep-harder.toml --plugin experiments/paper/harder.py --out out/sweep-harder
"""

import jax
import jax.numpy as jnp
from jax.nn import sigmoid

import jaxenc as je
from jaxenc.datasets.mechanism import PotentialResponse, shifted_normals, two_groups


def mostly_noise(x, group):
    """Four covariates matter, however many there are."""
    responsiveness = 0.8 * sigmoid(0.8 + 0.9 * x[0] - 0.6 * group)
    return PotentialResponse(0.5, 0.1, responsiveness, 1 + 0.5 * x[3], 0.7 + 0.5 * x[0] + x[1] - 0.5 * x[2])


def plain(x, group):
    responsiveness = 0.75 * sigmoid(0.9 + 0.9 * x[0] - 0.5 * group)
    return PotentialResponse(
        sigmoid(0.3 * x[1]), 0.15, responsiveness, 1 + 0.6 * x[1], 0.9 + 0.4 * x[0] + x[1]
    )


def seldom_encouraged(x, group):
    """The chance of encouragement runs from 4% to 34%."""
    return plain(x, group)._replace(propensity=0.04 + 0.3 * sigmoid(-1 + x[1] + 0.5 * x[0]))


def four_groups(key, rows):
    keys = jax.random.split(key, 5)
    x = jax.random.normal(keys[0], (5, rows))
    logits = jnp.stack(
        [0.6 + 0.9 * x[0], 0.2 + 0.3 * x[0] + 0.5 * x[4], -0.3 - 0.3 * x[0], -0.6 - 0.9 * x[0]]
    )
    takeup = jnp.stack([jnp.full(rows, 0.15), 0.15 + 0.75 * sigmoid(0.7 + 0.9 * x[0])])
    efficacy = 0.8 + 0.5 * x[0] + x[1]
    encouraged = jax.random.bernoulli(keys[1], 0.5, (rows,))
    treated = jax.random.bernoulli(keys[2], jnp.where(encouraged, takeup[1], takeup[0]))
    return je.Draw(
        covariates=x.T,
        group=jax.random.categorical(keys[3], logits, axis=0),
        encouraged=encouraged,
        treated=treated,
        outcome=treated * efficacy + x[2] + jax.random.normal(keys[4], (rows,)),
        truth=je.Predictions(jnp.full(rows, 0.5), takeup, takeup * efficacy[None] + x[2][None]),
        group_probability=jax.nn.softmax(logits, axis=0),
    )


def wide(columns):
    people = shifted_normals(0.35, (-1.5,) + (0.0,) * (columns - 1))
    return two_groups(f"{columns}-covariates", columns, people, mostly_noise)


SIMULATORS = [
    wide(40),
    wide(100),
    two_groups("5%-minority", 5, shifted_normals(0.05, (-1.8, 0, 0, 0, -0.8)), plain),
    two_groups("seldom-encouraged", 5, shifted_normals(0.3, (-1.6, 0, 0, 0, -0.5)), seldom_encouraged),
    je.Simulator("four-groups", ("x1", "x2", "x3", "x4", "x5"), 4, four_groups),
]
