"""The commands, called in this process, against the library and the fixed interface."""

import json
import os
import re
import shlex
import sqlite3
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.cache import enable_cache
from jaxenc.cli.main import main

CONFIGS = Path(__file__).parents[2] / "configs"
ROLES = {"encouragement": "offer", "treatment": "took", "outcome": "gain", "group": "band"}
STUDY = (
    "study.csv --encouragement offer --treatment took --outcome gain --group band --covariates x,town "
    "--nuisance glm"
)
CONFIG = "".join(f'{role} = "{name}"\n' for role, name in ROLES.items()) + 'covariates = ["x", "town"]\n'
LABELS = ["$50k+ [bold]$", "<script>\x1b[31m"]


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="module")
def table():
    random, rows = np.random.default_rng(0), 600
    x, offer, band = random.normal(size=rows), random.integers(0, 2, rows), random.integers(0, 2, rows)
    took = random.random(rows) < 0.1 + 0.3 * band + 0.4 * offer
    return pd.DataFrame(
        {
            "id": [f"{n:04d}" for n in range(rows)],
            "offer": offer,
            "took": took.astype(int),
            "gain": (4 * took * x + random.normal(size=rows)).round(4),
            "band": np.array(LABELS)[band],
            "x": x.round(4),
            "town": random.choice(["Leeds", "York"], rows),
        }
    )


