"""A built wheel and a git URL each install into a clean environment, and work away from the checkout."""

import json
import os
import re
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd):
    environment = {
        name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")
    }
    environment["JAXENC_CACHE"] = "off"
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT, cwd=folder)
    return next(folder.glob("jaxenc-*.whl"))


@pytest.fixture
def git_url():
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git repository")
    return f"git+{ROOT.as_uri()}"


def test_the_wheel_holds_the_package_its_types_and_its_licence(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert {"jaxenc/py.typed", "jaxenc/__init__.pyi", "jaxenc/report/report.html.j2"} <= set(names)
    assert any(name.endswith("licenses/LICENSE") for name in names)
    assert all(name.startswith("jaxenc") for name in names)


@pytest.mark.parametrize("source", ["wheel", "git_url"])
def test_a_clean_install_runs_both_demos_and_the_readme(source, request, tmp_path):
    requirement = request.getfixturevalue(source)
    venv.create(tmp_path / "env", with_pip=True)
    scripts = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    python = scripts / "python"
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", requirement, cwd=tmp_path)
    assert str(tmp_path) in run(python, "-c", "import jaxenc; print(jaxenc.__file__)", cwd=tmp_path)

    run(scripts / "jaxenc", "demo", "--out", "demo", cwd=tmp_path)
    assert json.loads((tmp_path / "demo" / "results.json").read_text())["rows"] == 9275
    run(scripts / "jaxenc", "demo", "outreach", "--out", "outreach", cwd=tmp_path)
    assert "imulated" in (tmp_path / "outreach" / "report.html").read_text("utf-8")
    run(
        scripts / "jaxenc", "assign", "demo/policy.jaxenc", "demo/401k.csv", "--out", "list.csv", cwd=tmp_path
    )

    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    assert examples
    run(python, "-c", "\n".join(examples), cwd=tmp_path)
