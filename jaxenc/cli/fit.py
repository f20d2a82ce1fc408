"""``jaxenc fit``."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from jaxenc.cli.evaluate import named_policy
from jaxenc.cli.options import (
    NO_MODELS,
    NO_READING,
    NO_STUDY,
    Config,
    Data,
    Entries,
    Json,
    ModelOptions,
    Names,
    Note,
    OutFolder,
    ReadingOptions,
    Seed,
    StudyOptions,
    Switch,
    given,
    number_or_text,
)
from jaxenc.cli.results import DETERMINISTIC, POLICY, check_folder, deliver
from jaxenc.errors import DataError

if TYPE_CHECKING:
    from jaxenc.learning.fit import Fit

Share = Annotated[float | None, Parameter(metavar="SHARE")]
Method = Literal["calibrated", "naive", "one-stage", "two-stage", "two-stage-75", "certified", "pareto"]


@Parameter(name="*", group=Group("Limits", sort_key=11))
@dataclass(frozen=True, kw_only=True)
class LimitOptions:
    budget: Share = None
    """The largest share of people to encourage."""
    takeup_gap: Share = None
    """The largest gap in take-up between two groups."""
    takeup_gap_over: Names = None
    """Make that limit one-sided: on the take-up of group A minus that of group B."""
    takeup_budget: Share = None
    """The largest share of people to take the treatment."""
    group_budget: Annotated[Entries, Parameter(metavar="LABEL=SHARE")] = None
    """The largest share of one group to encourage. Repeatable."""
    takeup_floor: Annotated[Entries, Parameter(metavar="[LABEL=]SHARE")] = None
    """The least take-up, overall or in one group. Repeatable."""
    encouragement_gap: Share = None
    """The largest gap between two groups in the share encouraged."""
    gain_gap: float | None = None
    """The largest gap between two groups in the gain, in the outcome's units."""

    def constraints(self) -> list[Any]:
        from jaxenc.learning import constraints as limit

        over = self.takeup_gap_over
        if over is not None and (len(over) != 2 or self.takeup_gap is None):
            raise DataError(
                f"--takeup-gap-over takes two groups, A,B, and needs --takeup-gap, but it is {over}."
            )
        single: list[tuple[float | None, Any, dict[str, Any]]] = [
            (self.budget, limit.Budget, {}),
            (self.takeup_budget, limit.Budget, {"on": "takeup"}),
            (self.takeup_gap, limit.TakeupParity, {"over": over and tuple(over)}),
            (self.encouragement_gap, limit.EncouragementParity, {}),
            (self.gain_gap, limit.GainParity, {}),
        ]
        found = [kind(value, **options) for value, kind, options in single if value is not None]
        for entry in self.group_budget or ():
            group, share = _labelled_share(entry, "--group-budget", needs_label=True)
            found.append(limit.Budget(share, group=group))
        for entry in self.takeup_floor or ():
            group, share = _labelled_share(entry, "--takeup-floor", needs_label=False)
            found.append(limit.TakeupFloor(share, group=group))
        return found


@Parameter(name="*", group=Group("Learning", sort_key=12))
@dataclass(frozen=True, kw_only=True)
class LearningOptions:
    policy: Annotated[str | None, Parameter(metavar="CLASS")] = None
    """linear, mlp, residual-mlp, monotone, threshold, or by default auto: linear unless an mlp is clearly
    better."""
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
    """Trace the gain against the gap in take-up for the report. On by default."""

    def arguments(self) -> dict[str, Any]:
        from jaxenc.policies.catalogue import AUTO, policy_class
        from jaxenc.policies.networks import Monotone

        arguments = given(self)
        directions = {name: arguments.pop(name) for name in ("increasing", "decreasing") if name in arguments}
        if directions and self.policy not in (None, "monotone"):
            raise DataError(
                f"--increasing and --decreasing need --policy monotone, but it is {self.policy!r}."
            )
        if directions:
            arguments["policy"] = Monotone(**directions)
        elif self.policy not in (None, AUTO):
            arguments["policy"] = policy_class(str(self.policy))
        if self.reference is not None:
            arguments["reference"] = named_policy(self.reference, "--reference")
        return arguments


NO_LIMITS, NO_LEARNING = LimitOptions(), LearningOptions()


def fit(
    data: Data,
    /,
    *,
    out: OutFolder,
    study: StudyOptions = NO_STUDY,
    limits: LimitOptions = NO_LIMITS,
    learning: LearningOptions = NO_LEARNING,
    models: ModelOptions = NO_MODELS,
    reading: ReadingOptions = NO_READING,
    note: Note = None,
    config: Config = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Learn whom to encourage within limits, and estimate what that will achieve."""
    check_folder(out, data, config, learning.reference)
    opened = study.open(data, reading)

    from jaxenc.learning.learn import learn

    result = learn(
        opened, constraints=limits.constraints(), seed=seed, **learning.arguments(), **models.arguments()
    )
    deliver(result, out=out, json=json, note=note, files=policy_files(result))


def policy_files(result: "Fit") -> dict[str, Any]:
    return {POLICY: result.policy, DETERMINISTIC: result.deterministic}


def _labelled_share(entry: str, flag: str, *, needs_label: bool) -> tuple[str | None, float]:
    # Split at the last sign, since a label such as ">=65" may hold one.
    label, _, text = entry.rpartition("=")
    share = number_or_text(text)
    if isinstance(share, str) or (needs_label and not label):
        raise DataError(
            f"{flag} takes a group's label and a share, as in women=0.3, but was given {entry!r}."
        )
    return label.strip() or None, share
