"""``jaxenc audit``."""

from typing import Annotated, Any, Literal

from cyclopts import Parameter

from jaxenc.cli.limits import NO_PRICES, PriceOptions
from jaxenc.cli.options import NO_ANALYSIS, AnalysisOptions, Data, Entries, OutFolder, pairs
from jaxenc.cli.results import check_folder, deliver


def audit(
    data: Data,
    /,
    *,
    out: OutFolder,
    budget: Annotated[float, Parameter(metavar="B")] = 0.3,
    efficacy: Literal["auto", "instrument", "unconfounded"] = "auto",
    reference_group: Annotated[str | None, Parameter(metavar="LABEL")] = None,
    effects: Annotated[Entries, Parameter(metavar="EFFECT=COL")] = None,
    money: PriceOptions = NO_PRICES,
    run: AnalysisOptions = NO_ANALYSIS,
) -> None:
    """Find whether groups differ in who responds to encouragement or in whom the treatment helps.

    Args:
        budget: The share of people whom the audited rules encourage.
        efficacy: Identify efficacy through the encouragement, or take the treatment as unconfounded.
        reference_group: The group that the others are compared with.
        effects: A column of your own estimates of responsiveness, efficacy or score. Repeatable.
    """
    check_folder(out, data, run.config, policies=False)
    own: dict[str, Any] = dict(pairs(effects, "--effects", "EFFECT=COL"))
    prices, paid_on = money.prices()
    opened = run.study.open(data, run.reading)

    from jaxenc.auditing.audit import audit

    result = audit(
        opened,
        budget=budget,
        efficacy=efficacy,
        reference=reference_group,
        prices=prices,
        paid_on=paid_on,
        effects=own or None,
        **run.arguments(),
    )
    deliver(result, out=out, json=run.json, note=run.note)
