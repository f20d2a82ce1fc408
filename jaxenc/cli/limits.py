"""The flags of the limits: one for each name in NAMED_LIMITS, and a few that qualify those."""

from dataclasses import dataclass, make_dataclass
from typing import Annotated, Any

from cyclopts import Group, Parameter

from jaxenc.cli.options import ByArm, Entries, Names, Switch, by_arm, number_or_text, pairs
from jaxenc.errors import DataError
from jaxenc.learning.constraints import Budget, Constraint, Spend, TakeupFloor
from jaxenc.learning.named_limits import NAMED_LIMITS, SHARE_LIMITS

LIMITS = Group("Limits", sort_key=11)
_PLAIN = [name for name, named in NAMED_LIMITS.items() if named.constraint is not TakeupFloor]


def _flag(name: str) -> tuple[str, Any, None]:
    """A named limit as a field. A floor may name its group, and so may be repeated."""
    kind, form = (float | None, "SHARE") if name in _PLAIN else (Entries, "[LABEL=]SHARE")
    return (
        name,
        Annotated[
            kind, Parameter(metavar=form if name in SHARE_LIMITS else None, help=NAMED_LIMITS[name].help)
        ],
        None,
    )


_NamedFlags: Any = make_dataclass("_NamedFlags", map(_flag, NAMED_LIMITS), frozen=True, kw_only=True)


@Parameter(name="*", group=LIMITS)
@dataclass(frozen=True, kw_only=True)
class PriceOptions:
    price: ByArm = None
    """What an arm costs in money. Repeat it for each arm."""
    paid_on_takeup: Switch = None
    """The prices are paid only for those who take the treatment, as a voucher is."""

    def prices(self) -> tuple[Any, str]:
        """The prices, or None, and when they are paid."""
        if self.paid_on_takeup and not self.price:
            raise DataError("--paid-on-takeup needs the prices. Give --price ARM=AMOUNT for each arm.")
        return by_arm(
            self.price, "--price"
        ) if self.price else None, "takeup" if self.paid_on_takeup else "offer"


@Parameter(name="*", group=LIMITS)
@dataclass(frozen=True, kw_only=True)
class LimitOptions(PriceOptions, _NamedFlags):
    budget_people: Annotated[int | None, Parameter(metavar="N")] = None
    """The most people to encourage, out of those in --population, or else in the study."""
    group_budget: Annotated[Entries, Parameter(metavar="LABEL=SHARE")] = None
    """The largest share of one group to encourage. Repeatable."""
    arm_budget: Annotated[Entries, Parameter(metavar="ARM=SHARE")] = None
    """The largest share of people to give one arm. Repeatable."""
    spend_total: Annotated[float | None, Parameter(metavar="AMOUNT")] = None
    """The most to spend on all those in --population, or else in the study."""
    takeup_gap_over: Names = None
    """Make --takeup-gap one-sided: on the take-up of group A minus that of group B."""

    def constraints(self) -> list[Constraint]:
        over = self.takeup_gap_over
        if over is not None and (len(over) != 2 or self.takeup_gap is None):
            raise DataError(
                f"--takeup-gap-over takes two groups, A,B, and needs --takeup-gap, but it is {over}."
            )
        found: list[Constraint] = [] if self.budget_people is None else [Budget(people=self.budget_people)]
        prices, on = self.prices()
        if prices is not None and self.spend is None and self.spend_total is None:
            raise DataError("--price needs a limit on spending. Give --spend or --spend-total.")
        details: dict[str, Any] = {"takeup_gap": {"over": over}, "spend": {"prices": prices, "on": on}}
        for name in _PLAIN:
            if (value := getattr(self, name)) is not None:
                found.append(NAMED_LIMITS[name].constraint(value, **details.get(name, {})))
        found += [] if self.spend_total is None else [Spend(total=self.spend_total, **details["spend"])]
        for arm, share in pairs(self.arm_budget, "--arm-budget", "ARM=SHARE"):
            found.append(Budget(number_or_text(share), arm=arm))  # type: ignore[arg-type]
        found += [_for_group(Budget, entry, "--group-budget") for entry in self.group_budget or ()]
        return found + [_for_group(TakeupFloor, entry, "--takeup-floor") for entry in self.takeup_floor or ()]


def _for_group(kind: type[Budget | TakeupFloor], entry: str, flag: str) -> Constraint:
    # Split at the last sign, since a label such as ">=65" may hold one.
    label, _, text = entry.rpartition("=")
    if isinstance(share := number_or_text(text), str) or (kind is Budget and not label):
        raise DataError(
            f"{flag} takes a group's label and a share, as in women=0.3, but was given {entry!r}."
        )
    return kind(share, group=label.strip() or None)


NO_LIMITS, NO_PRICES = LimitOptions(), PriceOptions()
