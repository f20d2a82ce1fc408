"""Seeded property tests: a written table reads back, and no bytes make the reader fail in another way."""

import contextlib
import csv
import io

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxenc as je
from jaxenc.files.read import open_table
from jaxenc.study.encoding import Encoder

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120, phases=[Phase.generate])
labels = st.text("abÉß北 ,;|\t\"'$=\n", max_size=8).map("x{}x".format)


@seeded
@given(
    rows=st.lists(
        st.tuples(st.integers(0, 999), st.integers(-(10**11), 10**11), labels), min_size=1, max_size=12
    ),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), (" ", "."), ("", ","), (".", ","), ("\u00a0", ",")]),
    sign=st.sampled_from(["{}", "${}", "{} €"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "A trial\n", "A trial\n\n"]),
)
def test_a_written_table_reads_back(rows, delimiter, marks, sign, ending, encoding, quoting, title):
    style = str.maketrans(dict(zip(",.", marks, strict=True)))
    page = io.StringIO()
    writer = csv.writer(page, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    writer.writerow(["id", "amount", "label"])
    writer.writerows(
        [f"{id:04d}", sign.format(f"{cents / 100:,.2f}".translate(style)), label] for id, cents, label in rows
    )
    table = je.read_table(io.BytesIO((title + page.getvalue()).encode(encoding)))
    assert list(table.id) == [f"{id:04d}" for id, _, _ in rows]
    assert list(table.amount) == [cents / 100 for _, cents, _ in rows]
    assert list(table.label) == [label for _, _, label in rows]


def read_everything(source):
    with contextlib.suppress(je.DataError):
        table = open_table(source)
        table.to_frame()
        for name in table.names:
            with contextlib.suppress(je.DataError):
                assert np.isfinite(Encoder.fit(table, [name]).transform(table).matrix).all()


PIECES = [
    b",",
    b";",
    b"\t",
    b"\n",
    b"\n",
    b"\r",
    b'"',
    b" ",
    b"a",
    b"b",
    b"1",
    b"0",
    b".",
    b"-",
    b"e999",
    b"NA",
    b"\0",
]
PIECES += [
    b"\xff",
    b"\xc3\xa9",
    b"#",
    b"Total",
    b"2020-01-02",
    b"1/2/2020",
    b"%",
    b"$",
    b"sep=;\n",
    b"---",
    b"inf",
]


@settings(seeded, max_examples=250)
@given(st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=40).map(b"".join))
def test_any_bytes_are_read_or_refused(content):
    read_everything(io.BytesIO(content))
    read_everything(io.BytesIO(b"a,b\n" + content))


@seeded
@given(
    st.lists(
        st.none()
        | st.booleans()
        | st.integers()
        | st.floats()
        | st.text()
        | st.dates()
        | st.decimals(allow_nan=False),
        min_size=1,
    )
)
def test_any_column_of_python_values_is_read_or_refused(values):
    read_everything({"x": np.array(values, object)})
