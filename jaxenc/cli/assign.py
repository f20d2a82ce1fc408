"""``jaxenc assign``."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxenc.cli.console import say, warn
from jaxenc.cli.options import (
    NO_READING,
    OUTPUT,
    Column,
    Config,
    Data,
    Json,
    Names,
    ReadingOptions,
    Seed,
    given,
)
from jaxenc.data.options import counted
from jaxenc.data.output import check_output, json_text, write_file
from jaxenc.errors import DataError

_OWN_COLUMNS = ("probability", "encourage")


def assign(
    policy_file: Path,
    data: Data,
    /,
    *,
    out: Annotated[Path, Parameter(group=OUTPUT, metavar="FILE.csv")],
    id: Column = None,
    at_most: Annotated[int | None, Parameter(metavar="N")] = None,
    keep: Names = None,
    reading: ReadingOptions = NO_READING,
    config: Config = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Apply a saved policy to new people, and write whom to encourage.

    Args:
        policy_file: A policy.jaxenc.
        out: The CSV file to write: one row for each input row, with probability and encourage.
        id: A column that identifies each person. It is copied out, and makes draws independent of row order.
        at_most: Encourage no more than this many, leaving out those with the lowest probability.
        keep: Further columns to copy out, such as a name or a telephone number.
    """
    check_output([out], inputs=[policy_file, data, config])
    if out.suffix.lower() in (".xlsx", ".xls", ".parquet", ".dta", ".gz", ".jaxenc"):
        raise DataError(f"assign writes CSV, but --out is {out}. Give a name that ends in .csv.")

    from jaxenc.data.read import open_table
    from jaxenc.data.roles import find_columns
    from jaxenc.data.spreadsheet import csv_bytes
    from jaxenc.policies.file import load
    from jaxenc.policies.lottery import draw
    from jaxenc.policies.policy import chances

    people = open_table(data, **given(reading))
    copied = [
        *([] if id is None else [people.find(id, "ID column")]),
        *find_columns(people, keep, "column to keep"),
    ]
    for name in copied:
        if name.lower() in _OWN_COLUMNS:
            raise DataError(
                f"Column {name!r} cannot be copied out, as assign writes one of that name. Rename it."
            )
    probability, notes = chances(load(policy_file), people)
    encourage, trimmed = draw(probability, people, seed=seed, id=id, at_most=at_most)
    columns = {name: people.text(name) for name in copied}
    content, guarded = csv_bytes(columns | dict(zip(_OWN_COLUMNS, (probability, encourage), strict=True)))
    write_file(out, content)
    notes = (*notes, *trimmed, *guarded)
    warn(notes)
    rows, encouraged, expected = len(people), int(encourage.sum()), float(probability.sum())
    if json:
        print(
            json_text({"rows": rows, "encourage": encouraged, "expected": expected, "warnings": notes}),
            end="",
        )
    else:
        print(f"Encourage {encouraged:,} of {counted(rows)} ({encouraged / rows:.1%}).")
    say("Wrote", out)
