"""``jaxenc assign``."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxenc.cli.console import say
from jaxenc.cli.options import NO_RUN, OUTPUT, Column, Data, Names, RunOptions, Switch, given
from jaxenc.errors import DataError, emit
from jaxenc.files.output import check_output, json_text
from jaxenc.wording.phrases import counted, shown
from jaxenc.wording.sentences import codes


def assign(
    policy_file: Path,
    data: Data,
    /,
    *,
    out: Annotated[Path, Parameter(group=OUTPUT, metavar="FILE.csv")],
    id: Column = None,
    at_most: Annotated[int | None, Parameter(metavar="N")] = None,
    holdout: Annotated[float | None, Parameter(metavar="SHARE")] = None,
    keep: Names = None,
    priority: Switch = None,
    reasons: Switch = None,
    run: RunOptions = NO_RUN,
) -> None:
    """Apply a saved policy to new people, and write whom to encourage.

    Args:
        policy_file: A policy.jaxenc.
        out: The CSV file to write: one row for each input row, with probability and encourage. With
            several arms it also has arm, and the chance of each.
        id: A column that identifies each person. It is copied out, and makes draws independent of row order.
        at_most: Encourage no more than this many: the best list of that size within the policy's limits.
        holdout: Encourage this share of people by lottery, within the limits, so that the next round can be
            learned from. probability is then each person's true chance, and held_out says who they are.
        keep: Further columns to copy out, such as a name or a telephone number.
        priority: Add each person's priority, from 0 to 100, which ranks the list as the policy does.
        reasons: Add the features that weigh most for each person. They explain the rule, and are not causes.
    """
    check_output([out], inputs=[policy_file, data, run.config])
    if out.suffix.lower() in (".xlsx", ".xls", ".parquet", ".dta", ".gz", ".jaxenc"):
        raise DataError(f"assign writes CSV, but --out is {out}. Give a name that ends in .csv.")

    from jaxenc.files.pieces import open_pieces
    from jaxenc.files.read import open_table
    from jaxenc.policies.contacts import write_contacts
    from jaxenc.policies.loading import load

    policy = load(policy_file)
    # A cluster's members may be anywhere in the file.
    people = (open_table if policy._offers.cluster else open_pieces)(data, **given(run.reading))
    counts, expected, notes = write_contacts(
        policy,
        people,
        out,
        seed=run.seed or 0,
        id=id,
        at_most=at_most,
        holdout=holdout,
        keep=keep,
        priority=bool(priority),
        reasons=bool(reasons),
    )
    emit(notes)
    rows, several = sum(counts.values()), len(counts) > 2
    encouraged = rows - counts[policy.arms[0]]
    if run.json:
        document = {"rows": rows, "encourage": encouraged, "expected": expected} | (
            {"arms": counts} if several else {}
        )
        print(json_text(document | {"warnings": notes, "warning_codes": codes(notes)}), end="")
    else:
        print(f"Encourage {encouraged:,} of {counted(rows)} ({encouraged / rows:.1%}).")
        for label in policy.arms[1:] if several else ():
            print(f"  {shown(label)}: {counts[label]:,}")
        if reasons:
            print("Reasons explain the rule. They are not causes of anyone's outcome.")
    say("Wrote", out)
