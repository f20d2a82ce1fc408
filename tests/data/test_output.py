import csv
import errno
import io
import os

import pytest

import jaxenc as je
from jaxenc.files.output import check_output, write_file, write_files
from jaxenc.files.spreadsheet import csv_lines

OLD, NEW = {"a": "old", "b": "old"}, {"a": "new", "b": "new"}


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def fail_second_call(monkeypatch, name, error):
    real, calls = getattr(os, name), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise error
        return real(*arguments)

    monkeypatch.setattr(os, name, failing)


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), je.DataError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_full_disk_or_an_interrupt_leaves_the_earlier_set_whole(error, raised, tmp_path, monkeypatch):
    write_files(tmp_path, OLD)
    fail_second_call(monkeypatch, "fsync", error)
    with pytest.raises(raised):
        write_files(tmp_path, NEW)
    assert contents(tmp_path) == OLD


def test_an_interrupt_between_renames_does_not_mix_two_sets(tmp_path, monkeypatch):
    write_files(tmp_path, OLD)
    fail_second_call(monkeypatch, "replace", KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        write_files(tmp_path, NEW)
    assert contents(tmp_path) == NEW


def test_a_failed_write_leaves_no_new_folder(tmp_path, monkeypatch):
    fail_second_call(monkeypatch, "fsync", OSError(errno.ENOSPC, "No space left on device"))
    with pytest.raises(je.DataError, match="No space"):
        write_files(tmp_path / "new" / "deeper", NEW)
    assert contents(tmp_path) == {}


def test_a_private_file_stays_private(tmp_path):
    (tmp_path / "a").touch(0o600)
    write_file(tmp_path / "a", "new")
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_an_input_is_recognised_under_any_name(tmp_path):
    write_file(source := tmp_path / "data.csv", "x")
    (tmp_path / "link.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for name in ("data.csv", "link.csv", "hard.csv", f"../{tmp_path.name}/data.csv", "new/../data.csv"):
        with pytest.raises(je.DataError, match="overwrite the input"):
            check_output([tmp_path / name], inputs=[source])
    with pytest.raises(je.DataError, match="not a folder"):
        check_output([source / "results.json"])
    with pytest.raises(je.DataError, match="it is a folder"):
        check_output([tmp_path])


def test_no_cell_or_heading_is_a_formula():
    labels = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "-5", "007", "a\r=b", "é"]
    content, notes = csv_lines({"=name": labels, "n": [-1.5] * 9})
    header, *rows = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    assert header == ["'=name", "n"]
    assert [label for label, _ in rows] == [
        "'=1+1",
        "'+A1",
        "'-2+3",
        "'@SUM(A1)",
        "'=1",
        "-5",
        "007",
        "a\r=b",
        "é",
    ]
    assert {number for _, number in rows} == {"-1.5"}
    assert "5 values" in notes[0]
