"""The outputs of every command and public function on small simulated studies.

python -m tests.recorded.outputs [NAME ...] stores them anew. Do that only for a change that is meant to alter
them, and read the difference. A change of shape must leave them as they are.
"""

import contextlib
import gzip
import io
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import LinearSVC

import jaxenc as je
from experiments import awkward
from experiments.case_studies.audit_claims import STUDIES
from experiments.case_studies.audit_designs import DESIGNS as AUDITED
from experiments.robust.designs import CELLS, DESIGNS
from jaxenc.cli.main import main

FOLDER = Path(__file__).parent
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "group": "group"}
GLM = {"nuisance": "glm"}
LIMITS = [je.Budget(0.3), je.TakeupParity(0.15)]
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def plain(value):
    """Any output in the types of JSON."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("list")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    elif hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [*map(plain, value)]
    if isinstance(value, float):
        return float(f"{value:.9g}") if np.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


def attempt(function, *arguments, **options):
    """What a call returns or refuses, with its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", je.JaxencWarning)
        try:
            found = {"result": plain(function(*arguments, **options))}
        except je.JaxencError as error:
            found = {
                type(error).__name__: str(error),
                "attainable": plain(getattr(error, "attainable", None)),
            }
    return found | {"raised": [str(one.message) for one in caught if one.category is je.JaxencWarning]}


def simulated(name="minority", rows=2000, **settings):
    return je.Study(je.simulate(name, rows), **ROLES | {"covariates": ["x*"]} | settings)


def messy():
    table = je.simulate("minority", 1500)
    row = np.arange(1500)
    table = table.assign(
        x1=table.x1.mask(row == 7, 9000.0),
        x2=table.x2.mask(row % 50 == 0, -99),
        x_id=row,
        x_zip=[f"{code:03}" for code in row % 7],
        x_blank=np.nan,
        x_region=np.array(["NA", "EU", "AS"])[row % 3],
        x_copy=table.group,
        treated=table.treated.mask((row % 9 == 0) & (table.encouraged == 1)),
        outcome=table.outcome.mask(row == 3, 5e4).mask((row % 4 == 1) & (table.encouraged == 0)),
        weight=np.where(row == 11, 400.0, 1.0),
        site=row % 25,
    )
    return je.Study(table, **ROLES, covariates=["x*"], weights="weight", cluster="site", propensity=0.2)


def fitted(study, *arguments, **options):
    fit = je.learn(study, *arguments, **GLM | {"frontier": False} | options)
    people = study.table.head(60)
    lists = (
        fit.policy.probability(people),
        fit.policy.assign(people, at_most=5),
        fit.deterministic.assign(people),
    )
    return fit.to_dict() | {"lists": lists, "again": je.evaluate(study, fit.policy, **GLM).warnings}


def bounded(function, study, *arguments, **options):
    result = function(study, *arguments, **options)
    chances = result.policy.probability(study.table.head(60)) if hasattr(result, "policy") else None
    return result.to_dict() | {"chances": chances}


@case
def evaluations():
    study, people = simulated(treatment_cost=0.1, minimize=True), je.simulate("minority", 900, seed=1)
    for policy in ("everyone", "nobody", "observed", 0.3, "column:treated", "evryone"):
        yield attempt(je.evaluate, study, policy, **GLM)
    for estimator in ("direct", "inverse-propensity"):
        yield attempt(je.compare, study, study.table.x1 > 0, 0.5, estimator=estimator, **GLM)
    for condition in awkward.CONDITIONS:
        yield attempt(je.evaluate, awkward.study(condition, 0, 1200), "everyone", **GLM)
    yield attempt(je.evaluate, study, "everyone")
    yield attempt(je.evaluate, messy(), "everyone", **GLM)
    yield attempt(je.evaluate, simulated("pretrial", covariates=["fta", "nca"]), "everyone", **GLM)
    yield attempt(je.evaluate, study, 0.4, population=people.query("x1 > 0.8").drop(columns="x4"), **GLM)
    own = je.Nuisance(propensity=LinearSVC(), takeup="glm", outcome=KNeighborsRegressor())
    yield attempt(je.evaluate, awkward.study("uneven weights", 0, 600), 0.4, nuisance=own)
    yield attempt(je.takeup_gap_range, study, **GLM)
    scores, chance = je.scores(study, **GLM), (study.table.x1 > 0).to_numpy()
    yield plain([je.policy_value(scores, chance), je.policy_takeup(scores, chance)])
    yield plain(je.takeup_gap(scores, chance, study.group == 1))
    yield attempt(lambda: je.effects(simulated(), **GLM).predict(people.head(20).assign(x2=np.nan)))
    yield attempt(je.read_table, io.StringIO("Survey of 2020\n\na;b\n1,5;x\n2,5;y\n# end\nTotal;\n"))
    yield plain([je.demo_data().mean(), je.simulate("snap", 5)])


