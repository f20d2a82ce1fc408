"""``jaxenc audit``."""

from typing import Annotated, Any, Literal

from cyclopts import Parameter

from jaxenc.cli.options import (
    NO_MODELS,
    NO_READING,
    NO_STUDY,
    Config,
    Data,
    Entries,
    Json,
    ModelOptions,
    Note,
    OutFolder,
    ReadingOptions,
    Seed,
    StudyOptions,
    pairs,
)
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
    study: StudyOptions = NO_STUDY,
    models: ModelOptions = NO_MODELS,
    reading: ReadingOptions = NO_READING,
    note: Note = None,
    config: Config = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Find whether groups differ in who responds to encouragement or in whom the treatment helps.

    Args:
        budget: The share of people whom the audited rules encourage.
        efficacy: Identify efficacy through the encouragement, or take the treatment as unconfounded.
        reference_group: The group that the others are compared with.
        effects: A column of your own estimates of responsiveness, efficacy or score. Repeatable.
    """
    check_folder(out, data, config, policies=False)
    own: dict[str, Any] = dict(pairs(effects, "--effects", "EFFECT=COL"))
    opened = study.open(data, reading)

    from jaxenc.auditing.audit import audit

    result = audit(
        opened,
        budget=budget,
        efficacy=efficacy,
        reference=reference_group,
        effects=own or None,
        seed=seed,
        **models.arguments(),
    )
    deliver(result, out=out, json=json, note=note)
