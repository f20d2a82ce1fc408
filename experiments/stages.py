"""Where one command's time goes: ``python experiments/stages.py fit study.csv --config study.toml --out fit``

It samples the main thread's stack. A solve that runs in the background counts only while it is waited for.
"""

import sys
import threading
import time
from collections import Counter

STAGES = {
    "imports": ("importlib._bootstrap",),
    "compiling": (
        "jax/_src/compiler.py",
        "jax/_src/interpreters/partial_eval.py",
        "jax/_src/interpreters/mlir.py",
    ),
    "report": ("jaxenc/report/",),
    "nuisances": ("estimation/learners.py", "estimation/selection.py", "estimation/crossfit.py"),
    "effects": ("jaxenc/effect_model/",),
    "intervals": (
        "estimation/averages.py",
        "learning/out_of_fold.py",
        "estimation/influence.py",
        "learning/comparisons.py",
        "learning/frontier.py",
        "learning/cross_validation.py",
    ),
    "reading": ("jaxenc/files/", "jaxenc/study/"),
    "solving": ("jax/_src/", "jaxenc/solver/"),
}
"""A sample belongs to the first stage that has a file on its stack."""


def stage(frame):
    files = []
    while frame is not None:
        files, frame = [*files, frame.f_code.co_filename.replace("\\", "/")], frame.f_back
    stack = " ".join(files)
    return next((name for name, marks in STAGES.items() if any(mark in stack for mark in marks)), "other")


def sample(seconds, done, thread):
    last = time.perf_counter()
    while not done.wait(0.01):
        now = time.perf_counter()
        seconds[stage(sys._current_frames()[thread])] += now - last
        last = now


if __name__ == "__main__":
    seconds, done = Counter(), threading.Event()
    sampler = threading.Thread(target=sample, args=(seconds, done, threading.get_ident()))
    sampler.start()
    from jaxenc.cli.main import main

    status = main()
    done.set()
    sampler.join()
    print(
        "\n| Stage | Seconds |\n|---|---|",
        *(f"| {name} | {spent:.1f} |" for name, spent in seconds.most_common()),
        sep="\n",
    )
    sys.exit(status)
