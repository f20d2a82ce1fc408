"""``jaxenc demo``."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from jaxenc.cli.fit import policy_files
from jaxenc.cli.options import Json, MaybeOutFolder, Seed
from jaxenc.cli.results import check_folder, deliver

if TYPE_CHECKING:
    from pandas import DataFrame


class _Demo(NamedTuple):
    """A study, and what to ask of it."""

    source: str
    table: "DataFrame"
    roles: dict[str, Any]
    auditing: dict[str, Any]
    learning: dict[str, Any]


def _savings() -> _Demo:
    from jaxenc.datasets.demo import demo_data
    from jaxenc.learning.constraints import Budget, TakeupParity

    source = (
        "The 401(k) study of Abadie (2003), of 9,275 households. Being made eligible for a plan is the "
        "encouragement, and taking part is the treatment."
    )
    labels = {
        "e401k": "eligibility",
        "p401k": "joining a 401(k) plan",
        "nettfa": "net financial assets ($1,000)",
    }
    labels |= {"inc": "income ($1,000)", "marr": "marital status", "fsize": "family size"}
    roles = {"encouragement": "e401k", "treatment": "p401k", "outcome": "nettfa", "group": "male"}
    values = {"male": {0: "women", 1: "men"}, "marr": {0: "unmarried", 1: "married"}}
    described = {"covariates": ["inc", "age", "marr", "fsize"], "labels": labels, "value_labels": values}
    return _Demo(
        source,
        demo_data(),
        roles | described,
        {"budget": 0.3},
        {"constraints": [Budget(0.3), TakeupParity(0.05)]},
    )


def _outreach() -> _Demo:
    from jaxenc.datasets.demo import OUTREACH_PRICES, outreach_data
    from jaxenc.learning.constraints import Spend, TakeupParity
    from jaxenc.solver.trees.rule import Tree

    source = (
        "Simulated data. A council invites households to claim a heating grant, by a letter ($2) or a home "
        "visit ($12), with $2 to spend for each household."
    )
    roles = {
        "encouragement": "offer",
        "control": "none",
        "treatment": "claimed",
        "outcome": "debt",
        "group": "age",
    }
    described = {
        "covariates": ["online", "bill", "income", "household"],
        "propensity": {"letter": 0.4, "visit": 0.2},
        "minimize": True,
        "labels": {
            "claimed": "claiming the grant",
            "debt": "energy debt ($)",
            "bill": "yearly bill ($)",
            "online": "internet at home",
        },
        "value_labels": {"age": {"65+": "older people", "under 65": "younger people"}},
    }
    spend = Spend(2.0, OUTREACH_PRICES)
    learning = {"policy": Tree(2), "constraints": [spend, TakeupParity(0.03)]}
    return _Demo(source, outreach_data(), roles | described, {"prices": OUTREACH_PRICES}, learning)


def demo(
    name: Literal["401k", "outreach"] = "401k",
    /,
    *,
    out: MaybeOutFolder = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Audit a study, then learn a policy from it. Needs no file and no network.

    Args:
        name: 401k is a real study of eligibility for a savings plan. outreach is simulated: targeting alone
            widens a gap in take-up, and a second channel closes it at a price.
    """
    check_folder(out)

    from jaxenc.auditing.audit import audit
    from jaxenc.learning.learn import learn
    from jaxenc.study.study import Study

    chosen = _savings() if name == "401k" else _outreach()
    study = Study(chosen.table, **chosen.roles)
    audited, fitted = audit(study, **chosen.auditing, seed=seed), learn(study, **chosen.learning, seed=seed)
    if not json:
        print(chosen.source, end="\n\n")
    deliver(
        audited,
        fitted,
        out=out,
        json=json,
        files=policy_files(fitted) | {f"{name}.csv": chosen.table.to_csv(index=False)},
        document=fitted.to_dict() | {"audit": audited.to_dict()},
        note=chosen.source,
    )
