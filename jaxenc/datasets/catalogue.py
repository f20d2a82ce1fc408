"""Simulators by name, and their draws as tables."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data.study import Study
from jaxenc.datasets.models import MODELS
from jaxenc.datasets.noisy import HELD_OUT, TUNING
from jaxenc.datasets.pretrial import PRETRIAL
from jaxenc.datasets.simulator import Simulator, checked_draw, data_key
from jaxenc.errors import DataError, suggest

SIMULATORS: dict[str, Simulator] = {one.name: one for one in (*MODELS, *TUNING, *HELD_OUT, PRETRIAL)}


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
    Categories are text labels.
    """
    if not isinstance(simulator, Simulator):
        simulator = find_simulator(simulator)
    if not isinstance(rows, Integral) or rows < 1:
        raise DataError(f"rows is {rows!r}. Give a whole number above 0.")
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**32:
        raise DataError(f"seed is {seed!r}. Give a whole number from 0 to {2**32 - 1}.")
    draw = checked_draw(simulator, data_key(int(seed)), int(rows))
    whole = {"encouraged": draw.encouraged, "treated": draw.treated, "group": draw.group}
    real = {
        "outcome": draw.outcome,
        **dict(zip(simulator.covariates, draw.covariates.T, strict=True)),
        "true_propensity": draw.truth.propensity,
        **{f"true_takeup_{arm}": draw.truth.takeup[arm] for arm in (0, 1)},
        **{f"true_outcome_{arm}": draw.truth.outcome[arm] for arm in (0, 1)},
        **({} if draw.efficacy is None else {"true_efficacy": draw.efficacy}),
    }
    table = pd.DataFrame(
        {name: values.astype(np.int64) for name, values in whole.items()}
        | {name: values.astype(np.float64) for name, values in real.items()}
    )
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
