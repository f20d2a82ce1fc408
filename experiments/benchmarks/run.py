"""Benchmark jaxenc beside its peers, on simulated data. Run it on an idle machine, with the bench extra.

Every side runs in its own process, on the same scores and limits, and may use every core. Times are warm,
with compilation apart. True figures come from fresh rows whose gains and lifts are known.
"""

import argparse
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from statistics import fmean

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
WORKER = Path(__file__).with_name("worker.py")
SOLVE, PRODUCTS = "with_jaxenc:solve", "with_jaxenc:products"
# The width of je.MLP(). It is not imported, because a child process inherits its parent's peak memory.
HIDDEN = 32


def contests(shrink):
    """For each name, its problems and their sides. Ratios of time are to the first side's."""

    def sizes(simulator, fits, rows, columns=10, **more):
        fits, rows = (max(fits // shrink, 2 * CORES), rows) if fits > 8 else (fits, rows // shrink)
        return {"simulator": simulator, "fits": fits, "rows": rows, "columns": columns, **more}

    # A slow peer is timed on the first fits only, and every side's value is compared on those.
    some, linear, mlp = max(32 // shrink, 2 * CORES), {"policy": "linear"}, {"policy": "mlp"}
    cooper = {"hidden": HIDDEN, "fits": some}
    return {
        "many-linear": [
            (
                sizes("linear", 256, 2_000),
                [
                    ("jaxenc", SOLVE, {**linear, "cores": CORES}),
                    ("jaxenc, plain vmap", SOLVE, {**linear, "batch": 256}),
                    ("fairlearn, one process", "with_fairlearn:solve", {"fits": some}),
                    ("fairlearn, all cores", "with_fairlearn:solve", {"fits": some, "cores": CORES}),
                    ("bare products", PRODUCTS, {**linear, "cores": CORES}),
                ],
            )
        ],
        "one-linear": [
            (
                sizes("linear", 1, 100_000),
                [
                    ("jaxenc", SOLVE, linear),
                    ("fairlearn", "with_fairlearn:solve", {}),
                    ("bare products", PRODUCTS, linear),
                ],
            )
        ],
        "many-mlp": [
            (
                sizes("nonlinear", 64, 2_000),
                [
                    ("jaxenc", SOLVE, {**mlp, "cores": CORES}),
                    ("Cooper, one process", "with_cooper:solve", cooper),
                    ("Cooper, all cores", "with_cooper:solve", {**cooper, "cores": CORES}),
                    (
                        "Cooper, all cores, stacked",
                        "with_cooper:solve",
                        {**cooper, "cores": CORES, "together": 8},
                    ),
                    ("bare products", PRODUCTS, {**mlp, "cores": CORES}),
                ],
            )
        ],
        "forest": [
            (
                sizes(simulator, 2, 20_000, limited=False),
                [("jaxenc MLP", SOLVE, {**mlp, "cores": min(CORES, 2)}), ("EconML", "with_econml:solve", {})],
            )
            for simulator in ("linear", "nonlinear")
        ],
        "exact": [
            (
                sizes("linear", 1, 200_000),
                [
                    ("jaxenc", "with_jaxenc:exact", {}),
                    ("HiGHS, dual simplex", "with_highs:solve", {"method": "highs-ds"}),
                    ("HiGHS, interior point", "with_highs:solve", {"method": "highs-ipm"}),
                ],
            )
        ],
        "trees": [
            (
                sizes("nonlinear", 1, rows, limited=limited, levels=16),
                [
                    (
                        f"jaxenc, depth {depth}{', under limits' * limited}",
                        "with_jaxenc:tree",
                        {"depth": depth},
                    ),
                    *[("pystreed", "with_pystreed:solve", {"depth": depth})]
                    * (not limited and rows < 1_000_000),
                ],
            )
            for limited in (False, True)
            for depth, rows in ((2, 100_000), (3, 10_000), (2, 1_000_000))
        ],
        "large": [
            (sizes("linear", 1, rows, 20), [("jaxenc", SOLVE, linear)]) for rows in (1_000_000, 10_000_000)
        ],
    }


def work(folder, target, options):
    command = [sys.executable, WORKER, folder, target, json.dumps(options)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def figures(label, side, reference, compared):
    """One row of a contest's table."""
    each = side["seconds"] / side["fits"]
    true, training = side["true"][:compared], side["training"][:compared]
    return {
        "side": label,
        "fits": side["fits"],
        "ms per fit": 1000 * each,
        "time ratio": each / (reference["seconds"] / reference["fits"]),
        "CPU ms per fit": 1000 * side["cpu_seconds"] / side["fits"],
        "compile s": side["compile_seconds"],
        "peak MB": round(side["peak_mb"]),
        "true value": fmean(value for value, _ in true) if true else math.nan,
        "true violation": fmean(violation for _, violation in true) if true else math.nan,
        "training value": fmean(value for value, _ in training) if training else math.nan,
        "worst training violation": max((violation for _, violation in side["training"]), default=math.nan),
    }


def run_contest(problems, sides):
    with tempfile.TemporaryDirectory() as folder:
        work(folder, "problems:write", problems)
        results = {label: work(folder, target, options) for label, target, options in sides}
    compared = min(side["fits"] for side in results.values())
    rows = [figures(label, side, results[sides[0][0]], compared) for label, side in results.items()]
    title = "{simulator} simulator, {rows:,} × {columns}".format(**problems)
    return f"{title}; values are means over {compared} of {problems['fits']} fits", rows


def show(name, title, rows):
    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return "" if math.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"

    lines = [
        list(rows[0]),
        ["---"] * len(rows[0]),
        *([cell(value) for value in row.values()] for row in rows),
    ]
    print(f"\n## {name}: {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def main():
    names = ["many-linear", "one-linear", "many-mlp", "forest", "exact", "trees", "large", "commands"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--oregon", type=Path, help="the Oregon study's CSV file, to time whole jobs on")
    parser.add_argument("--shrink", type=int, default=1, help="divide the work by this, for a quick trial")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(names)}")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    print(f"{CORES} cores, {platform.machine()}, Python {platform.python_version()}, JAX {version('jax')}")
    tables, planned = {}, contests(arguments.shrink)
    for name in arguments.names or names:
        runs = (run_contest(*contest) for contest in planned.get(name, ()))
        if name == "commands":
            oregon = ["--oregon", arguments.oregon] if arguments.oregon else []
            rows = [str(size // arguments.shrink) for size in (100_000, 1_000_000)]
            subprocess.run(
                [sys.executable, WORKER.parents[1] / "scaling.py", "--rows", *rows, *oregon], check=True
            )
        for title, rows in runs:
            tables[f"{name}: {title}"] = rows
            show(name, title, rows)
    if arguments.json:
        arguments.json.write_text(json.dumps(tables, indent=1))


if __name__ == "__main__":
    main()
