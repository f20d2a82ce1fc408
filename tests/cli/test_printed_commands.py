"""The commands that the README and the manual print for a reader's own files, run on stand-ins for them."""

import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxenc as je
from jaxenc.cli.main import _app, main

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
del PAGES["command-line.md"]  # Its plain blocks are synopses, and test_manual.py follows the rest.
REAL = ("oregon.csv", "jobcorps.csv", "thornton.csv", "hillstrom.csv", "dane_psa.csv")
STUDY = {"encouragement": "letter", "treatment": "enrolled", "outcome": "savings", "group": "sex"}


def printed(name, program):
    blocks = re.findall(r"```text\n(.*?)```", PAGES[name].read_text("utf-8"), re.DOTALL)
    lines = (shlex.split(line, comments=True) for line in "".join(blocks).replace("\\\n", "").splitlines())
    return [line[1:] for line in lines if line[:1] == [program]]


def write_stand_ins():
    shutil.copytree(ROOT / "configs", "configs")
    shutil.copytree(ROOT / "experiments", "experiments")
    parts = dict(zip(("encouraged", "treated", "outcome", "group"), STUDY.values(), strict=True))
    names = parts | {"x1": "age", "x2": "income", "x3": "region"}
    table = je.simulate("no-gap", 1500).rename(columns=names).rename_axis("id")
    table.to_csv("study.csv")
    table[["age", "income", "region"]].to_csv("people.csv")
    table.assign(encourage=table.letter, probability=table.true_propensity).to_csv("next-year.csv")
    keys = STUDY | {"covariates": "age,income,region", "nuisance": "glm"}
    Path("study.toml").write_text("".join(f'{key} = "{value}"\n' for key, value in keys.items()))
    names = {"encouraged": "recommended", "treated": "supervised", "outcome": "failed_to_appear"}
    cases = je.simulate("pretrial", 3000).rename(columns=names | {"group": "race", "male": "gender"})
    cases.to_csv("cases.csv")
    cases.to_csv("new_cases.csv")
    shutil.copy("configs/pretrial.toml", "mine.toml")


@pytest.mark.parametrize("name", PAGES)
def test_every_printed_flag_and_script_exists(name):
    for arguments in printed(name, "jaxenc"):
        _app().parse_args(arguments, exit_on_error=False, print_error=False)
    for first, *rest in printed(name, "python"):
        script = ROOT / (f"{rest[0].replace('.', '/')}.py" if first == "-m" else first)
        source = script.read_text("utf-8")
        assert all(f'"{flag}"' in source for flag in rest if flag.startswith("--")), script


def by_cost(name):
    """Sweeps and real studies take minutes."""
    heavy = {"sweep", "demo", *REAL} & {word for line in printed(name, "jaxenc") for word in line}
    return pytest.param(name, marks=pytest.mark.slow if heavy else pytest.mark.long)


@pytest.mark.parametrize("name", [by_cost(name) for name in PAGES if printed(name, "jaxenc")])
def test_the_printed_commands_run(name, real_study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_stand_ins()
    if name == "next-round.md":  # It goes on from the tutorial's fit.
        assert main(shlex.split("fit study.csv --config study.toml --budget 0.3 --out fit")) == 0
    for arguments in printed(name, "jaxenc"):
        if "--scheduler" in arguments:  # The tests of sweeps start a cluster for that.
            continue
        arguments = [str(real_study(word)) if word in REAL else word for word in arguments]
        if arguments[0] == "sweep":
            arguments = [*arguments[: [*arguments, "--seeds"].index("--seeds")], "--seeds", "2"]
        assert main(arguments) == 0, arguments
        out = Path(arguments[arguments.index("--out") + 1])
        assert len(pd.read_csv(out)) if out.suffix else any(out.iterdir())
