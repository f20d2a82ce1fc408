"""Checking the arguments of ``Study``, reading its costs, and writing them as plain values."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxenc.errors import DataError, check_choice, suggest
from jaxenc.files.options import ReadOptions, as_tuple
from jaxenc.files.table import Table
from jaxenc.study.arms import amount, amounts, by_arm, check_amounts
from jaxenc.study.groups import PARITIES
from jaxenc.study.roles import Roles
from jaxenc.wording.phrases import shown

COSTS = ("treatment_cost", "encouragement_cost")


def check_settings(given: Mapping[str, Any], reading: Mapping[str, Any]) -> None:
    """Refuse what is wrong whatever the table holds."""
    options = vars(ReadOptions())
    for name in reading.keys() - options:
        raise DataError(f"Study has no option {name!r}. {suggest(name, [*given, *options])}")

    def require(name: str, valid: object, expected: str, show: Callable[[Any], str] = repr) -> None:
        if not valid:
            raise DataError(f"{name} must {expected}, but it is {show(given[name])}.")

    for name in COSTS:
        if isinstance(given[name], str | Mapping):
            check_amounts(given[name], name)
        else:
            valid = isinstance(given[name], Real) and 0 <= float(given[name]) < np.inf
            require(name, valid, "be a number, 0 or more, in the outcome's units")
    propensity, fill = given["propensity"], given["blank_treatment"]
    for one in propensity.values() if isinstance(propensity, Mapping) else [propensity]:
        valid = isinstance(one, str | None) or (isinstance(one, Real) and 0 < float(one) < 1)
        require("propensity", valid, "be a number strictly between 0 and 1, or a column's name", shown)
    for name in ("minimize", "complete_cases"):
        require(name, isinstance(given[name], bool | np.bool_), "be True or False")
    require("blank_treatment", fill is None or (isinstance(fill, int) and fill in (0, 1)), "be 0 or 1")
    for name in ("where", "yes"):
        valid = isinstance(given[name], Mapping | None)
        require(name, valid, "map columns to values, as in {'arm': 2}", shown)
    valid = isinstance(given["eligible"], Mapping | None)
    require("eligible", valid, "map arms to columns, as in {'text': 'has_phone'}", shown)
    check_choice("parity", given["parity"], PARITIES)
    if given["treatment"] is None and (given["treatment_cost"] or fill is not None):
        raise no_treatment("treatment_cost" if given["treatment_cost"] else "blank_treatment")


def no_treatment(what: str) -> DataError:
    """The error for something that needs take-up, in a study that has none."""
    return DataError(
        f"{what} needs to know who took the treatment, and the study has no such column. Name it with "
        "--treatment (in Python, treatment=)."
    )


def read_costs(
    table: Table, labels: Sequence[str], given: Mapping[str, Any], eligible: Any
) -> dict[str, Any]:
    """The two costs by name: a number where one was given, and otherwise an array over the table's rows.

    That of treatment is [n], or by arm [arms, n]. That of encouragement has the shape of a policy.
    """
    treatment, encouragement = (
        float(given[name]) if isinstance(given[name], Real) else given[name] for name in COSTS
    )
    if isinstance(treatment, str):
        treatment = amount(table, treatment, "treatment cost")
    elif isinstance(treatment, Mapping):
        entries = by_arm(labels, treatment, "treatment cost")
        treatment = np.stack([amount(table, one, "treatment cost") for one in entries])
    if not isinstance(encouragement, float):
        encouragement = amounts(table, labels, encouragement, "encouragement cost", eligible)
    return dict(zip(COSTS, (treatment, encouragement), strict=True))


def _plain(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {str(arm): _plain(value) for arm, value in given.items()}
    return given if isinstance(given, str | None) else float(given)


def plain_settings(given: Mapping[str, Any], roles: Roles) -> dict[str, Any]:
    """The settings with patterns expanded, as JSON can hold them. Optional ones are there only if given."""
    settings: dict[str, Any] = {
        name: getattr(roles, name) for name in ("encouragement", "treatment", "outcome")
    }
    settings |= {
        "covariates": list(roles.covariates),
        "group": list(roles.groups) if roles.groups[1:] else roles.group,
        "features": list(roles.features),
        "weights": roles.weights,
        "cluster": roles.cluster,
        "strata": list(roles.strata),
        "propensity": _plain(given["propensity"]),
        "minimize": bool(given["minimize"]),
        **{name: _plain(given[name]) for name in COSTS},
    }
    optional = {
        "where": {str(k): list(map(str, as_tuple(v))) for k, v in (given["where"] or {}).items()},
        **{name: {str(k): str(v) for k, v in (given[name] or {}).items()} for name in ("yes", "eligible")},
        **{name: list(map(str, as_tuple(given[name]))) for name in ("categorical", "numeric", "doses")},
        "control": None if given["control"] is None else str(given["control"]),
        "parity": roles.groups[1:] and roles.parity,
        "complete_cases": bool(given["complete_cases"]),
    }
    settings |= {name: value for name, value in optional.items() if value}
    if given["blank_treatment"] is not None:
        settings["blank_treatment"] = int(given["blank_treatment"])
    return settings
