"""One step of a benchmark in a process of its own: ``worker.py FOLDER MODULE:FUNCTION OPTIONS_AS_JSON``."""

import importlib
import json
import resource
import sys
import time

import problems


def peak_megabytes(usage):
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def timed(work):
    """The result of ``work()``, its wall seconds, and this process's CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, time.perf_counter() - wall, time.process_time() - cpu


def on_cores(fit, each, cores):
    """Time ``fit`` on each problem, in this process or in a pool. A first, untimed fit warms each worker."""
    if cores == 1:
        fit(each[0]._replace(features=each[0].features[..., :500, :], **_first_scores(each[0], 500)))
        return problems.Solved(*timed(lambda: [fit(problem) for problem in each]))
    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", n_jobs=cores, inner_max_num_threads=1), Parallel() as pool:
        pool(delayed(fit)(each[0]) for _ in range(cores))
        policies, seconds, _ = timed(lambda: pool(delayed(fit)(problem) for problem in each))
    return problems.Solved(policies, seconds, float("nan"))


def _first_scores(problem, rows):
    return {"gain": problem.gain[..., :rows], "lifts": problem.lifts[..., :rows]}


def main(folder, target, options):
    module, function = target.split(":")
    run = getattr(importlib.import_module(module), function)
    if module == "problems":
        return run(folder, **options)
    training = problems.read(folder, "training").first(options.pop("fits", None))
    solved = run(training, **options)
    # Read before judging, which is no part of any side's work.
    peak = peak_megabytes(resource.getrusage(resource.RUSAGE_SELF))
    fresh = problems.read(folder, "fresh").each()[0]
    judged = {"training": [], "true": []}
    for policy, problem in zip(solved.policies, training.each(), strict=False):
        if callable(policy):
            judged["true"].append(problems.judge(fresh, policy(fresh.features)))
        judged["training"].append(
            problems.judge(problem, policy(problem.features) if callable(policy) else policy)
        )
    timings = {name: value for name, value in solved._asdict().items() if name != "policies"}
    return {"fits": len(training.gain), **timings, "peak_mb": peak, **judged}


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]))))
