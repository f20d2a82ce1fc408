"""The procedure that learns a policy: run on every row, or again without a fold to measure it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.folds import seed_keys
from jaxenc.learning.limit_path import LimitPath, PathSolutions, solve_path
from jaxenc.learning.methods.catalogue import SPLITS, run_method, training_splits
from jaxenc.learning.methods.common import INFEASIBLE, MethodResult, Plan, Targets
from jaxenc.learning.program import Layout
from jaxenc.learning.training import TrainingData
from jaxenc.solver.compiling import compiled
from jaxenc.solver.settings import Solver
from jaxenc.solver.trees.prepared import Growth
from jaxenc.solver.trees.rule import Tree, TreeRule


def _run(kernel: Callable[..., Any], plan: Plan, *arguments: Any) -> Any:
    """A kernel as one compiled program, or for a tree step by step, since its search runs on the host."""
    if not isinstance(plan.policy, Tree):
        return compiled(kernel)(plan, *arguments)
    with jax.disable_jit():
        return kernel(plan, *jax.device_put(arguments))


@dataclass(frozen=True, eq=False)
class Procedure:
    """A method with its settings and its data. It is what cross-validation measures."""

    data: TrainingData
    method: str
    targets: Targets
    solver: Solver
    denoise: bool
    reference: np.ndarray | None = None  # [n] the chances of the policy that "pareto" improves on

    def __post_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            raise DataError(f"solver is {self.solver!r}. Give a je.Solver, such as je.Solver(rounds=100).")
        if not isinstance(self.denoise, bool | np.bool_):
            raise DataError(f"denoise is {self.denoise!r}. Give True or False.")

    def _plan(self, method: str, layout: Layout, without: int | None, final: bool = False) -> Plan:
        policy = self.data.policy_class(without).policy
        rough = isinstance(policy, Tree) and not final
        return Plan(method, policy, layout, self.solver, self.data.study.sign, rough)

    @property
    def _key(self) -> Any:
        return seed_keys(self.data.crossfit.seed)[1]

    def start(self, without: int | None = None) -> MethodResult:
        """Run the method on the rows outside a fold. It returns at once, while the arrays are computed."""
        data, denoised = self.data, training_splits(self.method) if self.denoise else ()
        splits = tuple(
            data.split(quarters, without, self.reference, denoise=quarters in denoised)
            for quarters in SPLITS[self.method]
        )
        plan = self._plan(self.method, data.limits.layout, without, final=without is None)
        return _run(run_method, plan, splits, self.targets, self._key)

    def run(self) -> MethodResult:
        """The method's result on every row, as NumPy arrays."""
        return jax.device_get(self.start())

    def along(
        self,
        path: LimitPath,
        layout: Layout,
        limits: np.ndarray,
        without: int | None = None,
        near: Any = None,
    ) -> PathSolutions:
        """Solve at each point of a path with no margin. Any regularisation is chosen at the ``limits``.

        If ``near`` is a tree, every solution keeps its splits.
        """
        settled = Growth(int(near.depth), near) if isinstance(near, TreeRule) else None
        plan, split = (
            self._plan("naive", layout, without),
            self.data.split(without=without, denoise=self.denoise),
        )
        return jax.device_get(_run(solve_path, plan, split, Targets(limits), path, self._key, settled))


def train(procedure: Procedure) -> tuple[Procedure, MethodResult]:
    """Run a procedure on every row, easing it while it finds no policy. Returns the one that ran last."""
    result = procedure.run()
    # Limits at the edge of what is possible need large multipliers, which take more rounds to reach.
    policy, longer = (
        procedure.data.policy_class().policy,
        procedure.method != "pareto" and not procedure.solver.rounds,
    )
    if result.status == INFEASIBLE and longer and not isinstance(policy, Tree):
        rounds = 4 * policy.schedule().rounds
        result = (procedure := replace(procedure, solver=replace(procedure.solver, rounds=rounds))).run()
    # A split can miss by chance limits that all the rows meet, and only "certified" refuses for chance.
    if result.status == INFEASIBLE and procedure.method.startswith("two-stage"):
        result = (procedure := replace(procedure, method="one-stage")).run()
    # Raw scores can follow these very rows, and so reach limits that the predicted effects just miss.
    if result.status == INFEASIBLE and procedure.denoise:
        result = (procedure := replace(procedure, denoise=False)).run()
    return procedure, result