@case
def audits():
    for name in ("takeup-gap", "efficacy-gap", "no-gap"):
        yield attempt(je.audit, simulated(name, 5000), **GLM)
    for design in list(AUDITED.values())[2:]:
        yield attempt(je.audit, design.study(4000, 0), **GLM)
    yield attempt(je.audit, simulated("takeup-gap", 4000, minimize=True), efficacy="unconfounded", **GLM)
    yield attempt(je.audit, simulated(group=None, treatment_cost=0.2), **GLM)
    yield attempt(je.audit, STUDIES["rare, 8 groups"].study(2000, 0), **GLM)
    yield attempt(je.audit, awkward.study("missing outcomes", 0), **GLM)
    yield attempt(je.audit, messy(), **GLM)


@case
def fits():
    study, linear = simulated(), je.Linear()
    yield attempt(fitted, study, "auto", LIMITS, frontier=True)
    yield attempt(fitted, study, linear, [je.Budget(0.3), je.TakeupParity(0.01)])
    yield attempt(fitted, study, linear, LIMITS, method="certified")
    yield attempt(fitted, study, linear, LIMITS, method="two-stage", denoise=False)
    yield attempt(fitted, study, linear, LIMITS, method="pareto", reference="observed", allowance=0.1)
    people = je.simulate("minority", 3000, seed=1).query("x1 > -1")
    yield attempt(fitted, study, linear, [je.Budget(people=500), LIMITS[1]], population=people)
    yield attempt(fitted, study, linear, [je.Budget(0.05), je.TakeupFloor(0.9)], method="naive")
    own = [je.MomentLimit(np.exp(study.table.x1), 0.4), je.GainParity(0.5)]
    yield attempt(fitted, study, je.Threshold(), own, method="one-stage", takeup_gap_penalty=0.5)
    yield attempt(fitted, awkward.study("small groups", 0, 2000), linear, LIMITS, method="naive")
    yield attempt(fitted, messy(), je.MLP(hidden=4), LIMITS[:1], method="naive", folds=3)
    yield attempt(je.frontier, study, policy=linear, constraints=LIMITS, penalties=[0, 1], **GLM)
    gain, features = np.diff(je.scores(study, **GLM).value, axis=0)[0], study.feature_matrix
    problem = je.Problem(features, gain, np.ones((1, 2000)), np.array([0.3]), leeway=np.array([0.2]))
    solution = je.solve(problem, linear, jax.random.key(0))
    yield plain(
        [solution.value, solution.violation, solution.multipliers, solution.probability(features[:20])]
    )
    yield plain(je.exact_rule(gain, problem.lifts, problem.limits, leeway=problem.leeway).value)


