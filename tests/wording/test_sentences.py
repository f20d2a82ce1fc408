"""Every code has a template, and every template gets the figures that it names."""

import ast
import pickle
import tomllib
from pathlib import Path
from string import Formatter

import pytest

import jaxenc as je
from jaxenc.wording import sentences
from jaxenc.wording.sentences import after, branches, codes, say, templates

pytestmark = pytest.mark.quick
PACKAGE = Path(je.__file__).parent


def needs(template, included):
    """The figures that a template names, in any of its branches."""
    found = set()
    for _, name, spec, _ in Formatter().parse(template):
        if name is not None and name.startswith("@"):
            included.add(name[1:])
            found |= needs(templates()[name[1:]], included)
        elif name is not None:
            found |= {name.split(".")[0].split("[")[0], *(["study"] if spec in ("groups", "where") else [])}
            found = found.union(*(needs(branch, included) for branch in branches(spec)))
    return found


def calls():
    """Each code that the package says, the figures that it is given, and whether others were bound before."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if name in ("say", "said", "sentences.say") and (path.parent.name != "cli" or "." in name):
                parts = ("inconclusive", "takeup", "efficacy", "alignment")
                fixed = isinstance(node.args[0], ast.Constant)
                for code in [node.args[0].value] if fixed else [f"gap-{part}" for part in parts]:
                    yield code, {keyword.arg for keyword in node.keywords}, name == "said"


def test_codes_and_templates_match():
    used = set()
    bound = {"study", "constraint", "cautious", "figures", "subject", "baseline"}
    wrong = [
        (code, needed ^ given)
        for code, given, partly in calls()
        if used.add(code)
        or ((needed := needs(templates()[code], used)) - given - (bound if partly else set()))
        or (given - needed and not code.startswith("gap-"))
    ]
    assert not wrong
    assert used == set(templates())
    books = [tomllib.loads(path.read_text("utf-8")) for path in (PACKAGE / "wording").glob("*.toml")]
    assert sum(map(len, books)) == len(templates())


def test_choices_nest_and_the_users_labels_are_only_text(monkeypatch):
    book = {
        "a": "{sign:?up|flat|down{far:? by {n:counted step}}}: {@b}",
        "b": "{names:plural it|{names:joined}}",
    }
    monkeypatch.setattr(sentences, "templates", lambda: book)
    assert say("a", sign=-1, far=True, n=1200, names=["{n}", "x|y"]) == "down by 1,200 steps: {n}, x|y"
    assert [say("a", sign=sign, far=False, names="x") for sign in (1, 0, -1)] == [
        "up: it",
        "flat: it",
        "down: it",
    ]
    assert codes([pickle.loads(pickle.dumps(after(say("b", names="x"), "So"))), "plain"]) == ("b", None)


def test_json_has_each_warnings_code():
    table = je.simulate("linear", 600)
    table.loc[:9, "outcome"] = None
    roles = {
        "encouragement": "encouraged",
        "treatment": "treated",
        "outcome": "outcome",
        "covariates": ["x*"],
    }
    with pytest.warns(je.JaxencWarning):
        found = je.evaluate(je.Study(table, **roles, propensity=0.2), "everyone", nuisance="glm").to_dict()
    assert found["warning_codes"] == ["outcomes-missing", "propensity-contradicted"]
    assert "contradict the given propensity" in found["warnings"][1]
