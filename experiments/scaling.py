"""Wall time and peak memory of ``jaxenc fit`` and ``jaxenc assign`` on simulated CSV files of growing length.

    python experiments/scaling.py [--rows 100000 1000000] [-- FURTHER FLAGS OF FIT]

Each command is a new process with the compile cache off, so its figures include starting, reading and
compiling. Runs on Linux and macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STUDY = "--encouragement encouraged --treatment treated --outcome outcome --group group --covariates x*"
LIMITS = "--budget 0.3 --takeup-gap 0.15"
# In a process of its own, because a child's peak memory starts from its parent's.
WRITE = """
import sys, jaxenc
table = jaxenc.simulate("linear", int(sys.argv[1])).filter(regex="^(?!true_)")
table.to_csv("study.csv", index_label="id", float_format="%.6g")
"""


def measure(arguments: list[str], folder: str) -> tuple[float, float]:
    """The seconds and the peak gigabytes of one command."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxenc", *arguments],
        cwd=folder,
        env=environment | {"JAXENC_CACHE": "off"},
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"jaxenc {arguments[0]} exited with {process.returncode}.")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("flags", nargs="*", help="further flags of jaxenc fit, after --")
    options = parser.parse_args()
    commands = (
        [*f"fit study.csv {STUDY} {LIMITS} --out fit".split(), *options.flags],
        ["assign", "fit/policy.jaxenc", "study.csv", "--id", "id", "--out", "list.csv"],
    )
    print("| Command | Rows | File (MB) | Seconds | Peak memory (GB) |\n|---|---|---|---|---|")
    for rows in options.rows:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, "-c", WRITE, str(rows)], cwd=folder, check=True)
            size = Path(folder, "study.csv").stat().st_size / 1e6
            for command in commands:
                seconds, peak = measure(command, folder)
                print(f"| `{command[0]}` | {rows:,} | {size:.0f} | {seconds:.1f} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()
