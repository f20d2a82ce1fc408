"""Peak memory of a sweep at one and at ten times the replicates, each in a fresh process.

python experiments/paper/memory.py [--seeds 500]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CONFIG = """
simulators = "minority"
rows = 4000
methods = "two-stage"
seeds = {seeds}
population = 100_000
limits = {{ budget = 0.3, takeup_gap = 0.15 }}
"""


def peak_megabytes(seeds: int, folder: Path) -> float:
    config = folder / f"{seeds}.toml"
    config.write_text(CONFIG.format(seeds=seeds))
    command = [Path(sys.executable).with_name("jaxenc"), "sweep", config, "--out", folder / str(seeds)]
    # With a compile cache, the second run would be spared the memory that compiling takes.
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    _, status, usage = os.wait4(subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"The sweep of {seeds} seeds failed.")
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500)
    seeds = parser.parse_args().seeds
    with tempfile.TemporaryDirectory() as folder:
        few, many = (peak_megabytes(count, Path(folder)) for count in (seeds, 10 * seeds))
    print(f"{seeds:,} replicates: {few:.0f} MB. Ten times as many: {many:.0f} MB ({many / few - 1:+.1%}).")
