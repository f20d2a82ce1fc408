"""A sweep's results, cell by cell, with Monte Carlo standard errors."""

import numpy as np
import pandas as pd

from jaxenc.errors import DataError


def summarise_sweep(results: pd.DataFrame) -> pd.DataFrame:
    """One row for each cell of a table from ``sweep``. Each mean has its standard error in ``<name>_se``.

    ``broke``, ``declined``, ``infeasible``, ``failed`` and ``vouched`` are shares of all replicates.
    ``regret`` averages those that gave a policy, so it flatters a method that declines the hard draws.
    ``regret_all`` counts a replicate with no policy as encouraging nobody. ``skill`` averages those that
    have one, and is blank for a sweep that was stored without it.
    """
    needed = ("cell", "seed", "status", "broke", "vouched", "regret", "best_gain")
    if not isinstance(results, pd.DataFrame) or not set(needed) <= set(results.columns):
        raise DataError(f"results must be a table from je.sweep, with the columns {', '.join(needed)}.")
    coordinates = list(results.columns[: list(results.columns).index("seed")])
    measures = pd.DataFrame(
        {
            "broke": results.broke,
            **{status: results.status == status for status in ("declined", "infeasible", "failed")},
            "vouched": results.vouched,
            "regret": results.regret,
            "regret_all": np.where(results.status == "ok", results.regret, results.best_gain),
            "skill": results.get("skill", np.nan),
        },
        dtype=float,
    )
    cells = measures.groupby([results[name] for name in coordinates])
    means, errors = cells.mean(), cells.sem()
    columns = {"replicates": cells.size(), "best_gain": results.groupby(coordinates).best_gain.first()}
    for name in measures:
        columns |= {name: means[name], f"{name}_se": errors[name]}
    return pd.DataFrame(columns).reset_index().drop(columns="cell")
