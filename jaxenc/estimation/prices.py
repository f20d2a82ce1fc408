"""What each arm costs in money, and when it is paid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxenc.files.table import Table
from jaxenc.study.arms import amounts, check_amounts, find_arm
from jaxenc.study.study import Study


def price_lines(
    table: Table, labels: Sequence[str], prices: Any, on: Any, eligible: Any = None
) -> np.ndarray:
    """Each row's price of each encouragement if it is paid on offer, and then if it is paid on take-up."""
    check_amounts(prices, "price")
    lines = amounts(table, labels, prices, "price", eligible)
    later = np.full(len(labels), on == "takeup")
    for name, when in on.items() if isinstance(on, Mapping) else ():
        later[find_arm(labels, name, "The choice of when to pay")] = when == "takeup"
    on_takeup = lines * (later[1] if len(labels) == 2 else later[1:, None])
    return np.stack([lines - on_takeup, on_takeup])


def study_prices(study: Study, prices: Any, on: Any) -> np.ndarray:
    """``price_lines`` for a study's rows."""
    lines = price_lines(study._table, study.arm_labels, prices, on, study.eligible)
    if lines[1].any():
        study._require_treatment("A price that is paid on take-up")
    return lines
