"""What the command does to its own process for a large file changes no result."""

import subprocess
import sys

import pytest

import jaxenc as je
from jaxenc.cli import process

AS_IF_LARGE = """
import sys
from jaxenc.cli import main, process
process.LARGE_FILE = int(sys.argv.pop(1))
sys.exit(main.main())
"""
STUDY = "--encouragement encouraged --treatment treated --outcome outcome --covariates x* --budget 0.3"


@pytest.mark.long
def test_a_file_that_counts_as_large_gives_the_same_results(tmp_path):
    je.simulate("linear", 900).to_csv(tmp_path / "study.csv", index=False)
    for name, size in (("large", "0"), ("small", "1000000000")):
        command = [sys.executable, "-c", AS_IF_LARGE, size, "fit", "study.csv", *STUDY.split(), "--out", name]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "large/results.json").read_text() == (tmp_path / "small/results.json").read_text()


@pytest.mark.parametrize(("least", "imported"), [(0, True), (10**9, False)])
def test_modules_are_imported_beside_the_reading_of_a_large_file_only(least, imported, tmp_path, monkeypatch):
    (tmp_path / "wanted_later.py").write_text("")
    (path := tmp_path / "study.csv").write_text("a,b\n1,2\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(process, "LARGE_FILE", least)
    # One that is missing is reported where it is needed, and not here.
    with process.importing_while_reading(str(path), "not_installed", "wanted_later"):
        pass
    assert (sys.modules.pop("wanted_later", None) is not None) == imported
