"""Wall time and peak memory of whole jobs, from a file to the list and the report.

    python experiments/scaling.py [--rows N ...] [--oregon FILE] [--paper] [--against CHECKOUT] [-- FLAGS]

Each command is a new process, so its figures include starting, reading and compiling. Only the second fit of
Oregon has a compile cache. The other files are simulated. Runs on Linux and macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

STUDY = "--encouragement encouraged --treatment treated --outcome outcome --group group --covariates x*"
OREGON = (
    "--encouragement treatment --treatment medicaid --outcome doc_num_mod_12m --covariates *_list "
    "--group race_white_12m --weights weight_12m --cluster household_id --strata numhh_list,wave_survey12m "
    "--budget 0.3 --takeup-gap 0.05"
)
LIMITS = "--budget 0.3 --takeup-gap 0.15"
# In a process of its own, because a child's peak memory starts from its parent's.
WRITE = """
import sys, jaxenc
rows = int(sys.argv[2])
for start in range(0, rows, 10**6):
    table = jaxenc.simulate("linear", min(rows - start, 10**6), seed=start).filter(regex="^(?!true_)")
    table.index += start
    table.to_csv(sys.argv[1], index_label="id", float_format="%.6g", mode="a", header=not start)
"""
PAPER = "experiments/paper/run.py"
HERE = Path(__file__).resolve().parents[1]


def measure(arguments: list[str], folder: Path, checkout: Path, cached: bool) -> str:
    """The seconds and the peak gigabytes of one command, as two cells of a table."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    own = {
        "JAXENC_CACHE": "on" if cached else "off",
        "XDG_CACHE_HOME": str(folder),
        "PYTHONPATH": str(checkout),
    }
    start, quiet = time.perf_counter(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    command = [str(checkout / PAPER)] if arguments == [PAPER] else ["-m", "jaxenc", *arguments]
    process = subprocess.Popen([sys.executable, *command], cwd=folder, env=environment | own, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"jaxenc {' '.join(arguments)} exited with {process.returncode}.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return f"{time.perf_counter() - start:.1f} | {peak:.2f}"


def jobs(options: argparse.Namespace, folder: Path) -> Iterator[tuple[str, list[str], bool]]:
    """Each job's name, its arguments, and whether it has the cache."""
    for run in ("first", "second") if options.oregon else ():
        yield (
            f"`fit` on Oregon, {run} run",
            ["fit", str(options.oregon.resolve()), *OREGON.split(), "--out", "fit"],
            True,
        )
    for rows in [*options.rows, *options.assign_only]:
        subprocess.run(
            [sys.executable, "-c", WRITE, file := str(folder / f"{rows}.csv"), str(rows)], check=True
        )
        if rows in options.rows:
            yield (
                f"`fit`, {rows:,} rows",
                ["fit", file, *f"{STUDY} {LIMITS} --out fit".split(), *options.flags],
                False,
            )
        yield (
            f"`assign`, {rows:,} rows",
            ["assign", "fit/policy.jaxenc", file, "--id", "id", "--out", "list.csv"],
            False,
        )
    if options.paper:
        yield "The paper's experiment", [PAPER], False


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument(
        "--assign-only", type=int, nargs="+", default=[], help="sizes for the last fit's policy"
    )
    parser.add_argument("--oregon", type=Path, help="the Oregon study's CSV file")
    parser.add_argument("--paper", action="store_true", help="also time the paper's experiment")
    parser.add_argument("--against", type=Path, help="another checkout of jaxenc, to time beside this one")
    parser.add_argument("flags", nargs="*", help="further flags of jaxenc fit, after --")
    options = parser.parse_args()
    checkouts = {"this": HERE} | ({"other": options.against.resolve()} if options.against else {})
    print("| Job |", *(f"Seconds, {name} | Peak GB, {name} |" for name in checkouts))
    print("|---" * (1 + 2 * len(checkouts)) + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name in checkouts:
            Path(folder, name).mkdir()
        for job, arguments, cached in jobs(options, Path(folder)):
            cells = (
                measure(arguments, Path(folder, name), checkout, cached)
                for name, checkout in checkouts.items()
            )
            print("|", " | ".join([job, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
