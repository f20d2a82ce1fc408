"""How a warm solve's time grows with the arms, and the exact rule's with the rows. All data are simulated.

python experiments/arms_speed.py

Run it on an idle machine. Each problem has 10 features, a spend and a two-sided gap. Each time is the best of
five.
"""

import timeit

import jax
import numpy as np
from scipy.special import expit

import jaxenc as je


def problem(rows, arms):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, 10))
    gain = 0.3 + rng.normal(size=(arms - 1, 10)) @ features.T / 3 + rng.normal(size=(arms - 1, rows))
    side = np.where(features[:, 0] + rng.normal(size=rows) > 0, 2, -2)
    gap = side * expit(rng.normal(size=(arms - 1, 10)) @ features.T / 2)
    lifts = np.stack([np.linspace(1, 3, arms - 1)[:, None] * np.ones(rows), gap, -gap])
    return je.Problem(features, gain, lifts, np.array([0.5, 0.02, 0.02]))


def seconds(function, *arguments):
    return min(timeit.repeat(lambda: jax.block_until_ready(function(*arguments)), number=1, repeat=6)[1:])


def compare(name, first, second):
    print(f"{name:48}{first:8.4f} s {second:8.4f} s {second / first:6.1f}x", flush=True)


if __name__ == "__main__":
    for policy in (je.Linear(), je.MLP()):
        for rows in (2000, 40_000, 400_000):
            problems = (jax.device_put(problem(rows, arms)) for arms in (2, 5))
            times = [seconds(je.solve, one, policy, jax.random.key(0)) for one in problems]
            compare(f"{type(policy).__name__}, {rows:,} rows: two arms, five", *times)
    _, gain, lifts, limits, *_ = problem(1_000_000, 5)
    times = [seconds(je.exact_rule, gain[..., :rows], lifts[..., :rows], limits) for rows in (10**5, 10**6)]
    compare("Exact rule, five arms: 100,000 rows, a million", *times)
