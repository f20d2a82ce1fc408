"""Tables as survey tools, R, spreadsheets and statistical packages export them."""

import csv
import gzip
import io
import pickle
import re
import warnings
from datetime import date, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxenc as je
from jaxenc.files import limits, pieces
from jaxenc.files.read import open_table

pytestmark = pytest.mark.quick
ROLES = {"encouragement": "letter", "treatment": "enrolled", "outcome": "savings"}


def random_table(seed, rows=None):
    rng = np.random.default_rng(seed)
    rows = rows or int(rng.integers(8, 300))
    sites = ["north", "south east", "O'Hara, west", 'the "old" mill', "Zürich"]
    table = pd.DataFrame(
        {
            "id": 1000 + 2 * np.arange(rows),
            "site": np.sort(rng.choice(sites[: rng.integers(2, 6)], rows)),
            "age": rng.integers(18, 90, rows),
            "letter": np.arange(rows) % 2,
            "enrolled": rng.integers(0, 2, rows),
            "savings": np.where(np.arange(rows) % 7 == 3, np.nan, rng.integers(0, 10**5, rows) / 100),
        }
    )
    return table[["id", *rng.permutation(table.columns[1:])]]


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def workbook(rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if pd.isna(cell) else cell for cell in row])
    change(book.active)
    return saved(book.save)


def lines(table):
    return [list(table.columns), *table.to_numpy(object).tolist()]


def as_csv(rows):
    csv.writer(page := io.StringIO()).writerows(
        [["" if pd.isna(cell) else cell for cell in row] for row in rows]
    )
    return page.getvalue().encode()


def survey(table, codes=True):
    header, *rows = lines(table)
    extra = [[f"What is your {name}?" for name in header], [f'{{"ImportId":"QID{name}"}}' for name in header]]
    return [header, *extra[: 1 + codes], *rows]


def merged(table):
    def merge(sheet):
        column = table.columns.get_loc("site") + 1
        for rows in table.groupby("site").indices.values():
            sheet.merge_cells(None, rows[0] + 2, column, rows[-1] + 2, column)

    return workbook(lines(table), merge)


def write_table(table, delimiter=" "):
    def field(cell):
        return (
            '"' + cell.replace('"', '\\"') + '"'
            if isinstance(cell, str)
            else "NA"
            if pd.isna(cell)
            else str(cell)
        )

    header, *rows = lines(table)
    rows = [[str(number), *row] for number, row in enumerate(rows, 1)]
    return "".join(delimiter.join(map(field, row)) + "\n" for row in [header, *rows]).encode()


def stream(table):
    columns = pa.table(table)
    with pa.ipc.new_stream(sink := io.BytesIO(), columns.schema) as writer:
        writer.write_table(columns, max_chunksize=50)
    return sink.getvalue()


NOTES = [["Study", "Letters", "Wave", "Spring", "Status"], ["People", 240, "adults"], []]
LAYOUTS = {
    "survey": lambda table: as_csv(survey(table)),
    "survey with questions alone": lambda table: as_csv(survey(table, codes=False)),
    "survey in a workbook": lambda table: workbook(survey(table)),
    "merged cells": merged,
    "notes above a sheet": lambda table: workbook([*NOTES, *lines(table)]),
    "notes as wide as the sheet": lambda table: workbook([[*NOTES[0], "Final"], [], *lines(table)]),
    "write.table": write_table,
    "write.table with tabs": lambda table: write_table(table, "\t"),
    "write.table with commas": lambda table: write_table(table, ","),
    "Arrow stream": stream,
    "Parquet with a range for an index": lambda table: saved(
        table.drop(columns="id").set_axis(pd.RangeIndex(1000, 1000 + 2 * len(table), 2, name="id")).to_parquet
    ),
    "Stata 13": lambda table: saved(lambda file: table.to_stata(file, write_index=False, version=117)),
}