@pytest.fixture
def run(table, tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds study.csv."""
    monkeypatch.chdir(tmp_path)
    table.to_csv("study.csv", index=False)

    def run_line(line):
        status = main(shlex.split(line))
        return Run(status, *capsys.readouterr())

    return run_line


@pytest.fixture(scope="module")
def fitted(table, tmp_path_factory):
    """The folder that a fit wrote."""
    folder = tmp_path_factory.mktemp("fit")
    table.to_csv(folder / "study.csv", index=False)
    line = f"fit {STUDY} --budget 0.3 --method naive --no-frontier --note Simulated --out {folder}"
    assert main(shlex.split(line.replace("study.csv", str(folder / "study.csv")))) == 0
    return folder


@pytest.fixture
def called(monkeypatch):
    """The arguments with which fit calls the library, which is then stopped."""
    calls = {}

    def record(study, **arguments):
        calls.update(arguments, study=study)
        raise je.JaxencError("Recorded.")

    monkeypatch.setattr("jaxenc.learning.learn.learn", record)
    return calls


@pytest.mark.quick
def test_evaluate_prints_the_librarys_figures_alone_as_json(run, table):
    result = run(f"evaluate {STUDY} --policy everyone --seed 3 --json")
    study = je.Study(table, **ROLES, covariates=["x", "town"])
    expected = je.evaluate(study, "everyone", nuisance="glm", seed=3)
    found = json.loads(result.out)
    assert found["gain"] == pytest.approx(expected.gain.to_dict())
    assert set(found["gain"]) == {"estimate", "se", "low", "high"}
    assert {"rows", "rows_dropped", "warnings", "value", "takeup", "encouraged", "takeup_gain"} <= set(found)
    assert list(found["groups"]) == LABELS


def test_labels_stay_text_and_warnings_go_once_to_standard_error(run, table):
    table.assign(gain=table.gain.where(table.index > 0)).to_csv("study.csv", index=False)
    result = run(f"evaluate {STUDY} --policy everyone --versus 0.5 --complete-cases")
    assert result.status == 0
    assert "[bold]$" in result.out
    assert "\x1b" not in result.out + result.err
    assert (result.err.count("Dropped 1 of 600 rows"), result.out.count("Dropped")) == (1, 0)


def test_fit_writes_its_files(fitted):
    results = json.loads((fitted / "results.json").read_text())
    assert results["rows"] == 600
    report = (fitted / "report.html").read_text()
    assert "Simulated" in report
    assert "<script" not in report
    assert set(je.load(fitted / "policy-deterministic.jaxenc").probability(fitted / "study.csv")) == {0, 1}


def test_assign_writes_one_row_for_each_person_from_any_form(run, fitted, table):
    table[::-1].rename(columns=str.upper).to_csv("new.csv", sep=";", decimal=",", encoding="utf-16")
    for data, out in (("study.csv", "a.csv"), ("new.csv", "b.csv")):
        assert (
            run(f"assign {fitted}/policy.jaxenc {data} --out {out} --id id --at-most 100 --seed 4").status
            == 0
        )
    first, second = (pd.read_csv(name, dtype={0: str}) for name in ("a.csv", "b.csv"))
    assert list(first.columns) == ["id", "probability", "encourage", "capped_probability"]
    assert first.capped_probability.sum() == pytest.approx(100)
    assert list(first.id) == list(table.id)
    assert first.encourage.sum() == 100
    np.testing.assert_allclose(first.probability, je.load(fitted / "policy.jaxenc").probability(table))
    np.testing.assert_array_equal(first.iloc[:, :3], second.iloc[::-1, :3])


def test_assign_counts_what_is_new_and_guards_what_it_copies(run, fitted, table):
    table.head(3).assign(town=["Hull", "", "York"], name="=cmd()").to_csv("new.csv", index=False)
    result = run(f"assign {fitted}/policy.jaxenc new.csv --out list.csv --keep name --json")
    assert json.loads(result.out)["rows"] == 3
    assert "unseen in training ('Hull') in 1 row" in result.err
    assert list(pd.read_csv("list.csv").name) == ["'=cmd()"] * 3


def test_evaluating_a_policy_on_its_own_rows_is_noticed(run, fitted):
    assert "trained on these very rows" in run(f"evaluate {STUDY} --policy {fitted}/policy.jaxenc").err


def test_audit_names_a_driver_and_leaves_an_earlier_policy_alone(run):
    Path("out").mkdir()
    Path("out/policy.jaxenc").write_text("earlier")
    result = run(f"audit {STUDY} --budget 0.2 --out out --json")
    assert json.loads(result.out)["driver"] in ("takeup", "efficacy", "alignment", "inconclusive")
    assert result.out == Path("out/results.json").read_text()
    assert "policy.jaxenc is from an earlier run" in result.err
    assert Path("out/policy.jaxenc").read_text() == "earlier"


@pytest.mark.slow
def test_limits_that_cannot_be_met_exit_3_and_write_nothing(run):
    result = run(f"fit {STUDY} --takeup-floor 0.99 --method naive --no-frontier --out out")
    assert (result.status, result.out, Path("out").exists()) == (3, "", False)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fti", 'Did you mean "fit"'),
        (f"fit {STUDY}", "--out"),
        (f"fit {STUDY} --out out --budgte 0.3", "--budget"),
        (f"fit {STUDY} --out out --budget lots", "lots"),
        (f"fit {STUDY} --out out --budget 30", "30"),
        (f"fit {STUDY} --out out --budget nan", "nan"),
        (f"fit {STUDY} --out out --policy lineer", "Did you mean 'linear'"),
        (f"fit {STUDY} --out out --group-budget 0.3", "women=0.3"),
        (f"fit {STUDY} --out out --takeup-gap-over a,b", "needs --takeup-gap"),
        (f"fit {STUDY} --out out --policy mlp --increasing x", "monotone"),
        (f"fit {STUDY} --out out --seed -1", "--seed"),
        (f"fit {STUDY} --out out --where town", "COL=VALUE"),
        (f"fit {STUDY} --out out --weights x", "negative value"),
        (f"fit {STUDY} --out study.csv", "study.csv is a file, not a folder"),
        ("fit study.csv --out out --outcome gain", "--encouragement, --covariates"),
        (f"evaluate {STUDY}", "needs --policy"),
        (f"evaluate {STUDY} --policy evryone", "Did you mean 'everyone'"),
        (f"evaluate {STUDY} --policy study.csv", "not a jaxenc policy file"),
        (f"evaluate {STUDY} --policy column:x", "chances from 0 to 1"),
        (f"evaluate no{STUDY} --policy nobody", "Cannot read nostudy.csv"),
        ("assign absent.jaxenc study.csv --out list.csv", "Cannot read the policy file"),
        ("assign absent.jaxenc study.csv --out ./study.csv", "overwrite the input"),
        ("assign absent.jaxenc study.csv --out list.xlsx", "writes CSV"),
    ],
    ids=lambda value: value.replace(STUDY, "STUDY"),
)
def test_bad_input_exits_2_with_a_message_and_no_output(line, message, run):
    result = run(line)
    assert (result.status, result.out, os.listdir()) == (2, "", ["study.csv"])
    assert message in result.err


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (je.InfeasibleError("No policy."), 3),
        (KeyboardInterrupt, 130),
        (MemoryError, 1),
        (ZeroDivisionError, 1),
    ],
)
def test_a_late_failure_shows_no_traceback_and_leaves_earlier_results(error, status, run, monkeypatch):
    def fail(*_, **__):
        raise error

    Path("results.json").write_text("earlier")
    monkeypatch.setattr("jaxenc.report.html.render", fail)
    result = run(f"evaluate {STUDY} --policy everyone --out .")
    assert (result.status, Path("results.json").read_text()) == (status, "earlier")
    assert "Traceback" not in result.err


def test_every_limit_and_setting_reaches_the_library(run, called):
    run(
        f"fit {STUDY} --out out --budget 0.3 --takeup-budget 0.5 --takeup-gap 0.1 "
        "--takeup-gap-over 'a,\"b,c\"' "
        "--encouragement-gap 0.2 --gain-gap 4 --group-budget '>=65=0.2' --takeup-floor 0.1 --takeup-floor "
        "a=0.15 --method pareto --confidence 0.9 --reference observed --allowance 0.5 --takeup-gap-penalty "
        "2 --folds 3 --increasing x --clip 0.05 --seed 8 --minimize --treatment-cost 0.2 --propensity 0.5 "
        "--where town=york"
    )
    study = called.pop("study")
    assert (study.sign, study.treatment_cost, study.propensity[0], set(study.table.town)) == (
        -1,
        0.2,
        0.5,
        {"York"},
    )
    assert called == {
        "constraints": [
            je.Budget(0.3),
            je.Budget(0.5, on="takeup"),
            je.TakeupParity(0.1, over=("a", "b,c")),
            je.EncouragementParity(0.2),
            je.GainParity(4),
            je.Budget(0.2, group=">=65"),
            je.TakeupFloor(0.1),
            je.TakeupFloor(0.15, group="a"),
        ],
        "policy": je.Monotone(increasing=["x"]),
        "nuisance": je.Nuisance(propensity="glm", takeup="glm", outcome="glm", clip=0.05),
        "population": None,
        "method": "pareto",
        "confidence": 0.9,
        "reference": "observed",
        "allowance": 0.5,
        "takeup_gap_penalty": 2,
        "folds": 3,
        "seed": 8,
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_beats_a_commands_table_which_beats_the_top_level(encoding, run, called):
    Path("c.toml").write_text(
        CONFIG
        + "budget = 0.1\nseed = 1\nfolds = 2\nminimize = true\npropensity = 0.5\nwhere = {town = ['York']}\n"
        "cells = 'x,town'\n[fit]\nbudget = 0.2\ntakeup-gap = 0.4\nseed = 2\n[audit]\nbudget = 0.9\n",
        encoding,
        newline="\r\n",
    )
    run("fit study.csv --config c.toml --out out --takeup-gap 0.3 --seed 0 --no-minimize --covariates x")
    assert called["constraints"] == [je.Budget(0.2), je.TakeupParity(0.3)]
    assert (called["seed"], called["folds"], called["study"].sign) == (0, 2, 1)
    assert (called["study"].roles.covariates, set(called["study"].table.town)) == (("x",), {"York"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("budgte = 0.3", "Unknown key 'budgte' in c.toml. Did you mean 'budget'"),
        ("[audit]\ntakeup_gap = 0.3", r"'takeup_gap' in the \[audit\] table"),
        ("[fitt]\nbudget = 0.3", "Unknown table 'fitt'.*Did you mean 'fit'"),
        ("budget = 'lots'", "'budget' in c.toml is 'lots'. It should be a valid number"),
        ("budget = true", "'budget'"),
        ("method = 'best'", "'two-stage'"),
        ("policy = 'os:system'", "not known"),
        ("data = 'study.csv'", "on the command line"),
        ("takeup-gap = 0.1\ntakeup_gap = 0.2", "set twice"),
        ("budget = 0,3", "not valid TOML.*line 6"),
    ],
)
def test_a_faulty_config_is_refused_with_its_key(text, message, run):
    Path("c.toml").write_text(CONFIG + text)
    result = run("fit study.csv --config c.toml --out out")
    assert result.status == 2
    assert re.search(message, result.err)


@pytest.mark.parametrize(
    "config", [path.name for path in sorted(CONFIGS.glob("*.toml")) if "sweep" not in path.name]
)
def test_the_shipped_configs_have_only_known_keys(config, run):
    assert (
        "Cannot read absent.csv"
        in run(f"evaluate absent.csv --config {CONFIGS / config} --policy nobody").err
    )


def test_illinois_needs_its_one_setting_and_then_gives_the_published_takeup(run, real_study):
    data, config = real_study("illinois_surveys.dta"), CONFIGS / "illinois.toml"
    result = run(f"evaluate {data} --config {config} --policy everyone --complete-cases --json")
    assert json.loads(result.out)["takeup_gain"]["estimate"] == pytest.approx(0.657, abs=0.02)
    Path("c.toml").write_text(config.read_text().replace("blank_treatment = 0", ""))
    refused = run(f"evaluate {data} --config c.toml --policy everyone")
    assert refused.status == 2
    assert "blank for the whole not encouraged arm" in refused.err


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from jaxenc.cli.main import COMMANDS, main\n"
        "assert not any(main([*words, '--help']) for words in [[], *([name] for name in COMMANDS)])\n"
        "sys.exit(sorted({'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


def test_an_interrupt_that_python_discards_still_stops_the_command():
    script = """
import sys, time
from jaxenc.cli import main

class Finalised:
    def __del__(self):
        raise KeyboardInterrupt

def work(*_, **__):
    Finalised()
    for _ in range(1000):
        time.sleep(0.01)

main._run = work
sys.exit(main.main())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 130
    assert "Traceback" not in done.stderr


def test_the_compile_cache_is_private_optional_and_the_users_to_place(tmp_path, monkeypatch):
    def folder(**variables):
        monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)} | variables)
        with monkeypatch.context() as before_jax:
            before_jax.delitem(sys.modules, "jax", raising=False)
            enable_cache()
        return os.environ.get("JAX_COMPILATION_CACHE_DIR")

    assert folder(JAXENC_CACHE="off") is None
    assert folder(JAX_COMPILATION_CACHE_DIR="mine") == "mine"
    assert folder() == str(tmp_path / "jaxenc")
    assert (tmp_path / "jaxenc").stat().st_mode & 0o777 == 0o700
    (tmp_path / "jaxenc").chmod(0o777)
    assert folder() is None
    (tmp_path / "file").touch()
    assert folder(XDG_CACHE_HOME=str(tmp_path / "file")) is None


