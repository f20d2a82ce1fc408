"""Simulators by name, and their draws as tables."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.datasets import several_arms
from jaxenc.datasets.models import MODELS
from jaxenc.datasets.noisy import HELD_OUT, TUNING
from jaxenc.datasets.pretrial import PRETRIAL
from jaxenc.datasets.simulator import Simulator, checked_draw, data_key
from jaxenc.errors import DataError, suggest
from jaxenc.study.study import Study

NOISY = (*TUNING, *HELD_OUT, *several_arms.TUNING, *several_arms.HELD_OUT)
SIMULATORS: dict[str, Simulator] = {one.name: one for one in (*MODELS, *NOISY, PRETRIAL)}


def find_simulator(name: str, among: Mapping[str, Simulator] = SIMULATORS) -> Simulator:
    """The simulator called ``name``."""
    if not isinstance(name, str) or name not in among:
        raise DataError(f"There is no simulator {name!r}. {suggest(name, among)}")
    return among[name]


def simulate(simulator: str | Simulator, rows: int, *, seed: int = 0) -> pd.DataFrame:
    """A simulated study: the rows that a sweep draws for this simulator, size and seed.

    The columns are ``encouraged``, ``treated``, ``outcome``, ``group``, the covariates, and the truth:
    ``true_propensity``, ``true_takeup_0`` and ``_1``, ``true_outcome_0`` and ``_1`` (without and with
    encouragement) and ``true_efficacy``. A simulator that draws ``weights`` or a ``cluster`` adds those.
    Categories are text labels. With several arms, ``encouraged`` holds their labels, and the truth has a
    column for each, such as ``true_takeup_text``.
    """
    if not isinstance(simulator, Simulator):
        simulator = find_simulator(simulator)
    if not isinstance(rows, Integral) or rows < 1:
        raise DataError(f"rows is {rows!r}. Give a whole number above 0.")
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**32:
        raise DataError(f"seed is {seed!r}. Give a whole number from 0 to {2**32 - 1}.")
    draw = checked_draw(simulator, data_key(int(seed)), int(rows))
    arms, several = simulator.arms, len(simulator.arms) > 2
    chances = [f"true_propensity_{label}" for label in arms[1:]] if several else ["true_propensity"]
    whole = {"encouraged": draw.encouraged, "treated": draw.treated, "group": draw.group}
    real = {
        "outcome": draw.outcome,
        **dict(zip(simulator.covariates, draw.covariates.T, strict=True)),
        **dict(zip(chances, np.atleast_2d(draw.truth.propensity), strict=True)),
        **{f"true_takeup_{label}": draw.truth.takeup[arm] for arm, label in enumerate(arms)},
        **{f"true_outcome_{label}": draw.truth.outcome[arm] for arm, label in enumerate(arms)},
        **({} if draw.efficacy is None else {"true_efficacy": draw.efficacy}),
    }
    table = pd.DataFrame(
        {name: values.astype(np.int64) for name, values in whole.items()}
        | {name: values.astype(np.float64) for name, values in real.items()}
    )
    if several:
        table["encouraged"] = np.array(arms)[table["encouraged"]]
    for name, levels in simulator.categories.items():
        # Padded with zeros, the labels sort as their codes do.
        labels = np.array([f"{name} {code:0{len(str(levels))}d}" for code in range(levels)])
        table[name] = labels[table[name].to_numpy(int)]
    if draw.weights is not None:
        table["weights"] = draw.weights.astype(np.float64)
    if draw.cluster is not None:
        table["cluster"] = draw.cluster.astype(np.int64)
    return table


def simulated_study(simulator: Simulator, table: pd.DataFrame, *, sees_group: bool = False) -> Study:
    """The study of a table from ``simulate``, with every column in its role."""
    grouped = simulator.groups > 1
    sampling: dict[str, Any] = {
        role: role for role in ("weights", "cluster") if role in table and role not in simulator.covariates
    }
    if len(simulator.arms) > 2:
        sampling |= {"control": simulator.arms[0], "doses": simulator.arms[1:] if simulator.doses else ()}
    return Study(
        table,
        encouragement="encouraged",
        treatment="treated",
        outcome="outcome",
        group="group" if grouped else None,
        covariates=simulator.covariates,
        features=(*simulator.covariates, *(["group"] if grouped and sees_group else [])),
        categorical=["group"] if simulator.groups > 2 else [],
        **sampling,
    )
