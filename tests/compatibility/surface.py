"""What programs can rely on: names, signatures, attributes, flags and JSON keys.

python -m tests.compatibility.surface FILE stores them. Do that once for each release.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jaxenc as je
from jaxenc.cli.main import COMMANDS, main

FLAGS = "--encouragement encouraged --treatment treated --outcome outcome --group group --nuisance glm"
LINES = {
    "evaluate": f"study.csv {FLAGS} --covariates x* --policy everyone",
    "audit": f"study.csv {FLAGS} --covariates x* --out out",
    "fit": f"study.csv {FLAGS} --covariates x* --budget 0.3 --takeup-gap 0.2 --method naive "
    "--folds 3 --out out",
    "assign": "out/policy.jaxenc study.csv --out list.csv",
    "scorecard": f"court.csv {FLAGS} --covariates fta,nca --cells fta,nca --budget 0.2 --out out",
    "sweep": "sweep.toml --out swept",
}


def signature(function):
    """Each parameter's name, its kind, and whether it may be left out."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[one.name, one.kind.name, one.default is not one.empty] for one in parameters]


def attributes(cls):
    """A class's own public fields, properties and methods, the last with their signatures."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxenc")]
    names = {name for base in ours for name in [*vars(base), *vars(base).get("__annotations__", ())]}
    found = {name: getattr(cls, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: signature(one) if inspect.isfunction(one) else [] for name, one in found.items()}


def python():
    found = {}
    for name in je.__all__:
        one = getattr(je, name)
        # A result is read, and not made, by its users.
        is_result = dataclasses.is_dataclass(one) and hasattr(one, "findings")
        found[name] = [] if is_result else signature(one)
        for attribute, parameters in attributes(one).items() if inspect.isclass(one) else ():
            found[f"{name}.{attribute}"] = parameters
    return found


def printed(words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(words) == 0
    return out.getvalue()


def flags():
    """Each command's. Its config keys are the same words."""
    return {name: sorted(set(re.findall(r"--[a-z][a-z-]+", printed([name, "--help"])))) for name in COMMANDS}


def keys(value, path=""):
    if isinstance(value, dict):
        return {path}.union(*(keys(item, f"{path}.{key}") for key, item in value.items()))
    return {path}.union(*(keys(item, path) for item in value)) if isinstance(value, list) else {path}


def json_keys():
    """Every path of keys in each command's JSON, on simulated studies."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        je.simulate("takeup-gap", 1500).to_csv("study.csv", index=False)
        je.simulate("pretrial", 3000).to_csv("court.csv", index=False)
        config = 'simulators = "linear"\nrows = 200\nseeds = 2\nmethods = "naive"\npopulation = 5000\n'
        Path("sweep.toml").write_text(config + 'nuisance = "truth"\n[limits]\nbudget = 0.3')
        return {
            name: sorted(keys(json.loads(printed([name, *line.split(), "--json"]))))
            for name, line in LINES.items()
        }


if __name__ == "__main__":
    found = {"python": python(), "flags": flags(), "json": json_keys()}
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(one)}" for name, one in lines.items())
        + "\n}"
        for part, lines in found.items()
    )
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(parts) + "\n}\n")
