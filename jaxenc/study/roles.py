"""Which column plays which part in a study."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from jaxenc.errors import DataError, suggest
from jaxenc.files import words
from jaxenc.files.options import as_tuple
from jaxenc.files.table import Table
from jaxenc.wording.phrases import shown


@dataclass(frozen=True)
class Roles:
    """Column names, as the table spells them. ``features`` are the columns that the policy sees."""

    encouragement: str
    treatment: str | None
    outcome: str
    covariates: tuple[str, ...]
    groups: tuple[str, ...]
    features: tuple[str, ...]
    weights: str | None
    cluster: str | None
    strata: tuple[str, ...]
    eligibility: tuple[str, ...] = ()
    parity: str = "combinations"

    @property
    def group(self) -> str | None:
        """The group column, or what to call the groups of several."""
        return "group" if self.groups[1:] and self.parity == "each" else " & ".join(self.groups) or None

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        """The columns that the nuisance models see."""
        return tuple(
            dict.fromkeys((*self.covariates, *self.features, *self.groups, *self.strata, *self.eligibility))
        )


def _group_columns(table: Table, given: Any) -> tuple[str, ...]:
    """One name or several. Commas part the names in a text that is not itself a column's name."""
    if not all(isinstance(name, str | int) for name in as_tuple(given)):
        raise DataError(f"group must be the name of a column, or a list of names, but it is {shown(given)}.")
    names = [
        part for name in as_tuple(given) for part in ([name] if table.has(name) else str(name).split(","))
    ]
    return tuple(dict.fromkeys(table.find(name, "group column") for name in names))


def find_roles(table: Table, settings: dict[str, Any], propensities: Iterable[str]) -> Roles:
    """Match the names in ``settings`` to the table's columns, and refuse a column in two clashing parts."""
    single: dict[str, Any] = {}
    for role in ("encouragement", "treatment", "outcome", "weights", "cluster"):
        name = settings[role]
        optional = name is None and role in ("treatment", "weights", "cluster")
        if not optional and not isinstance(name, str | int):
            raise DataError(f"{role} must be the name of one column, but it is {shown(name)}.")
        single[role] = None if optional else table.find(name, f"{role} column")
    groups = _group_columns(table, settings["group"])
    eligibility = tuple(table.find(name, "eligible column") for name in (settings["eligible"] or {}).values())
    # Everything that follows the encouragement would leak it, and the effect with it, into the models.
    after = {single[role]: role for role in ("outcome", "treatment", "encouragement")}
    if single["outcome"] == single["encouragement"]:
        raise DataError(
            f"Column {shown(single['outcome'])} is both the encouragement and the outcome. Name two columns."
        )
    reserved = {*after, single["weights"], single["cluster"], *propensities}
    covariates = find_columns(table, settings["covariates"], "covariate", reserved)
    if settings["features"] is None:
        features = tuple(name for name in covariates if name not in groups)
    else:
        features = find_columns(table, settings["features"], "feature", reserved | {*groups})
    strata = find_columns(table, settings["strata"], "strata column", reserved)
    before = {"a covariate": covariates, "a feature": features, "a strata column": strata}
    before |= {"the group column": groups, "a column of eligibility": eligibility}
    before |= {f"the {role} column": as_tuple(single[role]) for role in ("weights", "cluster")}
    for role, names in (before | {"the propensity column": tuple(propensities)}).items():
        for name in names:
            if name in after:
                raise DataError(
                    f"Column {shown(name)} is the {after[name]}, so it cannot also be {role}, which must be "
                    "settled before the encouragement. Take it out, or name another column."
                )
    several: dict[str, Any] = {
        "covariates": covariates,
        "features": features,
        "groups": groups,
        "strata": strata,
    }
    return Roles(**single, **several, eligibility=eligibility, parity=settings["parity"])


def find_columns(table: Table, names: Any, role: str, reserved: Iterable[str | None] = ()) -> tuple[str, ...]:
    """The columns with these names. A pattern such as ``*_list`` matches any that is not ``reserved``."""
    unreserved = [name for name in table.names if name and name not in reserved]
    # A set has no order of its own, and the order of the columns must not change from run to run.
    ordered = sorted(names, key=str) if isinstance(names, set | frozenset) else as_tuple(names)
    found: list[str] = []
    for name in ordered:
        key = words.name_key(name)
        if table.has(name) or not set(key) & set("*?["):
            found.append(table.find(name, role))
            continue
        matched = [column for column in unreserved if fnmatchcase(words.name_key(column), key)]
        if not matched:
            raise DataError(
                f"No column matches the {role} pattern {shown(name)}. {suggest(name, unreserved)}"
            )
        found += matched
    return tuple(dict.fromkeys(found))
