"""From a policy and some people to a list of whom to encourage. The people may come a piece at a time.

Only a cap and the check for duplicate IDs look beyond one piece, so the draws do not depend on the pieces.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxenc.errors import DataError
from jaxenc.estimation.arms import any_arm, with_control, without_control
from jaxenc.files.table import Table
from jaxenc.policies.holdout import Holdout, plan_holdout
from jaxenc.policies.lottery import Tickets, check_count, front, identifiers
from jaxenc.policies.shorter import Blend
from jaxenc.threads import ahead
from jaxenc.wording.phrases import listed
from jaxenc.wording.sentences import after, say


def chances(policy: Any, table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's chance of each encouragement under a ``Policy``, with the notes that it would warn of."""
    absent = [name for name in policy.columns if not table.has(name)]
    if len(absent) > 1:
        raise DataError(
            f"The policy needs the columns {listed(absent, 12)}, which are not in the data. Add or rename "
            f"them; the data has {listed(table.names, 12)}."
        )
    for name in absent:
        table.find(name, "policy's column")
    if not len(table):
        return without_control(np.zeros((len(policy.arms), 0))), ()
    values, notes = policy._probability(table)
    probability = np.asarray(values, np.float64)
    if (wrong := ~np.isfinite(any_arm(probability))).any():
        raise DataError(
            f"The policy gives no valid probability for {table.where(wrong)}. Check "
            "those rows for wild values, or fit the policy again."
        )
    if probability.ndim > 1:
        # Where some arm is certain, the chances sum to exactly one and not to one less rounding.
        total = probability.sum(axis=0)
        probability = probability / np.where(total > 1 - 1e-6, total, 1)
    return probability.clip(0, 1), (*table.notes, *notes)


class Piece:
    """Some consecutive people of a list, with their chances under a policy."""

    def __init__(self, policy: Any, people: Table, start: int = 0, holdout: Holdout | None = None) -> None:
        self.policy, self.people, self.start, self.holdout = policy, people, start, holdout
        self.own, self.notes = chances(policy, people)
        self.shorter = policy.shorter if holdout is None else holdout.shorter
        self.probability = self.own
        if holdout is not None and len(people):
            self.probability = (holdout.targeted(self.own, self._under) + self._drawn(0)).clip(0, 1)
            self.notes += holdout.notes
        self._tickets: Tickets | None = None

    @cached_property
    def _apply(self) -> Callable[[Any], np.ndarray]:
        return self.policy._reader(self.people)[0]

    def _under(self, place: int) -> np.ndarray:
        return self._apply(self.policy.shorter.rule(place))

    def _drawn(self, place: int) -> Any:
        return 0.0 if self.holdout is None else self.holdout.drawn(place, self.policy, self.people)

    def step(self, place: int) -> np.ndarray:
        """The chances under the policy at place 0, then under each of its shorter lists, and last under
        none."""
        if place and self.shorter is not None and place <= self.shorter.lists:
            return (1 - (self.holdout.share if self.holdout else 0)) * self._under(place) + self._drawn(place)
        return self.probability * (place == 0)

    def capped(self, blend: Blend | None) -> np.ndarray:
        """The chances under a cap."""
        return self.probability if blend is None else blend.mixed(self.step).clip(0, 1)

    def held_out(self, blend: Blend | None, arm: np.ndarray, tickets: Tickets) -> np.ndarray | None:
        """1 for each row whose ``arm`` came from a holdout's lottery, and 0 for the rest.

        One ticket draws the arm from the whole chance. Given that arm, another draws where it came from.
        """
        if self.holdout is None:
            return None
        drawn = self._drawn(0) if blend is None else blend.mixed(self._drawn)
        own = arm, np.arange(len(arm))
        part = with_control(drawn, self.holdout.share - any_arm(drawn))[own]
        return 1 * (tickets.tie_break[tickets.unit] * with_control(self.capped(blend))[own] < part)

    def tickets(self, seed: int, id: str | None) -> Tickets:
        self._tickets = self._tickets or Tickets.of(
            self.people, self.start, seed, id, self.policy._offers.cluster
        )
        return self._tickets


def holdout_of(policy: Any, read: Callable[[], Iterable[Table]], share: float | None) -> Holdout | None:
    """The plan for holding out a ``share`` of the people whom ``read`` gives."""
    return plan_holdout(policy, share, ((table, chances(policy, table)[0]) for table in read()))


def plan_cap(
    policy: Any, pieces: Iterable[Piece], at_most: int | None, holdout: Holdout | None = None
) -> tuple[Blend | None, tuple[str, ...]]:
    """How to bring the expected list down to ``at_most``, with notes. None if it is within that already."""
    if at_most is None:
        return None, ()
    shorter, at_most = policy.shorter if holdout is None else holdout.shorter, check_count("at_most", at_most)
    places = range(2 + (0 if shorter is None else shorter.lists))
    if isinstance(pieces, list) and sum(piece.probability.sum() for piece in pieces) <= at_most:
        return None, ()
    sizes = np.sum([[piece.step(place).sum() for place in places] for piece in pieces], axis=0)
    if sizes[0] <= at_most:
        return None, ()
    blend = Blend.of(sizes, at_most)
    how = say("list-thinned") if shorter is None else policy._how_shortened()
    cut = after(how, say("list-too-long", expected=sizes[0], at_most=at_most))
    return blend, (cut, *([] if shorter is None else shorter.broken(blend)))


