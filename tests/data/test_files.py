"""Every form of a file gives the study of the clean table, or a message that settles it."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import jaxenc as je
from jaxenc.files import limits
from jaxenc.files.read import open_table
from jaxenc.study.encoding import Encoder


def text(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def zipped(content, names=("study.csv",)):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        for name in names:
            file.writestr(name, content)
    return archive.getvalue()


def with_line(table, place, line):
    lines = text(table).splitlines()
    return "\n".join([*lines[:place], line, *lines[place:]])


def earnings(table, write):
    return table.assign(earnings=table.earnings.map(write))


def words(table, no, yes):
    return table.assign(**{name: table[name].map({0: no, 1: yes}) for name in ("offer", "took", "owner")})


SWAP = str.maketrans(",.", ".,")
FORMS = {
    "csv": text,
    "tsv": lambda t: text(t, sep="\t"),
    "pipes": lambda t: text(t, sep="|"),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "gzipped tsv": lambda t: gzip.compress(text(t, sep="\t").encode()),
    "bzip2": lambda t: bz2.compress(text(t).encode()),
    "xz": lambda t: lzma.compress(text(t).encode()),
    "zip": lambda t: zipped(text(t)),
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "utf-16 with no mark": lambda t: text(t).encode("utf-16-be"),
    "utf-32": lambda t: text(t).encode("utf-32"),
    "cp1252": lambda t: text(t).encode("cp1252"),
    "decomposed accents": lambda t: text(t).replace("Î", "I\u0302", 3),
    "crlf": lambda t: text(t).replace("\n", "\r\n"),
    "cr": lambda t: text(t).replace("\n", "\r"),
    "doubled cr": lambda t: text(t).replace("\n", "\r\r\n"),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "sep line": lambda t: "sep=;\n" + text(t, sep=";"),
    "thousands commas": lambda t: text(earnings(t, "{:,.2f}".format)),
    "thousands points": lambda t: text(earnings(t, lambda v: f"{v:,.2f}".translate(SWAP)), sep=";"),
    "thousands spaces": lambda t: text(earnings(t, lambda v: f"{v:,.2f}".replace(",", "\u202f"))),
    "thousands apostrophes": lambda t: text(earnings(t, lambda v: f"CHF {v:,.2f}".replace(",", "'"))),
    "dollars": lambda t: text(earnings(t, lambda v: f"{'-' * (v < 0)}${abs(v):,.2f}")),
    "euros": lambda t: text(earnings(t, lambda v: f"{v:,.2f} €".translate(SWAP)), sep=";").encode("cp1252"),
    "accounting": lambda t: text(earnings(t, lambda v: f"(£{-v:,.2f})" if v < 0 else f"£{v:,.2f}")),
    "minus sign": lambda t: text(earnings(t, lambda v: str(v).replace("-", "−"))),
    "full-width digits": lambda t: text(earnings(t, lambda v: str(v).replace("1", "１"))),
    "per cent": lambda t: text(t.assign(score=t.score.map("{:.0%}".format, na_action="ignore"))),
    "title rows": lambda t: "Outreach trial, 2024\nExported:,2024-05-01\n\n" + text(t),
    "padded title rows": lambda t: "Outreach trial" + "," * 9 + "\n" + "," * 9 + "\n" + text(t),
    "title over decimal commas": lambda t: "Trial, first wave\n" + text(t, sep=";", decimal=","),
    "empty rows": lambda t: with_line(t, 7, "\n" + "," * 9 + "\n   ") + "\n\n",
    "empty columns": lambda t: "\n".join(f",{line},," for line in text(t).splitlines()),
    "trailing delimiter": lambda t: text(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "repeated header": lambda t: with_line(t, 60, ",".join(t.columns)),
    "comment": lambda t: with_line(t, 30, "# second site"),
    "total and footnote": lambda t: text(t) + "Total,61,58,240000,,,,,,\n\nSource: trial office\n",
    "index column": lambda t: t.to_csv(),
    "all quoted": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "spaces round quotes": lambda t: text(t, quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "line break in a cell": lambda t: text(t.assign(remark="first line\nsecond, line")),
    "stray spaces": lambda t: text(t).replace(",", " ,\u00a0"),
    "header case": lambda t: text(t.rename(columns=str.upper)),
    "label case": lambda t: text(t).replace("South", "SOUTH", 4).replace("Female", "female", 4),
    "whole numbers with a point": lambda t: text(t.astype({"offer": float, "took": float})),
    "identical duplicate": lambda t: text(pd.concat([t, t.age], axis=1)),
    "untidy unused columns": lambda t: text(t.assign(a="1,234", b="01/02/2024", c=["x", 1, 2] * 40)),
    **{
        f"missing {na}": lambda t, na=na: text(t, na_rep=na)
        for na in ("NA", "n/a", "NULL", ".", "#N/A", "None", ".a")
    },
    **{
        f"{yes} and {no}": lambda t, no=no, yes=yes: text(words(t, no, yes))
        for no, yes in (("no", "Yes"), ("N", "Y"), ("FALSE", "TRUE"), ("control", "treated"), ("nein", "ja"))
    },
    **{
        f"dates {style}": lambda t, style=style: text(t, date_format=style)
        for style in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%d%b%Y",
            "%B %d, %Y",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    },
}


@pytest.mark.long
@pytest.mark.parametrize("form", FORMS)
def test_a_text_file_gives_the_clean_study(form, clean, saved, same_as_clean):
    found = same_as_clean(saved(FORMS[form](clean)))
    assert found.rows_dropped == 0
    assert list(found.table.iloc[:3].rename(columns=str.lower).id) == ["00000", "00001", "00002"]


WRITERS = {
    "parquet": lambda t, path: t.to_parquet(path),
    "feather": lambda t, path: t.to_feather(path),
    "xlsx": lambda t, path: t.to_excel(path, index=False),
    "offset.xlsx": lambda t, path: t.to_excel(path, index=False, startrow=3, startcol=2),
    "text.xlsx": lambda t, path: t.astype(str).to_excel(path, index=False),
    "dta": lambda t, path: t.to_stata(path, write_index=False, version=118),
    "old.dta": lambda t, path: t.to_stata(path, write_index=False, version=114),
    "sav": lambda t, path: pyreadstat.write_sav(t, str(path)),
    "xpt": lambda t, path: pyreadstat.write_xport(t, str(path)),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_a_binary_file_gives_the_clean_study_whatever_its_name(ending, clean, tmp_path, same_as_clean):
    WRITERS[ending](clean, path := tmp_path / f"study.{ending}")
    assert same_as_clean(path.rename(tmp_path / "no-ending")).table.id[7] == "00007"


@pytest.mark.parametrize("ending", WRITERS)
def test_a_truncated_binary_file_is_refused(ending, clean, tmp_path, saved):
    WRITERS[ending](clean, path := tmp_path / f"study.{ending}")
    with pytest.raises(je.DataError, match="truncated"):
        je.read_table(saved(path.read_bytes()[: path.stat().st_size // 2 + 1]))


TABLES = {
    "polars": pl.from_pandas,
    "lazy polars": lambda t: pl.from_pandas(t).lazy(),
    "arrow": pa.Table.from_pandas,
    "strings": lambda t: t.astype(str),
    "untidy strings": lambda t: earnings(words(t, " No", "YES "), "${:,.2f}".format).rename(
        columns=" {}".format
    ),
    "objects": lambda t: t.astype(object),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow-backed": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "booleans": lambda t: words(t, False, True),
    "categoricals": lambda t: t.astype({"region": "category", "sex": "category", "offer": "category"}),
    "odd index": lambda t: t.set_axis([7] * len(t)),
    "named index": lambda t: t.set_index("age"),
    "dictionary": lambda t: t.to_dict("list"),
    "open file": lambda t: io.StringIO(text(t)),
}


@pytest.mark.quick
@pytest.mark.parametrize("form", TABLES)
def test_a_table_in_python_gives_the_clean_study(form, clean, same_as_clean):
    same_as_clean(TABLES[form](clean))


def test_standard_input(clean, same_as_clean, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(text(clean).encode()))))
    same_as_clean("-")


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_value_labels_stand_for_their_codes(ending, clean, tmp_path, same_as_clean):
    regions = sorted(set(clean.region), key=str.casefold)
    coded = clean.assign(
        took=2 - clean.took,
        owner=1 + clean.owner,
        sex=1 + (clean.sex == "Male"),
        region=clean.region.map(regions.index),
    )
    labels = {
        "offer": {0: "Lost the lottery", 1: "Won the lottery"},
        "took": {1: "Yes", 2: "No"},
        "owner": {1: "No", 2: "Yes"},
        "sex": {1: "Female", 2: "Male"},
        "region": dict(enumerate(regions)),
    }
    path = tmp_path / f"study.{ending}"
    if ending == "dta":
        coded.to_stata(path, write_index=False, version=118, value_labels=labels)
    else:
        pyreadstat.write_sav(coded, str(path), variable_value_labels=labels)
    found = same_as_clean(path)
    assert found.group_labels == ("Female", "Male")
    by_codes = found.feature_encoder.transform(coded.assign(owner=clean.owner))
    np.testing.assert_array_equal(by_codes.matrix, found.feature_matrix)
    with pytest.raises(je.DataError, match=r"'owner' .* is coded 1 and 2 here"):
        found.feature_encoder.transform(coded)


def test_a_date_saved_as_a_serial_number_is_refused_for_new_people(clean, study):
    with pytest.raises(je.DataError, match="should hold dates, but holds numbers such as '44000'"):
        study(clean).feature_encoder.transform(clean.assign(joined=44000))


def test_labels_that_contradict_their_codes_are_refused(clean, tmp_path, study):
    clean.to_stata(tmp_path / "s.dta", version=118, value_labels={"offer": {0: "treated", 1: "control"}})
    with pytest.raises(je.DataError, match=r"contradict.*--yes"):
        study(tmp_path / "s.dta")
    np.testing.assert_array_equal(
        study(tmp_path / "s.dta", yes={"offer": "treated"}).encouraged, 1 - clean.offer
    )


AMBIGUOUS = {
    "1/2 coding": (
        lambda t: text(t.assign(offer=t.offer + 1)),
        r"'offer'.*'1', '2'.*--yes offer=2",
        {"yes": {"offer": 2}},
    ),
    "an arm called None": (
        lambda t: text(t.assign(offer=t.offer.map({0: "None", 1: "Letter"}))),
        "--yes",
        {"yes": {"offer": "letter"}},
    ),
    "duplicate header": (
        lambda t: text(pd.concat([t, (t.age * 2) % 7], axis=1)),
        r"duplicate: columns 6 and 11.*'age'.*--duplicates",
        {"duplicates": "first"},
    ),
    "stray text": (
        lambda t: text(t, na_rep="refused"),
        r"'score'.*'refused' in 2 rows, first in data row 6.*--missing refused",
        {"missing": "refused"},
    ),
    "two-digit years": (
        lambda t: text(t, date_format="%d/%m/%y"),
        r"two-digit.*--dates",
        {"dates": "%d/%m/%y"},
    ),
    "spaces as delimiter": (lambda t: text(t, sep=" "), "not in the data|fields", {"delimiter": " "}),
    "two headers": (lambda t: "a,b,c,d,e,f,g,h,i,j\n" + text(t), "not in the data", {"header_row": 2}),
}


@pytest.mark.parametrize("case", AMBIGUOUS)
def test_an_ambiguous_file_is_refused_until_its_option_is_given(case, clean, saved, study, same_as_clean):
    write, message, settles = AMBIGUOUS[case]
    with pytest.raises(je.DataError, match=message):
        study(path := saved(write(clean)))
    same_as_clean(path, **settles)


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ('x,n\n"1,234",1\n950,2\n', [1234, 950], [1.234, 950]),
        ("x;n\n1.234;1\n950;2\n", [1.234, 950], [1234, 950]),
    ],
)
def test_a_separator_that_could_be_either_is_not_guessed(content, point, comma, saved):
    path = saved(content)
    with pytest.raises(je.DataError, match=r"'x' is ambiguous.*1.234.*--decimal"):
        Encoder.fit(path, ["x"])
    assert list(je.read_table(path, decimal=".").x) == point
    assert list(je.read_table(path, decimal=",").x) == comma


def test_another_column_settles_a_separator_with_a_warning(saved):
    with pytest.warns(je.JaxencWarning, match="as in column 'y'"):
        assert list(je.read_table(saved("x;y\n1.234;0,5\n950;2\n")).x) == [1234, 950]
    assert list(je.read_table(saved("x,y\n1.234,a\n2.500,b\n")).x) == [1.234, 2.5]


def test_day_or_month_first_is_not_guessed(clean, saved, study):
    early = clean.assign(joined=clean.joined.map(lambda day: day.replace(day=day.day % 12 + 1)))
    path = saved(text(early, date_format="%d/%m/%Y"))
    with pytest.raises(je.DataError, match=r"'joined' is ambiguous.*--dates day-first"):
        study(path)
    assert (study(path, dates="day-first").table.joined == early.joined).all()
    assert (study(path, dates="month-first").table.joined.dt.month == early.joined.dt.day).all()


@pytest.mark.parametrize(
    ("column", "values", "settings", "message"),
    [
        ("score", ["1.5", "2,5"], {}, "mixes decimal points"),
        ("score", ["$1", "€2"], {}, "mixes units"),
        ("score", ["10%", "20"], {}, "mixes units"),
        ("score", ["1.5", "2.5"], {"decimal": ","}, "should hold numbers"),
        ("joined", ["13/01/2020", "01/13/2020"], {}, "mixes dates"),
        ("joined", ["13/01/2020", "01/02/2020"], {"dates": "month-first"}, "'13/01/2020'"),
        ("joined", ["2020-02-30", "2020-02-28"], {}, "'2020-02-30'"),
        ("joined", ["2020-13-01", "2020-02-28"], {}, "'2020-13-01'"),
    ],
)
def test_a_column_at_odds_with_itself_is_refused(column, values, settings, message, clean, study):
    with pytest.raises(je.DataError, match=message):
        study(clean.assign(**{column: values * 60}), **settings)


@pytest.mark.parametrize(
    ("codec", "labels"),
    [
        ("cp1251", ["Северный район", "Южный округ", "Центральная область"]),
        ("cp1250", ["Łódź", "Białystok", "Śląsk"]),
        ("cp1253", ["Αθήνα", "Θεσσαλονίκη", "Πάτρα"]),
        ("cp932", ["東京都", "大阪府", "さいたま市"]),
        ("gbk", ["北京市", "上海市", "广东省"]),
    ],
)
def test_another_code_page_is_read_rightly_or_asked_for(codec, labels, saved):
    path = saved(text(pd.DataFrame({"n": range(30), "place": labels * 10})).encode(codec))
    assert list(je.read_table(path, encoding=codec).place[:3]) == labels
    try:
        table = open_table(path)
    except je.DataError as error:
        found = str(error)
    else:
        assert list(table.series("place")[:3]) == labels
        found = table.notes[0]
    assert "--encoding" in found
    assert labels[0] in found


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"a,b,c\n", "no rows of data"),
        (b"a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 .* 2 fields where the header has 3"),
        (b"a,b,c\n1,2,3\n4,5,6\n7", "Line 4 .* 1 field"),
        (b"a,b,c\n1,2,3\n4,1,234,6\n6,7,8\n", "Line 3 .* 4 fields"),
        (b'a,b,c\n1,2,x\n4,5,"y\n6,7,z\n8,9,"w\n1,2,v\n', "Line 3 .* quotation mark"),
        (b'a,b,c\n1,2,x\n4,5,"y\n', "Line 3 .* quotation mark"),
        ("a,b\n1,é\n2,ü\n".encode() + b"3,\xe9\n", "line 4"),
        (b'[{"a": 1}]', "JSON"),
        (b"\x80\x04\x95\x05\x00\x00\x00\x00\x00\x00\x00]\x94K\x01a.", "pickle"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 999)[:-9], "truncated"),
        (zipped("a,b\n1,2\n", ["one.csv", "two.csv"]), "Unpack it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused_with_its_cause(content, message, saved):
    with pytest.raises(je.DataError, match=message):
        je.read_table(saved(content))


def test_whatever_is_left_out_is_reported(clean, saved, study):
    warnings = " ".join(study(saved("Trial\n" + with_line(clean, 5, "," * 9) + "\nTotal,,,9,,,,,,")).warnings)
    assert all(part in warnings for part in ("from line 2", "1 empty row", "'Total'"))


def test_a_lone_column_keeps_its_blanks_and_decimal_commas(saved):
    np.testing.assert_array_equal(je.read_table(saved('x\n1,5\n""\n2,25\n')).x, [1.5, np.nan, 2.25])


def test_long_ids_are_not_rounded(saved):
    ids = ["12345678901234567891", "12345678901234567892"]
    assert list(je.read_table(saved("id,x\n" + "".join(f"{id},1\n" for id in ids))).id) == ids


def test_a_workbook_with_two_tables_needs_a_sheet(clean, tmp_path, study, same_as_clean):
    with pd.ExcelWriter(path := tmp_path / "s.xlsx") as book:
        clean.head(9).to_excel(book, sheet_name="Pilot", index=False)
        clean.to_excel(book, sheet_name="Main", index=False)
    with pytest.raises(je.DataError, match=r"'Pilot', 'Main'.*--sheet Main"):
        study(path)
    with pytest.raises(je.DataError, match="Did you mean 'Main'"):
        study(path, sheet="Mian")
    same_as_clean(path, sheet="main")


def test_spss_without_its_extra_names_the_extra(clean, tmp_path, monkeypatch):
    pyreadstat.write_sav(clean, str(tmp_path / "s.sav"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(je.DataError, match=r"jaxenc\[stats-files\]"):
        je.read_table(tmp_path / "s.sav")


def test_a_mistyped_path_or_option_names_the_nearest(clean, saved):
    path = saved(text(clean))
    with pytest.raises(je.DataError, match=r"Did you mean 'study.csv'"):
        je.read_table(path.with_name("stduy.csv"))
    with pytest.raises(je.DataError, match="Did you mean 'decimal'"):
        je.read_table(path, decimals=",")


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress, zipped])
def test_the_size_limit_holds_after_decompression(pack, saved, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    with pytest.raises(je.DataError, match="limit of 10,000 bytes"):
        je.read_table(saved(pack(b"a,b\n" + b"1,2\n" * 5_000)))


def test_too_many_columns_are_refused(saved):
    wide = ",".join(f"c{place}" for place in range(limits.COLUMNS + 1))
    with pytest.raises(je.DataError, match="40,001 columns"):
        je.read_table(saved(wide + "\n" + "1," * limits.COLUMNS + "1\n"))


def test_a_sheet_with_a_cell_far_out_is_refused_before_it_is_read(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "x", 1
    book.save(tmp_path / "s.xlsx")
    with pytest.raises(je.DataError, match="1,048,576 rows by 16,384 columns"):
        je.read_table(tmp_path / "s.xlsx")


def test_a_long_column_with_few_repeats_is_read_alike():
    amounts = np.arange(30_000) % 25_000
    written = pd.Series(amounts).map("${:,.2f}".format).mask(amounts == 7, "n/a")
    np.testing.assert_array_equal(je.read_table({"x": written}).x, np.where(amounts == 7, np.nan, amounts))
