"""Integer flags and keys take whole numbers, and neither round nor guess."""

import inspect

import pytest

import jaxenc as je
from jaxenc.cli.config import configure
from jaxenc.cli.main import CONFIGURABLE, _app, main
from jaxenc.cli.options import RunOptions
from jaxenc.sweeps.config import read_config

FLAGS = [
    (command, argument.name)
    for command in (*CONFIGURABLE, "demo", "sweep")
    for argument in _app()[command].assemble_argument_collection()
    if argument.hint in (int, int | None)
]
WRONG = {"0.3": "fraction", "25e-1": "fraction", "1.500": "ambiguous", "1.000": "ambiguous"}


def test_the_flags_are_found():
    assert {("assign", "--at-most"), ("fit", "--folds"), ("sweep", "--seeds")} <= set(FLAGS)


@pytest.mark.parametrize(("command", "flag"), FLAGS)
def test_every_integer_flag_refuses_a_fraction(command, flag, capsys):
    assert main([command, flag, "0.3"]) == 2
    assert f"{flag} is 0.3, which is a fraction" in capsys.readouterr().err


@pytest.mark.parametrize(("text", "fault"), [*WRONG.items(), ("1,500", "ambiguous"), ("0,3", "fraction")])
def test_a_flag_is_not_guessed_at(text, fault, capsys):
    assert main(["assign", f"--at-most={text}"]) == 2
    assert fault in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "value"),
    [("1000", 1000), ("1e3", 1000), ("5.0", 5), ("1.5e3", 1500), ("1_000", 1000), ("0x1e", 30)],
)
def test_a_whole_number_is_read(text, value, tmp_path):
    bound = _app().parse_args(["sweep", "grid.toml", "--out", "out", "--seeds", text], exit_on_error=False)[1]
    assert bound.arguments["seeds"] == value == configured(tmp_path, f"at_most = {text}")["at_most"]


def configured(folder, line):
    (folder / "settings.toml").write_text(line)
    arguments = inspect.signature(CONFIGURABLE["assign"]).bind_partial(
        run=RunOptions(config=folder / "settings.toml")
    )
    configure("assign", arguments, CONFIGURABLE)
    return arguments.arguments


@pytest.mark.parametrize("key", ["at_most", "seed", "header_row"])
@pytest.mark.parametrize(
    ("text", "fault"), [*WRONG.items(), ('"1.000"', "ambiguous"), ("1,500", "without commas")]
)
def test_a_key_is_not_guessed_at(key, text, fault, tmp_path):
    with pytest.raises(je.DataError, match=fault):
        configured(tmp_path, f"{key} = {text}")


@pytest.mark.parametrize("key", ["rows", "seeds", "first_seed", "folds", "population", "solver.steps"])
@pytest.mark.parametrize("text", ["0.3", "5.000", "1.500"])
def test_nor_is_a_key_of_a_sweep(key, text, tmp_path):
    keys = {"simulators": '"snap"', "rows": 500, "seeds": 2, key: text}
    (tmp_path / "grid.toml").write_text("\n".join(f"{name} = {value}" for name, value in keys.items()))
    with pytest.raises(je.DataError, match=f"'{key}'.*integer"):
        read_config(tmp_path / "grid.toml")
