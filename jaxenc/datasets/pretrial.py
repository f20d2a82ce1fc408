"""A simulated pretrial study, shaped like the paper's Cook County one. It holds no real person's data.

A fixed table of two bucketed risk scores recommends supervised release for about 18% of defendants, so nobody
is seen under the other recommendation. Judges follow it more or less, and also weigh age, charge and gender.
The outcome is appearing in court: the paper's 100·Y + 20·T is 100·(1 − outcome + 0.2·treated).
"""

import jax
import jax.numpy as jnp

from jaxenc.datasets.simulator import Draw, Simulator
from jaxenc.estimation.scores import Predictions


def _draw(key: jax.Array, rows: int) -> Draw:
    normal_key, uniform_key = jax.random.split(key)
    risk, fta_noise, nca_noise, years = jax.random.normal(normal_key, (4, rows))
    race, gender, charge, judge, court = jax.random.uniform(uniform_key, (5, rows))
    nonwhite, male, felony = 1.0 * (race < 0.7), 1.0 * (gender < 0.8), 1.0 * (charge < 0.5)
    risk = 0.6 * risk + 0.25 * (nonwhite - 0.7) + 0.15 * (male - 0.8)
    age = 20.0 + 10.0 * jnp.digitize(years, jnp.array([-0.6, 0.2, 0.9]))
    # The scores run from 1 to 6 and are published in pairs, named here by the lower of each.
    fta = 1.0 + 2.0 * jnp.digitize(risk + 0.8 * fta_noise, jnp.array([0.0, 1.15]))
    nca = 1.0 + 2.0 * jnp.digitize(risk + 0.8 * nca_noise - 0.01 * (age - 33), jnp.array([-0.2, 1.27]))
    encouraged = 1.0 * ((nca == 5) | ((fta == 5) & (nca == 3)))

    leaning = -1.3 + 0.12 * (fta - 3) + 0.15 * (nca - 3) + 0.25 * felony - 0.01 * (age - 33) + 0.15 * male
    takeup = jax.nn.sigmoid(jnp.stack([leaning, leaning + 1.5 + 0.2 * nonwhite]))
    absence = -1.1 + 0.4 * (fta - 3) + 0.05 * (nca - 3) - 0.01 * (age - 33)
    # Supervision helps most where the risk of absence is highest, and hardly depends on the other score.
    help_given = 0.8 + 0.3 * (fta - 3) - 0.01 * (age - 33)
    appears = jax.nn.sigmoid(jnp.stack([-absence, help_given - absence]))

    treated = 1.0 * (judge < jnp.where(encouraged == 1, takeup[1], takeup[0]))
    outcome = 1.0 * (court < jnp.where(treated == 1, appears[1], appears[0]))
    efficacy = appears[1] - appears[0]
    return Draw(
        covariates=jnp.stack([fta, nca, age, felony, male], axis=1),
        group=nonwhite.astype(int),
        encouraged=encouraged,
        treated=treated,
        outcome=outcome,
        truth=Predictions(encouraged, takeup, appears[0][None, :] + takeup * efficacy[None, :]),
        efficacy=efficacy,
    )


PRETRIAL = Simulator("pretrial", ("fta", "nca", "age", "felony", "male"), 2, _draw)
