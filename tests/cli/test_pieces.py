"""A file that is read in pieces gives the list that it gives whole. All data are simulated."""

import gzip
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxenc.cli.main import main
from jaxenc.files import pieces

STORED = Path(__file__).parents[1] / "compatibility" / "format-4"


@pytest.fixture(scope="module")
def people():
    rng, rows = np.random.default_rng(0), 3000
    table = pd.DataFrame(rng.normal(size=(rows, 5)).round(4), columns=[f"x{place}" for place in range(1, 6)])
    table["x4"] = table["x4"].mask(rng.random(rows) < 0.1)
    table["region"] = rng.choice(["north", "south", "new", "newer"], rows)
    table.loc[2900, "region"] = "東"
    notes = rng.choice(["", 'two\nlines, "quoted"', "=1+1"], rows)
    return table.assign(
        phone=rng.integers(2, size=rows), id=[f"{row:06}" for row in rng.permutation(rows)], note=notes
    )


@pytest.fixture
def assign(tmp_path, monkeypatch, capsys):
    """The status, the JSON or the error, and the list, with the file read whole or in pieces."""

    def run(policy, data, *flags, small):
        with monkeypatch.context() as patch:
            if small:
                patch.setattr(pieces, "PIECE_BYTES", 30_000)
                patch.setattr(pieces, "PIECE_CELLS", 6_000)
                assert callable(pieces.open_pieces(data))
            out = tmp_path / f"{small}.csv"
            status = main(
                ["assign", str(STORED / f"{policy}.jaxenc"), str(data), "--out", str(out), "--json", *flags]
            )
        printed = capsys.readouterr()
        return status, printed.err if status else json.loads(printed.out), out.exists() and out.read_bytes()

    return run


@pytest.mark.parametrize(
    ("policy", "form", "flags"),
    [
        ("linear", "csv", "--id id --keep note,region"),
        ("linear", "gz", "--at-most 200"),
        ("mlp", "parquet", "--id id --at-most 870"),
        ("arms-decision-tree", "csv", "--id id --at-most 500 --priority --reasons --seed 4"),
    ],
)
def test_the_list_and_its_warnings_do_not_depend_on_the_pieces(assign, people, tmp_path, policy, form, flags):
    text = (
        b"A title\r\n\r\n" + people.to_csv(index=False, lineterminator="\r\n").encode() + b"Total,,,,,,,,\r\n"
    )
    (path := tmp_path / "people").write_bytes(
        {"csv": text, "gz": gzip.compress(text), "parquet": people.to_parquet()}[form]
    )
    (status, whole, listed), (_, pieced, again) = (
        assign(policy, path, *flags.split(), small=one) for one in (False, True)
    )
    assert status == 0 and whole["rows"] == 3000 and 0 < whole["encourage"] < 3000
    assert pieced.pop("expected") == pytest.approx(whole.pop("expected"))
    for document in (whole, pieced):
        document["warnings"], document["warning_codes"] = (
            sorted(document["warnings"]),
            sorted(document["warning_codes"]),
        )
    assert pieced == whole and listed[:3] == again[:3]
    pd.testing.assert_frame_equal(
        *(pd.read_csv(tmp_path / f"{one}.csv") for one in (False, True)), atol=1e-12
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda table: table.assign(id=table["id"].mask(table.index == 2500, table["id"][3])),
            "data row 4 and 1 more",
        ),
        (
            lambda table: table.assign(x1=table["x1"].astype(object).mask(table.index == 2700, "n/k")),
            "data row 2,701",
        ),
        (lambda table: table.assign(x1=np.where(table.index < 2990, "1.250", "1,5")), "x1"),
    ],
)
def test_a_fault_in_a_late_piece_is_named_and_nothing_is_written(assign, people, tmp_path, change, message):
    change(people).to_csv(path := tmp_path / "people.csv", index=False)
    status, error, listed = assign("linear", path, "--id", "id", small=True)
    assert status == 2 and message in " ".join(error.split()) and not listed


def test_a_decimal_mark_that_one_piece_proves_settles_the_later_ones(assign, people, tmp_path):
    table = people.assign(x1=np.where(people.index == 0, "0,5", "1,250"))
    table.to_csv(path := tmp_path / "people.csv", index=False)
    assert assign("linear", path, small=True)[::2] == assign("linear", path, small=False)[::2]


def test_a_truncated_entry_in_the_cache_is_compiled_and_stored_again(tmp_path):
    code = "import sys, jax, jaxenc; jaxenc.enable_cache(sys.argv[1]); print(jax.jit(lambda x: x * 3 + 1)(2))"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}

    def run():
        done = subprocess.run(
            [sys.executable, "-c", code, tmp_path], capture_output=True, text=True, env=environment
        )
        assert done.stdout == "7\n" and "Error reading" not in done.stderr

    run()
    (entry,) = tmp_path.glob("*lambda*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    run()
    assert entry.stat().st_size > 0.9 * size
