"""``jaxenc fit``."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from jaxenc.cli.evaluate import named_policy
from jaxenc.cli.limits import NO_LIMITS, LimitOptions
from jaxenc.cli.options import (
    NO_ANALYSIS,
    AnalysisOptions,
    Data,
    Names,
    OutFolder,
    Population,
    Switch,
    given,
    open_population,
)
from jaxenc.cli.process import importing_while_reading
from jaxenc.cli.results import DETERMINISTIC, POLICY, SQL, check_folder, deliver
from jaxenc.errors import DataError

if TYPE_CHECKING:
    from jaxenc.learning.fit import Fit

Method = Literal["calibrated", "naive", "one-stage", "two-stage", "two-stage-75", "certified", "pareto"]


@Parameter(name="*", group=Group("Learning", sort_key=12))
@dataclass(frozen=True, kw_only=True)
class LearningOptions:
    policy: Annotated[str | None, Parameter(metavar="CLASS")] = None
    """linear, mlp, residual-mlp, monotone, threshold, tree, or by default auto: linear unless an mlp is
    clearly better."""
    depth: Annotated[int | None, Parameter(metavar="N")] = None
    """A tree's depth, from 1 to 4. By default held-out rows choose it. Implies --policy tree."""
    min_leaf: Annotated[int | None, Parameter(metavar="N")] = None
    """The fewest rows in a tree's leaf, by default 50."""
    by_cluster: Switch = None
    """Give all the rows of a cluster the same offer."""
    denoise: Switch = None
    """Train on the effect model's predictions, which is the default, and not on each row's raw score."""
    increasing: Names = None
    """Features in which the chance of encouragement may only rise. Implies --policy monotone."""
    decreasing: Names = None
    """Features in which it may only fall."""
    method: Method | None = None
    """How the limits are made to hold for new people. By default, calibrated."""
    confidence: float | None = None
    """The chance with which each limit should hold for new people, by default 0.95."""
    reference: Annotated[str | None, Parameter(metavar="POLICY")] = None
    """The policy that the pareto method improves on, named as for evaluate."""
    allowance: float | None = None
    """How much of the reference policy's value the pareto method may give up."""
    takeup_gap_penalty: float | None = None
    """The price of the gap in take-up, in the outcome's units, instead of or beside a limit."""
    frontier: Switch = None
    """Trace the gain against the gap in take-up, and against spend, for the report. On by default."""

    def arguments(self) -> dict[str, Any]:
        from jaxenc.policies.catalogue import AUTO, policy_class
        from jaxenc.policies.networks import Monotone
        from jaxenc.solver.trees.rule import Tree

        arguments = given(self)
        directions, shape = (
            {name: arguments.pop(name) for name in names if name in arguments}
            for names in (("increasing", "decreasing"), ("depth", "min_leaf"))
        )
        if directions and (chosen := self.policy or ("tree" if shape else None)) not in (None, "monotone"):
            raise DataError(f"--increasing and --decreasing need --policy monotone, but it is {chosen!r}.")
        if shape and self.policy not in (None, "tree"):
            raise DataError(f"--depth and --min-leaf need --policy tree, but it is {self.policy!r}.")
        if directions or shape:
            arguments["policy"] = Monotone(**directions) if directions else Tree(**shape)
        elif self.policy not in (None, AUTO):
            arguments["policy"] = policy_class(str(self.policy))
        if self.reference is not None:
            arguments["reference"] = named_policy(self.reference, "--reference")
        return arguments


NO_LEARNING = LearningOptions()


def fit(
    data: Data,
    /,
    *,
    out: OutFolder,
    population: Population = None,
    limits: LimitOptions = NO_LIMITS,
    learning: LearningOptions = NO_LEARNING,
    run: AnalysisOptions = NO_ANALYSIS,
) -> None:
    """Learn whom to encourage within limits, and estimate what that will achieve."""
    check_folder(out, data, run.config, learning.reference, population)
    with importing_while_reading(data, "jaxenc.learning.learn", "sklearn.ensemble", "jaxenc.report.html"):
        opened = run.study.open(data, run.reading)

    from jaxenc.learning.learn import learn

    result = learn(
        opened,
        constraints=limits.constraints(),
        population=open_population(population, run.reading),
        **learning.arguments(),
        **run.arguments(),
    )
    deliver(result, out=out, json=run.json, note=run.note, files=policy_files(result))


def policy_files(result: "Fit") -> dict[str, Any]:
    """The policies of a fit by file name, and for a tree that decides person by person, its SQL."""
    from jaxenc.policies.tree import TreePolicy

    policy, files = result.policy, {POLICY: result.policy, DETERMINISTIC: result.deterministic}
    return files | (
        {SQL: policy._query()} if isinstance(policy, TreePolicy) and not policy._offers.cluster else {}
    )
