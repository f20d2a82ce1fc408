"""The shell examples of the manual run, and its pages name only flags that exist."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from jaxenc.cli.main import COMMANDS, main

DOCS = Path(__file__).parents[2] / "docs"


def follow(page):
    """Do as a reader would: save each config under the name in its first line, and run everything else."""
    names = {}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL):
        if language == "toml":
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            for line in text.splitlines():
                program, *arguments = shlex.split(line)
                assert (program, main(arguments)) == ("jaxenc", 0), line
    return names


def test_the_command_line_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("command-line.md")
    assert "Simulated data." in Path("comparison/report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_tutorial_gives_one_list_from_the_shell_and_from_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people = follow("tutorial.md")["people"]
    contact = pd.read_csv("contact.csv")
    assert 0 < contact.encourage.sum() <= 300
    assert list(contact.encourage) == list(people.encourage)
    assert {"text", "letter"} <= set(pd.read_csv("offers.csv").arm)


def test_the_pages_and_the_help_name_the_same_flags(capsys):
    def flags(text):
        return set(re.findall(r"(?<![\w|-])--[a-z][a-z-]+", text))

    def helped(*commands):
        for command in commands:
            main([command, "--help"])
        return flags(capsys.readouterr().out)

    written = flags(
        "".join((DOCS / f"{page}.md").read_text("utf-8") for page in ("tutorial", "command-line", "files"))
    )
    assert written - helped(*COMMANDS) <= {"--help"}
    assert helped("fit", "evaluate", "assign", "audit") - written <= {"--frontier", "--no-minimize"}
