"""The paper's two-stage experiment on simulated data: five methods against sample size, in four panels.

python experiments/paper/run.py --out out/paper
"""

import argparse
import time
import tomllib
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.interpolate import CubicHermiteSpline
from scipy.stats import norm

import jaxenc as je
from jaxenc.cli.console import showing_progress
from jaxenc.datasets.catalogue import SIMULATORS
from jaxenc.estimation.folds import QUARTERS
from jaxenc.estimation.moments import Sample, standard_error
from jaxenc.estimation.scores import make_scores
from jaxenc.learning.methods.catalogue import SPLITS
from jaxenc.learning.named_limits import NAMED_LIMITS
from jaxenc.learning.program import moments_of
from jaxenc.report import style
from jaxenc.sweeps.truth import draw_population, fixed_draw, layout_of

HERE = Path(__file__).parent
PANELS = {
    "regret": "Regret",
    "takeup_gap": "Take-up gap (dotted: aimed at)",
    "coverage": "Runs within the limit",
    "lagrangian_regret": "Lagrangian regret",
}
MEASURES = [*PANELS, "effective_limit", "lenient_coverage", "no_policy"]


def judge(runs: pd.DataFrame, name: str, limit: float, people: int) -> pd.DataFrame:
    """The paper's measures of one simulator's replicates, all against ``limit``."""
    simulator = SIMULATORS[name]
    population = draw_population(simulator, people, sees_group=False)
    best = population.best({"takeup_gap": limit})

    # The best gain is smooth in the limit, and the multiplier is its slope.
    points = []
    for gap in np.arange(0, 0.41, 0.025):
        rule = population.best({"takeup_gap": gap})
        points += [(gap, rule.value, rule.multipliers[0])] * rule.feasible
    best_gain = CubicHermiteSpline(*np.transpose(points))
    effective = runs.takeup_gap_effective.clip(points[0][0], points[-1][0])
    penalty = best_gain(effective, nu=1).clip(0) * (runs.takeup_gap - effective).clip(0)

    # The appendix forgives z standard errors of the best rule's gap, on the rows of the last solve.
    draw = fixed_draw(simulator, people)
    scores = make_scores(draw.encouraged, draw.treated, draw.outcome, draw.truth)
    moments = moments_of(
        layout_of({"takeup_gap": NAMED_LIMITS["takeup_gap"]}, simulator.groups), scores, draw.group
    )
    spread = standard_error(moments, Sample(np.ones(people)), best.probability)[0] * np.sqrt(people)
    used = runs.rows * runs.method.map(lambda method: len(SPLITS[method][-1]) / QUARTERS)
    forgiven = norm.ppf(runs.confidence) * spread / np.sqrt(used)

    delivered = runs.status == "ok"
    return runs.assign(
        regret=best.value - runs.gain,
        effective_limit=runs.takeup_gap_effective.where(delivered),
        coverage=(runs.takeup_gap <= limit).astype(float).where(delivered),
        lenient_coverage=(runs.takeup_gap <= limit + forgiven).astype(float).where(delivered),
        lagrangian_regret=best_gain(effective) - (runs.gain - penalty),
        no_policy=(~delivered).astype(float),
    )


def with_bands(judged: pd.DataFrame) -> pd.DataFrame:
    """Each measure's mean in each cell, with a 95% Monte Carlo interval."""
    cells = judged.groupby(["simulator", "method", "rows"], sort=False)[MEASURES]
    mean, reach = cells.mean(), 1.96 * cells.sem()
    return pd.concat(
        [mean, (mean - reach).add_suffix("_low"), (mean + reach).add_suffix("_high")], axis=1
    ).reset_index()


def draw_panels(summary: pd.DataFrame, limit: float, path: Path) -> None:
    """One row of panels for each simulator."""
    simulators = summary.groupby("simulator", sort=False)
    with matplotlib.rc_context(style.SETTINGS):
        figure = Figure(figsize=(14, 0.8 + 2.9 * len(simulators)), layout="constrained")
        grid, lines = figure.subplots(len(simulators), len(PANELS), squeeze=False), {}
        for row, (name, cells) in zip(grid, simulators, strict=True):
            for index, (method, curve) in enumerate(cells.groupby("method", sort=False)):
                look = {"color": style.colour(index), "marker": "s^oDv"[index % 5]}
                for axes, measure in zip(row, PANELS, strict=True):
                    lines[method] = style.curve(axes, curve, "rows", measure, **look)
                if method not in ("naive", "pareto"):
                    row[1].plot(curve.rows, curve.effective_limit, ":", color=look["color"])
            row[1].axhline(limit, color=style.INK, linewidth=1)
            row[2].set_ylim(-0.02, 1.02)
            for axes, (measure, label) in zip(row, PANELS.items(), strict=True):
                axes.set_xscale("log")
                axes.set_xticks(
                    cells.rows.unique(), [f"{rows:,}" for rows in cells.rows.unique()], fontsize=8
                )
                axes.minorticks_off()
                style.label_axes(axes, "Rows", label, percent="y" * (measure == "coverage"))
            row[0].set_title(f"{name} (simulated)", loc="left", fontweight="bold")
        figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=len(lines))
        figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    parser.add_argument("--seeds", type=int, help="replicates in each cell, in place of the configs'")
    parser.add_argument("--simulators", nargs="+", help="in place of the configs'")
    parser.add_argument("--rows", nargs="+", type=int, help="in place of the configs'")
    parser.add_argument("--grid", action="store_true", help="use the appendix's grid over multipliers")
    arguments = parser.parse_args()
    changes = {key: value for key in ("seeds", "simulators", "rows") if (value := getattr(arguments, key))}
    changes |= {"solver": {"multipliers": "grid"}} if arguments.grid else {}
    configs = {
        name: tomllib.loads((HERE / f"{name}.toml").read_text()) | changes
        for name in ("constrained", "pareto")
    }

    started = time.perf_counter()
    with showing_progress():
        results = pd.concat(
            [je.sweep(config, arguments.out / name) for name, config in configs.items()], ignore_index=True
        )
    limit, people = configs["constrained"]["limits"]["takeup_gap"], configs["constrained"]["population"]
    judged = [judge(runs, name, limit, people) for name, runs in results.groupby("simulator", sort=False)]
    summary = with_bands(pd.concat(judged))
    summary.to_csv(arguments.out / "summary.csv", index=False)
    draw_panels(summary, limit, arguments.out / "two-stage.png")
    print(summary[["simulator", "method", "rows", *MEASURES]].round(3).to_string(index=False))
    print(
        f"\n{len(results):,} simulated replicates in {time.perf_counter() - started:.0f} s "
        f"({time.process_time():.0f} s of CPU). Wrote summary.csv and two-stage.png in {arguments.out}."
    )


if __name__ == "__main__":
    main()