class Drawn(NamedTuple):
    """A list of whom to encourage, or a piece of one."""

    people: Table
    probability: np.ndarray  # the chances, with any holdout and no cap
    capped: np.ndarray | None  # the chances under the cap, if there is one
    arm: np.ndarray  # each row's place among the policy's arms
    notes: tuple[str, ...]
    own: np.ndarray  # the policy's own chances
    held_out: np.ndarray | None

    @property
    def encourage(self) -> np.ndarray:
        return np.sign(self.arm)


def _within_cap(
    pieces: Iterable[Piece], blend: Blend | None, seed: int, id: str | None, at_most: int
) -> tuple[pd.Series | None, tuple[str, ...]]:
    """The arm of each unit on a capped list, and a note. None if the ordinary draw is within the cap."""
    queues, thinned, drawn = list[pd.DataFrame](), True, 0
    for piece in pieces:
        tickets, capped = piece.tickets(seed, id), piece.capped(blend)
        thinned &= bool((capped <= piece.probability)[..., tickets.first].all())
        drawn += int(np.count_nonzero(tickets.arms(piece.probability)))
        # Whatever follows, nobody behind the first so many of their kind can reach the list.
        earlier = pd.concat(queues) if queues else None
        queues = [] if earlier is None else [front(own, at_most) for _, own in earlier.groupby("drawn")]
        queues.append(tickets.queue(piece.probability, capped, piece.start))
    if thinned and drawn <= at_most:
        return None, ()
    queue = pd.concat(queues)
    # Thinning only takes people off the list that would have been drawn.
    kept = front(queue[queue["drawn"]] if thinned else queue, at_most).set_index("unit")["arm"].sort_index()
    return kept, (say("draw-cut-short", drawn=drawn, at_most=at_most, excess=drawn - at_most),)


def _require_unique(tables: Iterable[Table], id: str, tickets: np.ndarray, seed: int) -> None:
    """Refuse an ID that is in two pieces. Only IDs that share one of the sorted ``tickets`` are compared."""
    if not len(shared := tickets[1:][tickets[1:] == tickets[:-1]]):
        return
    parts = [
        one.take(np.flatnonzero(np.isin(Tickets.of(one, 0, seed, id, None).ticket, shared))) for one in tables
    ]
    column = parts[0].find(id)
    alike = Table(pd.DataFrame({column: np.concatenate([part.text(id) for part in parts])}), parts[0].reading)
    alike.positions = np.concatenate([part.positions for part in parts])
    identifiers(alike, column)


def draw_pieces(
    policy: Any,
    read: Table | Callable[[], Iterable[Table]],
    *,
    seed: int,
    id: str | None,
    at_most: int | None,
    holdout: float | None = None,
) -> Iterator[Drawn]:
    """Draw the list of a table, or of the pieces that ``read`` gives each time that it is called.

    A cap reads them three times. A duplicate ID may be refused only after the last piece.
    """
    tables = (lambda: [read]) if isinstance(read, Table) else read
    plan = holdout_of(policy, tables, holdout)
    whole = [Piece(policy, read, 0, plan)] if isinstance(read, Table) else None

    def pieces() -> Iterable[Piece]:
        return whole or ahead(Piece(policy, table, int(table.positions[0]), plan) for table in tables())

    at_most, seen = policy.at_most if at_most is None else at_most, []
    blend, cut = plan_cap(policy, pieces(), at_most, plan)
    kept, trimmed = (None, ()) if at_most is None else _within_cap(pieces(), blend, seed, id, at_most)
    for piece in pieces():
        tickets = piece.tickets(seed, id)
        if kept is None:
            arm = tickets.arms(piece.probability)
        else:
            own, by_unit = (
                kept.loc[piece.start : piece.start + len(tickets.first) - 1],
                np.zeros(len(tickets.first), int),
            )
            by_unit[own.index - piece.start] = own
            arm = by_unit[tickets.unit]
        seen += [tickets.ticket.copy()] if id is not None and not whole else []
        capped = None if at_most is None else piece.capped(blend)
        notes, held_out = (*piece.notes, *(cut or trimmed)), piece.held_out(blend, arm, tickets)
        yield Drawn(piece.people, piece.probability, capped, arm, notes, piece.own, held_out)
    if seen and id is not None and not isinstance(read, Table):
        every, seen = np.concatenate(seen), []
        every.sort()
        _require_unique(read(), id, every, seed)


def draw_list(
    policy: Any, people: Table, *, seed: int, id: str | None, at_most: int | None, holdout: float | None
) -> Drawn:
    """Draw the list of ``Policy.assign``, and return it with the chances and notes behind it."""
    return next(draw_pieces(policy, people, seed=seed, id=id, at_most=at_most, holdout=holdout))