def read(content, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = je.read_table(io.BytesIO(content), **options)
    return table, " ".join(str(one.message) for one in caught if one.category is je.JaxencWarning)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_tables_read_back(layout):
    for seed in range(12):
        table = random_table(seed)
        found, notes = read(LAYOUTS[layout](table))
        assert found.columns.tolist() == table.columns.tolist()
        assert found.site.tolist() == table.site.tolist()
        np.testing.assert_array_equal(*(one.drop(columns="site").to_numpy(float) for one in (found, table)))
        assert bool(notes) == layout.startswith(("survey", "notes")), notes


@pytest.mark.parametrize("layout", ["survey", "write.table", "Parquet with a range for an index"])
def test_a_file_in_pieces_has_the_same_people(layout, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 2000)
    monkeypatch.setattr(pieces, "PIECE_CELLS", 200)
    (tmp_path / "people").write_bytes(LAYOUTS[layout](table := random_table(1, 300)))
    parts = list(pieces.open_pieces(tmp_path / "people")())
    assert len(parts) > 2
    assert np.concatenate([part.numbers("id") for part in parts]).tolist() == table.id.tolist()


def test_questions_are_left_out_of_a_list_with_no_numbers_and_people_are_not():
    people = pd.DataFrame({"id": [f"R_{row}x" for row in range(40)], "site": ["north", "south"] * 20})
    assert read(as_csv(survey(people, codes=False)))[0].id.tolist() == people.id.tolist()
    shy = people.assign(age=["refused", *range(39)], income=["unknown", *range(39)])
    assert len(read(as_csv(lines(shy)))[0]) == 40


def test_columns_aligned_by_spaces_are_split_and_one_column_of_dates_is_not():
    assert read(b"id  age  site\n 1   53  north\n 2    7  south\n")[0].age.tolist() == [53, 7]
    assert read(b"date of birth\n15 Mar 1980\n16 Mar 1981\n")[0].shape == (2, 1)
    with pytest.raises(je.DataError, match="3 fields"):
        read(b"id,amount\n1,2,5\n2,3,5\n3,1,5\n")


def test_a_formula_with_no_value_is_refused_only_if_its_column_is_used():
    table = random_table(0, 200).assign(decade=lambda table: (table.age // 10).astype(object))
    table.loc[4::5, "decade"] = "=INT(C6/10)"
    content = workbook(lines(table))
    with pytest.raises(je.DataError, match=r"'decade'.* 40 formulas with no stored value, first in row 6"):
        je.Study(io.BytesIO(content), **ROLES, covariates=["age", "decade"])
    with warnings.catch_warnings(action="ignore"):
        assert je.Study(io.BytesIO(content), **ROLES, covariates=["age"]).rows == 200
    assert "no stored value" in read(content)[1]


def test_durations_count_days():
    spans = [timedelta(hours=36), timedelta(hours=6), None, timedelta(days=3)]
    found = read(workbook([["id", "waited"], *enumerate([spans[0], time(6), *spans[2:]])]))[0]
    np.testing.assert_allclose(found.waited, [1.5, 0.25, np.nan, 3])
    assert open_table(pd.DataFrame({"waited": spans})).kind("waited") == "numeric"


@pytest.mark.parametrize(
    "text",
    [
        "23MAR2024:21:30:00",
        "23MAR2024:21:30:00.000",
        "2024/03/23 9:30:00 PM GMT+1",
        "3/23/2024 9:30\u202fPM",
        "23/03/2024 9:30 p.m.",
        "23.03.2024 21:30 CET",
        "March 23, 2024 at 9:30pm EST",
        "Sat Mar 23 2024 21:30:00 GMT+0100 (Central European Standard Time)",
        "2024-03-23 21:30:00 Europe/London",
        "2024-03-23 21:30:00 UTC",
        "2024-03-23T22:30:00+01:00",
        "2024-03-23T22:30:00+01:00[Europe/Paris]",
        "2024-03-23T21:30:00Z",
    ],
)
def test_timestamps(text):
    assert je.read_table({"joined": [text]}).joined[0] == pd.Timestamp(2024, 3, 23, 21, 30)


@pytest.mark.parametrize(
    "style", ["%d/%m/%y", "%m/%d/%y", "%d.%m.%y %H:%M", "%d-%b-%y", "%d%b%y:%H:%M:%S", "%B %d, %y"]
)
def test_the_first_format_offered_for_two_digit_years_reads_them(style):
    days = pd.date_range("2019-06-20", periods=40, freq="17D")
    table = {"joined": days.strftime(style)}
    with pytest.raises(je.DataError, match="two-digit") as refusal:
        open_table(table).dates("joined")
    offered = re.search(r"dates='([^']*)'", str(refusal.value))[1]
    assert je.read_table(table, dates=offered).joined.tolist() == days.tolist()


def test_a_two_digit_year_in_the_future_is_remarked():
    assert re.search(
        "1 date .*'15/03/68' was read as 2068",
        read(b"id,born\n1,15/03/68\n2,15/03/88\n", dates="%d/%m/%y")[1],
    )


@pytest.mark.parametrize(
    ("writer", "style", "day"), [("write_sav", "DATE11", 86_400), ("write_xport", "DATE9.", 1)]
)
def test_a_date_out_of_range_spoils_only_its_own_cell(writer, style, day, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    good = (date(2024, 3, 23) - (date(1582, 10, 14) if day > 1 else date(1960, 1, 1))).days * float(day)
    table = pd.DataFrame({"age": [30.0, 40, 50], "joined": [good, 2.0**50, good], "left": good})
    getattr(pyreadstat, writer)(
        table, str(tmp_path / "table"), variable_format={"joined": style, "left": style}
    )
    found = open_table(tmp_path / "table")
    assert found.numbers("age").tolist() == [30, 40, 50] and found.dates("left").tolist() == [19805] * 3
    with pytest.raises(je.DataError, match="data row 2"):
        found.dates("joined")
    np.testing.assert_array_equal(
        open_table(tmp_path / "table", missing=2**50).dates("joined"), [19805, np.nan, 19805]
    )


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_takes_an_encoding(version):
    sites = ["Москва", "Казань"]
    raw = [site.encode("cp1251").decode("latin-1") for site in sites]
    labels = {"value_labels": {"code": dict(enumerate(raw, 1))}, "variable_labels": {"site": raw[0]}}
    table = pd.DataFrame({"site": raw, "code": [1, 2]})
    content = saved(lambda file: table.to_stata(file, write_index=False, version=version, **labels))
    found = open_table(io.BytesIO(content), encoding="cp1251")
    assert found.text("site").tolist() == list(found.labels("code").names) == sites
    assert found.column_labels == {"site": sites[0]}
    assert "--encoding" in read(content)[1]


@pytest.mark.parametrize("code", [-99.9, 99_999_999])
def test_a_missing_code_is_found_in_float32(code):
    table = open_table(pd.DataFrame({"x": np.float32([1.5, code, 2])}), missing=[code])
    np.testing.assert_array_equal(table.numbers("x"), [1.5, np.nan, 2])
    assert open_table({"x": [1e8, 2]}, missing=[code]).numbers("x")[0] == 1e8


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1\xff\xfe"), r"\.rds"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3\xff"), r"\.rda"),
        (b"\xc1\xe2\xc3\xc9\xc9@" * 6 + b"ASCII SPSS PORT FILE", r"\.por"),
        (pickle.dumps([1, 2]), "pickle"),
        (b"SQLite format 3\0\xff", "SQLite"),
        (np.random.default_rng(0).bytes(3000), "binary file of an unknown kind"),
    ],
    ids=["rds", "rda", "por", "pickle", "sqlite", "noise"],
)
def test_a_format_that_is_not_read_is_named(content, named):
    with pytest.raises(je.DataError, match=named) as refusal:
        read(content)
    assert "encoding" not in str(refusal.value)


@pytest.mark.parametrize(
    "column", [pa.repeat("x" * 1000, 20_000), pa.repeat(7, 500_000)], ids=["text", "number"]
)
def test_the_size_limit_is_on_the_decoded_size(column, monkeypatch):
    content = saved(lambda file: pq.write_table(pa.table({"x": column}), file))
    assert len(content) < 20_000 and len(open_table(io.BytesIO(content))) == len(column)
    monkeypatch.setattr(limits, "FILE_BYTES", 10**6)
    with pytest.raises(je.DataError, match="too large"):
        read(content)
