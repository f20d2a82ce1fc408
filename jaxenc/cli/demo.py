"""``jaxenc demo``."""

from jaxenc.cli.fit import policy_files
from jaxenc.cli.options import Json, MaybeOutFolder, Seed
from jaxenc.cli.results import check_folder, deliver

BUDGET, TAKEUP_GAP = 0.3, 0.05
_SOURCE = (
    "The 401(k) study of Abadie (2003): eligibility (e401k) encourages taking part (p401k), and the outcome "
    "is net financial assets in $1,000 (nettfa). Group 1 is male respondents."
)


def demo(*, out: MaybeOutFolder = None, seed: Seed = 0, json: Json = False) -> None:
    """Audit a real study of 401(k) eligibility, then learn a policy from it. Needs no file and no network."""
    check_folder(out)

    from jaxenc.auditing.audit import audit
    from jaxenc.data.study import Study
    from jaxenc.datasets.demo import demo_data
    from jaxenc.learning.constraints import Budget, TakeupParity
    from jaxenc.learning.learn import learn

    table = demo_data()
    study = Study(
        table,
        encouragement="e401k",
        treatment="p401k",
        outcome="nettfa",
        group="male",
        covariates=["inc", "age", "marr", "fsize"],
    )
    audited = audit(study, budget=BUDGET, seed=seed)
    fitted = learn(study, constraints=[Budget(BUDGET), TakeupParity(TAKEUP_GAP)], seed=seed)
    if not json:
        print(_SOURCE, end="\n\n")
    deliver(
        audited,
        fitted,
        out=out,
        json=json,
        files=policy_files(fitted) | {"401k.csv": table.to_csv(index=False)},
        document=fitted.to_dict() | {"audit": audited.to_dict()},
        note=_SOURCE,
    )
