"""The contact list as a CSV file, written a piece at a time."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.arms import any_arm, with_control
from jaxenc.files.cells import Cells
from jaxenc.files.output import spool, write_file
from jaxenc.files.spreadsheet import byte_order_mark, csv_lines
from jaxenc.files.table import Table
from jaxenc.policies.lists import Drawn, draw_pieces
from jaxenc.policies.policy import Policy, priority_of, reasons_of
from jaxenc.policies.reasons import COLUMNS
from jaxenc.study.roles import find_columns
from jaxenc.wording.sentences import added_up, codes


class Contacts(NamedTuple):
    """What a list that was written holds."""

    counts: dict[str, int]  # by arm
    expected: float  # the sum of the policy's chances
    notes: list[str]


def _columns(
    policy: Policy, drawn: Drawn, copied: list[str], priority: bool, reasons: bool
) -> dict[str, Any]:
    people, true = drawn.people, drawn.probability if drawn.capped is None else drawn.capped
    stated = drawn.probability if drawn.held_out is None else true
    own = {"probability": any_arm(stated).clip(0, 1), "encourage": drawn.encourage}
    if drawn.capped is not None and "capped_probability" not in copied:
        own["capped_probability"] = any_arm(drawn.capped).clip(0, 1)
    if len(policy.arms) > 2:
        chances = with_control(true).clip(0, 1)
        own["arm"] = np.array(policy.arms, object)[drawn.arm]
        own |= {f"probability_{label}": line for label, line in zip(policy.arms, chances, strict=True)}
    if drawn.held_out is not None:
        own["held_out"] = drawn.held_out
    if priority:
        own["priority"] = priority_of(policy, people, drawn.own)
    if reasons:
        own |= zip(COLUMNS, reasons_of(policy, people).T, strict=True)
    for name in copied:
        if name.lower() in {one.lower() for one in own} - {"capped_probability"}:
            raise DataError(
                f"Column {name!r} cannot be copied out, as assign writes one of that name. Rename it."
            )
    return {name: Cells.of(people.series(name)).strings() for name in copied} | own


def write_contacts(
    policy: Policy,
    people: Table | Callable[[], Iterable[Table]],
    out: Path,
    *,
    seed: int,
    id: str | None,
    at_most: int | None,
    holdout: float | None,
    keep: Iterable[str] | None,
    priority: bool,
    reasons: bool,
) -> Contacts:
    """Draw the list and write it. ``out`` is replaced only once every row has been accepted."""
    counts, expected, notes, is_ascii, pieces = np.zeros(len(policy.arms), int), 0.0, list[str](), True, 0
    shifted = 0
    with spool(out) as body:
        for drawn in draw_pieces(policy, people, seed=seed, id=id, at_most=at_most, holdout=holdout):
            copied = [] if id is None else [drawn.people.find(id, "ID column")]
            copied += find_columns(drawn.people, keep, "column to keep")
            lines, guarded = csv_lines(_columns(policy, drawn, copied, priority, reasons), header=not pieces)
            body.write(lines)
            counts += np.bincount(drawn.arm, minlength=len(counts))
            expected += float(any_arm(drawn.probability).clip(0, 1).sum())
            # Only the first piece's note of a shifted mean is kept, and only if every piece has one.
            new = [one for one in (*drawn.notes, *guarded) if not pieces or codes([one]) != ("mean-shifted",)]
            shifted += "mean-shifted" in codes(drawn.notes)
            notes, is_ascii, pieces = added_up([*notes, *new]), is_ascii and lines.isascii(), pieces + 1
        body.seek(0)
        write_file(out, chain([byte_order_mark(is_ascii)], iter(partial(body.read, 2**22), b"")))
    notes = [one for one in notes if shifted == pieces or codes([one]) != ("mean-shifted",)]
    return Contacts(dict(zip(policy.arms, counts.tolist(), strict=True)), expected, notes)