@pytest.mark.long
def test_a_tree_goes_from_a_config_to_rules_sql_and_reasons(run, table):
    labels = '[labels]\nx = "the score"\n[value_labels]\ntown = { York = "the north" }\n'
    Path("study.toml").write_text(CONFIG + labels)
    line = "fit study.csv --config study.toml --nuisance glm --folds 3 --method naive --no-frontier --out fit"
    fit = run(f"{line} --budget 0.3 --depth 1 --min-leaf 30")
    assert fit.status == 0 and re.search(r"If the score is over [\d.]+: encourage", fit.out)
    assert run("assign fit/policy.jaxenc study.csv --priority --reasons --out list.csv").status == 0
    listed = pd.read_csv("list.csv")
    assert list(listed) == ["probability", "encourage", "priority", "reason_1", "reason_2", "reason_3"]
    assert listed["reason_1"].str.startswith("the score is").all()
    with sqlite3.connect(":memory:") as database:
        table.to_sql("people", database)
        queried = pd.read_sql(Path("fit/policy.sql").read_text(), database)
    np.testing.assert_allclose(queried["probability"], listed["probability"], atol=1e-6)
    assert "need --policy tree" in run(f"{line} --policy mlp --depth 2").err


@pytest.mark.slow
def test_the_simulated_demo_widens_a_gap_names_its_cause_and_closes_it(run):
    demo = json.loads(run("demo outreach --out demo --json").out)
    gaps = {row["policy"]: abs(row["takeup_gap"]) for row in demo["tables"]["comparisons"]}
    assert gaps["learned"] < gaps["nobody"] < gaps["without gap limits"] / 2
    assert demo["audit"]["driver"] == "takeup" and demo["price_of_fairness"]["low"] > 0
    assert "Simulated data" in Path("demo/report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_demo_and_its_config_give_the_same_fit(run):
    demo = json.loads(run("demo --out demo --json").out)
    assert "driver" in demo["audit"]
    assert {"results.json", "report.html", "policy.jaxenc"} <= set(os.listdir("demo"))
    again = json.loads(run(f"fit demo/401k.csv --config {CONFIGS / '401k.toml'} --out again --json").out)
    assert again["gain"] == pytest.approx(demo["gain"])
