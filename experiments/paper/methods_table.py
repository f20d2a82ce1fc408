"""Print, as Markdown, how often each method breaks a limit in truth and what it gives up.

python experiments/paper/methods_table.py out/sweep-methods [out/sweep-certified-mlp ...]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from jaxenc.sweeps.store import RESULTS
from jaxenc.sweeps.summary import summarise_sweep

BASELINE = "two-stage"


def regret_ratio(own: pd.Series, baseline: pd.Series) -> str:
    """A ratio of mean regrets on the draws where both gave a policy, with its delta-method error."""
    pairs = pd.concat([own, baseline], axis=1).dropna().to_numpy()
    if len(pairs) < 2:
        return "–"
    ratio = pairs[:, 0].mean() / pairs[:, 1].mean()
    error = (pairs[:, 0] - ratio * pairs[:, 1]).std(ddof=1) / np.sqrt(len(pairs)) / abs(pairs[:, 1].mean())
    return f"{ratio:.2f} ({error:.2f})"


def tables(results: pd.DataFrame) -> str:
    """One table for each simulator, policy class and set of limits."""
    settings = ["simulator", "policy", "confidence", *results.filter(regex="_limit$")]
    lines = []
    for values, runs in results.groupby(settings, sort=False):
        summary = summarise_sweep(runs)
        regrets = runs.pivot(index="seed", columns=["rows", "method"], values="regret")
        compared = BASELINE in set(runs.method)
        setting = ", ".join(
            f"{name.replace('_', ' ')} {value}" for name, value in zip(settings, values, strict=True)
        )
        header = ["Rows", "Method", "Breaks a limit, %", "Declined, %", "Infeasible or failed, %", "Regret"]
        header += [f"Regret ÷ {BASELINE}'s"] * compared
        lines += [
            f"\n{setting.capitalize()}; {summary.replicates.iloc[0]} replicates a cell. "
            f"The best rule gains {summary.best_gain.iloc[0]:.3f}.\n",
            f"| {' | '.join(header)} |",
            "|---" * len(header) + "|",
        ]
        for cell in summary.itertuples():
            row = [
                f"{cell.rows:,}",
                f"`{cell.method}`",
                f"{100 * cell.broke:.1f} ({100 * cell.broke_se:.1f})",
                f"{100 * cell.declined:.1f} ({100 * cell.declined_se:.1f})",
                f"{100 * (cell.infeasible + cell.failed):.1f}",
                "–" if np.isnan(cell.regret) else f"{cell.regret:.4f} ({cell.regret_se:.4f})",
            ]
            if compared:
                row.append(regret_ratio(regrets[cell.rows, cell.method], regrets[cell.rows, BASELINE]))
            lines.append(f"| {' | '.join(row)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="the folders of finished sweeps")
    folders = parser.parse_args().folders
    print(
        "Simulated data. Monte Carlo standard errors are in brackets. Regret is over runs that gave a policy."
    )
    for folder in folders:
        print(tables(pd.read_parquet(folder / RESULTS)))
