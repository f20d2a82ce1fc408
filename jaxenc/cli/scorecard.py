"""``jaxenc scorecard``."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from jaxenc.cli.limits import NO_LIMITS, LimitOptions
from jaxenc.cli.options import (
    NO_ANALYSIS,
    AnalysisOptions,
    Column,
    Data,
    Entries,
    Names,
    OutFolder,
    Switch,
    convert_names,
    given,
    number_or_text,
    pairs,
    split_names,
)
from jaxenc.cli.results import POLICY, check_folder, deliver
from jaxenc.errors import DataError

if TYPE_CHECKING:
    from jaxenc.robust.uncertainty import Uncertainty

Interval = Annotated[list[str] | None, Parameter(converter=convert_names, metavar="LOW,HIGH")]


@Parameter(name="*", group=Group("The card", sort_key=7))
@dataclass(frozen=True, kw_only=True)
class CardOptions:
    cells: Names = None
    """The ordered scores that make the card. Required."""
    levels: Annotated[Entries, Parameter(metavar="COL=A,B,C")] = None
    """A score's text levels from low to high, or the numbers at which its buckets start. Repeatable."""
    decreasing: Names = None
    """Scores for which a lower value calls for the recommendation."""
    split: Column = None
    """Make separate cards on either side of the best cut in this column."""
    cuts: Names = None
    """The cuts to try. By default, the deciles."""
    safe: Switch = None
    """Change only what improves on the status quo in the worst case, allowing for sampling error."""
    fractional: Switch = None
    """Solve the linear program, whose cells may be chances, instead of a 0/1 card."""
    takeup_gap_penalty: float | None = None
    """The price of the worst-case gap in take-up, in the outcome's units."""
    confidence: float | None = None
    """The level at which the ranges allow for sampling error, by default 0.95."""
    sensitivity: Switch = None
    """Find how far the assumptions can be loosened, and the odds ratios for choosing gamma. On by default."""

    def arguments(self) -> dict[str, Any]:
        if not self.cells:
            raise DataError("A scorecard needs --cells. Name its ordered scores, as in --cells risk,need.")
        levels: dict[str, list[str]] = {}
        for column, text in pairs(self.levels, "--levels", "COL=A,B,C"):
            levels.setdefault(column, []).extend(split_names(text))
        cuts = None if self.cuts is None else [number_or_text(cut) for cut in self.cuts]
        return given(self) | {"levels": levels, "cuts": cuts}


@Parameter(name="*", group=Group("Uncertainty", sort_key=8))
@dataclass(frozen=True, kw_only=True)
class UncertaintyOptions:
    lipschitz: Annotated[str | None, Parameter(metavar="L", allow_leading_hyphen=True)] = None
    """The most that take-up changes per unit of distance: a number, none, or calibrated (the default)."""
    distance: Literal["euclidean", "manhattan", "chebyshev"] | None = None
    """The distance between people's covariates, by default euclidean."""
    units: Annotated[Entries, Parameter(metavar="COL=AMOUNT")] = None
    """How much of a column is one unit of distance, by default its standard deviation. Repeatable."""
    takeup_depends_on: Names = None
    """The only covariates on which take-up depends. By default, all."""
    monotone: Switch = None
    """Assume that encouragement never lowers take-up."""
    takeup_if_encouraged: Interval = None
    """Bounds on take-up where encouragement was not seen: numbers or columns."""
    takeup_if_not: Interval = None
    """Bounds on take-up where its absence was not seen."""
    extrapolate: Switch = None
    """Trust the fitted take-up where it has no data, and bound for confounding alone."""
    gamma: Annotated[float | None, Parameter(metavar="G")] = None
    """The most that unrecorded factors change the odds of treatment. By default 1: not at all."""

    def build(self) -> "Uncertainty":
        from jaxenc.robust.uncertainty import Uncertainty

        settings = given(self)
        settings["over"] = settings.pop("takeup_depends_on", None)
        settings["units"] = {
            column: number_or_text(amount) for column, amount in pairs(self.units, "--units", "COL=AMOUNT")
        }
        if self.lipschitz is not None:
            text = self.lipschitz.lower()
            settings["lipschitz"] = None if text in ("none", "inf") else number_or_text(text)
        for name in settings.keys() & {"takeup_if_encouraged", "takeup_if_not"}:
            settings[name] = tuple(map(number_or_text, settings[name]))
        return Uncertainty(**settings)


NO_CARD, NO_UNCERTAINTY = CardOptions(), UncertaintyOptions()


def scorecard(
    data: Data,
    /,
    *,
    out: OutFolder,
    card: CardOptions = NO_CARD,
    uncertainty: UncertaintyOptions = NO_UNCERTAINTY,
    limits: LimitOptions = NO_LIMITS,
    run: AnalysisOptions = NO_ANALYSIS,
) -> None:
    """Improve a fixed rule of recommendation with a printable table, and bound what that would do."""
    check_folder(out, data, run.config)
    arguments = card.arguments()
    opened = run.study.open(data, run.reading)

    from jaxenc.robust.scorecard import scorecard

    result = scorecard(
        opened,
        constraints=limits.constraints(),
        uncertainty=uncertainty.build(),
        **arguments,
        **run.arguments(),
    )
    deliver(result, out=out, json=run.json, files={POLICY: result.policy}, note=run.note)
