"""HiGHS, through SciPy, on the LP that has one variable for each row."""

from problems import Solved
from scipy.optimize import linprog
from worker import timed


def _fit(problem, method):
    # Sums, not means: coefficients of 1/n would fall under HiGHS's tolerances. Presolve finds nothing here.
    gain, lifts, limits = (array.astype(float) for array in problem[1:])
    return linprog(
        -gain, lifts, limits * len(gain), bounds=(0, 1), method=method, options={"presolve": False}
    ).x


def solve(problems, method):
    return Solved(*timed(lambda: [_fit(problem, method) for problem in problems.each()]))
