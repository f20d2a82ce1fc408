"""The Python examples in the README and the manual run, and their links lead somewhere."""

import json
import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

import jaxenc as je

ROOT = Path(__file__).resolve().parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
PAGES["research.ipynb"] = ROOT / "docs" / "research.ipynb"
# These two mix Python with shell commands, and the command line's tests follow them.
FOLLOWED_ELSEWHERE = {"tutorial.md", "command-line.md"}


def code_cells():
    cells = json.loads(PAGES["research.ipynb"].read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def examples(name):
    if name.endswith(".ipynb"):
        return ["".join(cell["source"]) for cell in code_cells()]
    return re.findall(r"```python\n(.*?)```", PAGES[name].read_text("utf-8"), re.DOTALL)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
@pytest.mark.parametrize(
    "name", [name for name in PAGES if name not in FOLLOWED_ELSEWHERE and examples(name)]
)
def test_the_examples_run(name, tmp_path, monkeypatch):
    if name == "scikit-learn.md":
        pytest.importorskip("econml"), pytest.importorskip("doubleml")
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.chdir(tmp_path)
    page = ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", page)
    for example in examples(name):
        exec(compile(example, name, "exec"), vars(page))


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_a_page_and_a_heading(name):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text("utf-8")):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}


def test_every_public_name_imports_and_is_documented():
    page = PAGES["api.md"].read_text("utf-8")
    for name in je.__all__:
        assert getattr(je, name).__doc__ and re.search(rf"`(je\.)?{name}\b", page), name
        assert f":: jaxenc.{name}\n" in PAGES["reference.md"].read_text("utf-8"), name


def test_the_notebook_is_stored_as_it_ran_with_its_figure_and_no_warning():
    cells = code_cells()
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" or output["output_type"] == "error" for output in outputs)