@case
def worst_cases():
    for name in (
        "pretrial",
        "sparse",
        "override",
        "mixed",
        "confounded",
        "misstated",
        "blanks-trial",
        "silent",
    ):
        design = DESIGNS[name]
        study = design.sample(0, 1500)
        yield attempt(bounded, je.bounds, study, "everyone", **design.options)
        yield attempt(bounded, je.scorecard, study, CELLS, sensitivity=False, **design.card)
    study, quick = DESIGNS["slope"].sample(0), {"sensitivity": False}
    limits = [je.Budget(0.55), je.TakeupParity(0.3), je.TakeupFloor(0.1), je.EncouragementParity(0.4)]
    for options in ({}, {"safe": True}, {"fractional": True}, {"takeup_gap_penalty": 0.5}):
        yield attempt(bounded, je.scorecard, study, CELLS, constraints=limits, **quick | options)
    for options in ({}, {"safe": True}, {"policy": je.Linear(), "takeup_gap_penalty": 0.5}):
        yield attempt(bounded, je.learn_robust, study, constraints=limits, **quick | options)
    yield attempt(bounded, je.learn_robust, DESIGNS["null"].sample(0), safe=True, **quick)
    yield attempt(bounded, je.scorecard, DESIGNS["pretrial"].sample(0), CELLS, split="age", **quick)
    for impossible in (je.TakeupFloor(0.99), je.GainParity(0.1)):
        yield attempt(bounded, je.scorecard, study, CELLS, constraints=impossible, **quick)
        yield attempt(bounded, je.learn_robust, study, constraints=impossible, **quick)
    small = awkward.study("small groups", 0, 2000)
    yield attempt(bounded, je.learn_robust, small, constraints=LIMITS, **GLM | quick)
    yield attempt(bounded, je.bounds, messy(), 0.5, uncertainty=je.Uncertainty(lipschitz=0.01), **GLM | quick)


@case
def sweeps():
    config = {"rows": 1000, "seeds": 2, "population": 10_000, "limits": {"budget": 0.3, "takeup_gap": 0.2}}
    for more in (
        {"simulators": "minority", "methods": ["calibrated", "two-stage"]},
        {"simulators": "households", "methods": "naive", "denoise": True, "sees_group": True},
    ):
        with tempfile.TemporaryDirectory() as folder:
            yield attempt(je.sweep, config | more, folder)
            yield attempt(lambda more=more: je.summarise_sweep(je.sweep(config | more, folder)))


@case
def commands():
    flags = " ".join(f"--{role} {column}" for role, column in ROLES.items()) + " --nuisance glm"
    lines = [
        f"evaluate study.csv {flags} --covariates x* --policy everyone --versus 0.5 --out out",
        f"audit study.csv {flags} --covariates x* --out out",
        f"fit study.csv {flags} --covariates x* --budget 0.3 --takeup-gap 0.15 --out out",
        "assign out/policy.jaxenc study.csv --out list.csv --at-most 100 --json",
        f"scorecard court.csv {flags} --covariates fta,nca,age --cells fta,nca --budget 0.2 --out out",
        "sweep sweep.toml --out swept --json",
        "demo --out out",
    ]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        je.simulate("minority", 2000).to_csv("study.csv", index=False)
        je.simulate("pretrial", 3000).to_csv("court.csv", index=False)
        Path("sweep.toml").write_text(
            'simulators="linear"\nrows=200\nseeds=2\nmethods="naive"\npopulation=5000'
        )
        for line in lines:
            out, err = io.StringIO(), io.StringIO()
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
                status = main(line.split())
            found = {"status": status, "err": err.getvalue()}
            found["out"] = json.loads(out.getvalue()) if "--json" in line else out.getvalue()
            if "--out out" in line:
                page = re.sub(
                    r"<(svg|style).*?</\1>|<[^>]*>", " ", Path("out/report.html").read_text(), flags=re.S
                )
                found |= {
                    "json": json.loads(Path("out/results.json").read_text()),
                    "page": " ".join(page.split()),
                }
            yield plain(found)
        yield plain(pd.read_csv("list.csv").head(100))


def stored(name):
    return json.loads(gzip.decompress((FOLDER / f"{name}.json.gz").read_bytes()))


def current(name):
    with warnings.catch_warnings(action="ignore", category=je.JaxencWarning):
        return list(CASES[name]())


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        (FOLDER / f"{name}.json.gz").write_bytes(gzip.compress(json.dumps(current(name)).encode(), mtime=0))
