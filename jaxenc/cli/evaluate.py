"""``jaxenc evaluate``."""

import os
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from jaxenc.cli.options import (
    MODELS,
    NO_ANALYSIS,
    AnalysisOptions,
    Data,
    MaybeOutFolder,
    Population,
    number_or_text,
    open_population,
)
from jaxenc.cli.results import check_folder, deliver
from jaxenc.errors import DataError, suggest

_NAMED = ("everyone", "nobody", "observed")
_FORMS = "everyone, nobody, observed, arm:LABEL, column:NAME, a share from 0 to 1, or a policy file"
Estimator = Literal["doubly-robust", "direct", "inverse-propensity"]


def evaluate(
    data: Data,
    /,
    *,
    policy: str | None = None,
    versus: Annotated[str | None, Parameter(metavar="POLICY")] = None,
    estimator: Annotated[Estimator, Parameter(group=MODELS)] = "doubly-robust",
    population: Population = None,
    out: MaybeOutFolder = None,
    run: AnalysisOptions = NO_ANALYSIS,
) -> None:
    """Estimate what a given policy would achieve, overall and by group.

    Args:
        policy: everyone, nobody, observed, arm:LABEL, column:NAME, a share to encourage at random, or a
            policy file. Required.
        versus: A second policy. Every figure is then the first policy's minus this one's.
        estimator: How the models' predictions and the observed outcomes are combined.
    """
    if policy is None:
        raise DataError(f"evaluate needs --policy: {_FORMS}.")
    check_folder(out, data, run.config, policy, versus, population, policies=False)
    first = named_policy(policy, "--policy")
    second = None if versus is None else named_policy(versus, "--versus")
    opened = run.study.open(data, run.reading)

    from jaxenc.estimation.evaluate import compare, evaluate

    settings = {"estimator": estimator, **run.arguments()}
    settings["population"] = open_population(population, run.reading)
    result = (
        evaluate(opened, first, **settings) if second is None else compare(opened, first, second, **settings)
    )
    deliver(result, out=out, json=run.json, note=run.note)


def named_policy(text: str, flag: str) -> Any:
    """The policy that a flag's text stands for, in the form that the library takes."""
    if text.lower() in _NAMED:
        return text.lower()
    if text.startswith(("column:", "arm:")):
        return text
    if os.path.exists(text):
        from jaxenc.policies.loading import load

        return load(text)
    if isinstance(share := number_or_text(text), float):
        return share
    nearest = suggest(text, _NAMED)
    raise DataError(
        f"{flag} is {text!r}, and there is no such file. Give {_FORMS}."
        + (f" {nearest}" if nearest.endswith("?") else "")
    )
