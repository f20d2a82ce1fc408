"""The procedure that learns a policy: run on every row, or again without a fold to measure it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.folds import seed_keys
from jaxenc.learning.limit_path import LimitPath, solve_path
from jaxenc.learning.methods.catalogue import SPLITS, run_method, training_splits
from jaxenc.learning.methods.common import INFEASIBLE, MethodResult, Plan, Targets
from jaxenc.learning.program import Layout
from jaxenc.learning.training import TrainingData
from jaxenc.solver.compiling import compiled
from jaxenc.solver.settings import Solver
from jaxenc.solver.trees.prepared import Growth
from jaxenc.solver.trees.rule import Tree, TreeRule
from jaxenc.threads import blas_as_before


class Job(NamedTuple):
    """One call of a kernel."""

    kernel: Callable[..., Any]
    plan: Plan
    arguments: tuple[Any, ...]

    def lowered(self) -> jax.stages.Lowered:
        """Its program. Compiling this spares ``start`` the wait."""
        return compiled(self.kernel).lower(self.plan, *self.arguments)

    def start(self) -> Any:
        """Arrays that are still being computed. A tree's are ready, since its search runs on the host."""
        if not isinstance(self.plan.policy, Tree):
            return compiled(self.kernel)(self.plan, *self.arguments)
        with jax.disable_jit(), blas_as_before():
            return self.kernel(self.plan, *jax.device_put(self.arguments))

    def run(self) -> Any:
        """The result, as NumPy arrays."""
        return jax.device_get(self.start())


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

    @property
    def splits(self) -> dict[tuple[int, ...], bool]:
        """The quarters in each of the method's splits, and whether its scores are denoised."""
        return {one: self.denoise and one in training_splits(self.method) for one in SPLITS[self.method]}

    def job(self, without: int | None = None) -> Job:
        """Running the method on the rows outside a fold, for a ``MethodResult``."""
        splits = tuple(
            self.data.split(quarters, without, self.reference, denoise=denoise)
            for quarters, denoise in self.splits.items()
        )
        plan = self._plan(self.method, self.data.limits.layout, without, final=without is None)
        return Job(run_method, plan, (splits, self.targets, self._key))

    def run(self) -> MethodResult:
        """The method's result on every row, as NumPy arrays."""
        return self.job().run()

    def along(
        self,
        path: LimitPath,
        layout: Layout,
        limits: np.ndarray,
        without: int | None = None,
        near: Any = None,
    ) -> Job:
        """Solving at each point of a path with no margin, for ``PathSolutions``.

        Any regularisation is chosen at the ``limits``. If ``near`` is a tree, its splits are kept.
        """
        settled = Growth(int(near.depth), near) if isinstance(near, TreeRule) else None
        plan, split = (
            self._plan("naive", layout, without),
            self.data.split(without=without, denoise=self.denoise),
        )
        return Job(solve_path, plan, (split, Targets(limits), path, self._key, settled))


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
