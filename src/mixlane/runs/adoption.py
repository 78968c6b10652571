"""Runs in which only some vehicles, the *members*, take part in the scheme.

The others send their true states under the pseudonyms of ``c2c-cc``. A member's message has a fresh
pseudonym each time, so an attacker can tell the two kinds apart, and rule the others out.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Bools
from mixlane._numeric.randomness import Randomness
from mixlane.progress import silent
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.c2c_cc import Car2Car
from mixlane.schemes.pseudonyms import PSEUDONYM_VALUES
from mixlane.schemes.sending import Sent, Work
from mixlane.traffic.spool import SpooledArrays
from mixlane.traffic.table import Scans, Trace, Traffic

MEMBER = "member"
"""The column of the key that is 1 for a member's message, and 0 for any other."""
_Columns = dict[str, NDArray[Any]]
_KEY = "key:"


def rows_of(scans: Scans, kept: Bools, first_row: int = 0) -> Scans:
    """The ``kept`` rows as scans of their own. A scan that keeps no row is left out."""
    some = Scans.from_rows(scans.row_time[kept], scans.vehicle[kept], scans.state[kept], first_row)
    return replace(some, extras={name: values[kept] for name, values in scans.extras.items()})


def _drawn_members(work: Work, share: float, randomness: Randomness) -> Bools:
    """Per vehicle, whether it is a member. With one seed, a larger share only adds members."""
    present = np.zeros(len(work.trace.names), np.bool_)
    for scans in work.chunks("Choosing the members"):
        present[scans.vehicle] = True
    draws = np.where(present, randomness.uniform("members", 0, len(present), 1).reshape(-1), np.inf)
    return np.isin(np.arange(len(present)), np.argsort(draws)[: max(round(share * present.sum()), 1)])


class PartialSender:
    """Applies a scheme to the members as if no other vehicle were there, and shuffles the others in."""

    sequential = True

    def __init__(self, scheme: BuiltInScheme, work: Work, share: float, randomness: Randomness) -> None:
        self._share, self._is_member = share, _drawn_members(work, share, randomness)
        parts = (
            rows_of(scans, self._is_member[scans.vehicle]) for scans in work.chunks("Choosing the members")
        )
        trace = work.trace
        members = Traffic(filter(len, parts), names=trace.names, rate=trace.traffic.summary["rate_hz"])
        self._work = replace(work, trace=Trace(members), cache=SpooledArrays())
        self._scheme_sender, self._others = scheme.sender(self._work), Car2Car().sender(work)
        self._own_randomness = Randomness(randomness.bytes("adoption", 0, 1, 32).tobytes())
        self._coming = self._members_messages(randomness)
        self._ready, self._taken = next(self._coming), 0

    def _members_messages(self, randomness: Randomness) -> Iterator[_Columns]:
        """What the members send, in chunks of their own trace. ``sender`` counts the rows of all chunks."""
        sender, work, first = self._scheme_sender, replace(self._work, progress=silent), 0
        send = partial(sender.send, randomness=randomness)
        for sent in (map if sender.sequential else work.map_chunks)(send, work.chunks("")):
            columns = {"state": sent.state, "sender": first + sent.sender, "nats": sent.nats}
            columns |= {"cost": sent.cost, "in_company": sent.in_company}
            yield columns | {_KEY + name: values for name, values in sent.private.items()}
            first += len(sent.sender)

    def _take(self, rows: int) -> _Columns:
        while len(self._ready["sender"]) < rows:
            more = next(self._coming)
            self._ready = {name: np.concatenate((values, more[name])) for name, values in self._ready.items()}
        taken = {name: values[:rows] for name, values in self._ready.items()}
        self._ready = {name: values[rows:] for name, values in self._ready.items()}
        taken["sender"] = taken["sender"] - self._taken
        self._taken += rows
        return taken

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        """Start from all vehicles' messages under ``c2c-cc``. The members' then take their own places."""
        plain, is_member = self._others.send(scans, self._own_randomness), self._is_member[scans.vehicle]
        rows, places = np.flatnonzero(is_member), np.flatnonzero(is_member[plain.sender])
        own = self._take(len(rows))

        def spread(values: NDArray[Any], over: NDArray[Any], blank: int = 0) -> NDArray[Any]:
            whole = np.full(len(scans), blank, values.dtype)
            whole[over] = values
            return whole

        state, sender, names = (
            plain.state.copy(),
            plain.sender.copy(),
            plain.public["pseudonym"].to_numpy().copy(),
        )
        fresh = self._own_randomness.uniform("fresh", scans.first_row, len(scans), 1)[places, 0]
        state[places], sender[places], names[places] = (
            own["state"],
            rows[own["sender"]],
            fresh * PSEUDONYM_VALUES,
        )
        key = {name[len(_KEY) :]: spread(own[name], places, -1) for name in own if name.startswith(_KEY)}
        return Sent(
            state=state,
            sender=sender,
            cost=spread(own["cost"], rows),
            nats=spread(own["nats"], rows),
            in_company=spread(own["in_company"], rows),
            public={"pseudonym": names},
            private=key | {MEMBER: is_member[sender].astype(np.int32)},
            is_member=is_member,
        )

    def facts(self) -> dict[str, Any]:
        return self._scheme_sender.facts() | {"adoption": self._share, "columns": {"pseudonym": "Int64"}}
