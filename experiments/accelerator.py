"""What a sweep's replicate costs in operations and bytes, and what that suggests for an accelerator.

    python experiments/accelerator.py [--rows 1000 16000] [--measure]

The counts come from its programs as compiled for this machine. XLA counts a loop's body once, so each body is
multiplied here by its turns. A loop whose turns depend on the data, such as the simplex method's, is given
TURNS, and a choice is given its dearest branch. With --measure, batches of several widths are also timed on
the first device. All data are simulated.
"""

import argparse
import math
import re
import time
from collections import Counter
from functools import cache

import jax
import numpy as np
import pandas as pd

from jaxenc.sweeps.batches import CompiledBatch, preferred_width, program_for
from jaxenc.sweeps.config import read_config
from jaxenc.sweeps.grid import Grid

TURNS = 10
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
ARITHMETIC = {
    "add",
    "subtract",
    "multiply",
    "divide",
    "maximum",
    "minimum",
    "exponential",
    "log",
    "log-plus-one",
    "tanh",
    "sqrt",
    "rsqrt",
    "power",
    "abs",
    "negate",
    "compare",
    "select",
}
LINE = re.compile(r"\s+(?:ROOT )?(%\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")


def arrays(shape):
    """The dimensions and the bytes of an element, for each array in an HLO shape."""
    found = re.findall(r"[a-z]+?(\d*)\[([\d,]*)\]", shape)
    return [([int(one) for one in sizes.split(",") if one], int(bits or 8) / 8) for bits, sizes in found]


def count(text):
    """The operations, the bytes written and read between kernels, and the kernels of one run of a program."""
    bodies = {
        name: [found.groups() for line in body.splitlines() if (found := LINE.match(line))]
        for name, body in re.findall(
            r"^(?:ENTRY )?(%\S+) \([^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL
        )
    }

    @cache
    def cost(name):
        total, shapes = Counter(), {line[0]: arrays(line[1]) for line in bodies[name]}
        for own, _, kind, operands, rest in bodies[name]:
            called = [one for one in re.findall(r"%[\w.-]+", rest.partition("metadata=")[0]) if one in bodies]
            inputs = [one for operand in re.findall(r"%[\w.-]+", operands) for one in shapes[operand]]
            size = sum(math.prod(sizes) for sizes, _ in shapes[own])
            if kind in ("while", "call", "conditional"):
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                turns = int(known[1]) if known else TURNS if kind == "while" else 1
                dearest = max(map(cost, called), key=lambda one: one["bytes"])
                total.update({key: turns * value for key, value in dearest.items()})
            elif kind not in FREE:
                work = size * (kind in ARITHMETIC)
                if kind == "dot":
                    summed = re.search(r"lhs_contracting_dims=\{([\d,]*)", rest)[1].split(",")
                    work = 2 * size * math.prod(inputs[0][0][int(axis)] for axis in summed if axis)
                elif kind in ("reduce", "reduce-window"):
                    work = math.prod(inputs[0][0])
                elif kind == "fusion":
                    work = cost(called[0])["operations"]
                moved = [math.prod(sizes) * width for sizes, width in (*inputs, *shapes[own])]
                # A slice touches only its part of the larger array, and an update is made in place.
                if "dynamic-update-slice" in own:
                    moved = [one for one in moved if one < max(moved)] * 2
                elif "dynamic-slice" in own:
                    moved = [min(one, moved[-1]) for one in moved]
                total.update(operations=work, bytes=sum(moved), kernels=1)
        return total

    return cost(re.search(r"^ENTRY (%\S+)", text, re.MULTILINE)[1])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, nargs="+", default=[1000, 16_000])
    parser.add_argument("--policies", nargs="+", default=["linear", "mlp"])
    parser.add_argument("--measure", action="store_true")
    parser.add_argument("--teraflops", type=float, default=10, help="assumed float32 speed")
    parser.add_argument("--terabytes", type=float, default=1, help="assumed memory traffic in a second")
    parser.add_argument("--launch", type=float, default=5, help="assumed microseconds to start a kernel")
    options = parser.parse_args()
    config = {"simulators": "linear", "rows": options.rows, "policies": options.policies, "seeds": 1}
    config |= {"population": 125_000, "limits": {"budget": 0.3, "takeup_gap": 0.15}}
    chunks = Grid(read_config(config), (), None).pending(pd.DataFrame({"cell": [], "seed": []}), 1, 8.0)
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}. A batch shares its kernels.")
    print("| Policy | Rows | GFLOP | GB | Kernels | ESTIMATED ms at a width of 1, 64, 1,024 | Measured ms |")
    print("|---" * 7 + "|")
    for chunk in chunks:
        spec, program = chunk.spec, program_for(chunk)
        counted = sum((count(copies[0].as_text()) for copies in program.stages), Counter())
        operations, moved = (counted[key] / program.width for key in ("operations", "bytes"))
        busy = max(operations / options.teraflops, moved / options.terabytes) / 1e9
        estimates = [
            f"{busy + counted['kernels'] * options.launch / 1e3 / width:.3g}" for width in (1, 64, 1024)
        ]
        measured = []
        for width in sorted({1, preferred_width(spec.rows)}) if options.measure else [program.width]:
            batch, seeds = CompiledBatch.of(chunk, width), jax.device_put(np.arange(width, dtype=np.int32))
            jax.block_until_ready(batch.start(seeds, 0, {}))
            start = time.perf_counter()
            jax.block_until_ready(batch.start(seeds, 0, {}))
            measured.append(f"{1e3 * (time.perf_counter() - start) / width:.3g} at {width}")
        cells = (
            type(spec.policies[0].value).__name__,
            f"{spec.rows:,}",
            f"{operations / 1e9:.2g}",
            f"{moved / 1e9:.2g}",
        )
        print(
            "|",
            " | ".join([*cells, f"{counted['kernels']:,}", ", ".join(estimates), ", ".join(measured)]),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    main()
