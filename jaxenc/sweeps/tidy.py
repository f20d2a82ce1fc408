"""A chunk's outcomes as rows of the results, set against the best rule."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxenc.learning.methods.common import OK, STATUSES
from jaxenc.policies.catalogue import AUTO_CLASSES
from jaxenc.sweeps.batches import Chunk, population
from jaxenc.sweeps.grid import Grid
from jaxenc.sweeps.replicate import ReplicateResult
from jaxenc.sweeps.truth import ALWAYS_MEASURED

ROUNDING = 1e-6
"""A limit that is exceeded by no more than this is not broken."""


class _Best(NamedTuple):
    gain: float
    prices: np.ndarray


class Tidier:
    """Turns outcomes into rows. It solves each cell's LP once, however many methods and sizes share it."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._best: dict[tuple, _Best] = {}
        self._curve = lru_cache(6)(lambda simulator: population(grid.population(simulator)).gain_curve())

    def _best_rule(self, simulator: str, limits: dict[str, float]) -> _Best:
        key = simulator, *limits.values()
        if key not in self._best:
            rule = population(self._grid.population(simulator)).best(limits)
            missing = 0.0 if rule.feasible else np.nan
            self._best[key] = _Best(rule.value + missing, rule.multipliers + missing)
        return self._best[key]

    def __call__(self, chunk: Chunk, outcome: ReplicateResult) -> pd.DataFrame:
        cell, spec = self._grid.cells[chunk.cell], chunk.spec
        layout = spec.layout
        limits, delivered = self._grid.cell_limits(cell), outcome.status == OK
        best = self._best_rule(cell["simulator"], limits)
        truth = population(chunk.population).quantities(np.where(delivered[:, None], outcome.totals, np.nan))
        details: dict[str, np.ndarray | float] = {}
        violations = []
        for owner, (name, limit) in enumerate(limits.items()):
            own = np.flatnonzero(layout.column("owner") == owner)
            sign = layout.inequalities[own[0]].sign
            violations.append(sign * (truth[self._grid.limits[name].column] - limit))
            # Of a gap's directions, the one that came nearest to the limit on the training rows.
            nearest = np.arange(len(delivered)), own[outcome.training[:, own].argmax(axis=1)]
            details[f"{name}_effective"] = sign * outcome.effective[nearest].astype(float)
            details[f"{name}_training"] = sign * outcome.training[nearest].astype(float)
            details[f"{name}_violation"] = violations[-1]
            details[f"{name}_price"] = best.prices[owner]
        violation = np.max(violations, axis=0) if violations else np.full(len(delivered), np.nan)
        return pd.DataFrame(
            {
                "cell": chunk.cell,
                **cell,
                "seed": chunk.seeds.astype(np.int64),
                "status": np.array(STATUSES)[outcome.status],
                "broke": violation > ROUNDING,
                "violation": violation,
                "regret": best.gain - truth["gain"],
                "best_gain": best.gain,
                **{
                    name: truth.get(name, np.nan)
                    for name in (
                        "gain",
                        *(one.column for one in (ALWAYS_MEASURED | self._grid.limits).values()),
                    )
                },
                "training_gain": outcome.training_gain.astype(float),
                "vouched": outcome.vouched & delivered,
                "relaxed": outcome.relaxed,
                **details,
                "skill": self._curve(cell["simulator"]).skill(truth["gain"], truth["encouraged"]),
                "policy_class": np.array(AUTO_CLASSES)[outcome.richer * 1]
                if spec.chooses
                else cell["policy"],
            }
        )
