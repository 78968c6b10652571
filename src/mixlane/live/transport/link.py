"""The messages that two paired vehicles exchange in every scan. Nothing here waits beyond its deadline."""

import functools
import select
import ssl
import struct
import time
from enum import IntEnum
from typing import NamedTuple

from mixlane._numeric.randomness import Randomness

MESSAGE = struct.Struct("!Bq4d")
"""Kind, scan and four numbers. All kinds have one size, so an observer cannot tell them apart."""
_LONGEST_SILENCE_S = 2.0
_KEPT_SCANS = 64


class MessageKind(IntEnum):
    STATE = 1
    """The sender's true state."""
    PLAN = 2
    """The pull and ν that the sender's budget allows, and the deadline that it wants."""
    DONE = 3
    """The sender's :class:`SendStatus`. It comes in every scan, so it is also a sign of life."""


class SendStatus(IntEnum):
    """What became of a vehicle's CAM."""

    FELL_BACK = 0
    """It sent its true state, or nothing."""
    ON_TIME = 1
    """It sent the agreed point at its moment."""
    MISSED = 2
    """It agreed on a point, and missed the moment for sending it."""


class LinkTiming(NamedTuple):
    """What the handshake measured, in seconds."""

    round_trip: float
    """The slowest of its round trips."""
    clock_offset: float
    """How far the two clocks provably differ."""


class Link:
    """A connection to a partner. Once it ends, ``broken`` says why, and nothing is sent or received."""

    def __init__(
        self,
        connection: ssl.SSLSocket,
        randomness: Randomness,
        timing: LinkTiming,
        *,
        listening: bool,
        addresses_differ: bool,
    ) -> None:
        """Take over a connection. If ``addresses_differ``, IP addresses tell the pair's CAMs apart."""
        connection.setblocking(False)
        self.timing = timing
        self.listening, self.addresses_differ = listening, addresses_differ
        self.draws = functools.lru_cache(1)(lambda scan: randomness.uniform("live", scan, 1, 2))
        """For a scan's index, the two secret random numbers that both vehicles share."""
        self.broken: str | None = None
        self._connection = connection
        self._unread = b""
        self._inbox: dict[tuple[int, int], tuple[float, ...]] = {}
        self._last_heard = time.monotonic()

    def close(self, reason: str) -> None:
        self.broken = self.broken or reason
        self._connection.close()

    def send(self, kind: MessageKind, scan: int, *values: float) -> None:
        if not self.broken:
            try:
                self._connection.sendall(MESSAGE.pack(kind, scan, *values, *[0.0] * (4 - len(values))))
            except OSError:
                self.close("the connection ended")

    def receive(self, kind: MessageKind, scan: int, until: float) -> tuple[float, ...] | None:
        """The partner's message for this scan, or None if it has not come by the Unix time ``until``."""
        while (kind, scan) not in self._inbox and not self.broken:
            left = until - time.time()
            if self._connection.pending() or select.select([self._connection], [], [], max(left, 0.0))[0]:
                self._read(scan)
            if left <= 0:
                break
        if (kind, scan) not in self._inbox and time.monotonic() - self._last_heard > _LONGEST_SILENCE_S:
            self.close(f"it was silent for {_LONGEST_SILENCE_S:g} s")
        return self._inbox.pop((kind, scan), None)

    def _read(self, current: int) -> None:
        for _ in range(_KEPT_SCANS):
            try:
                more = self._connection.recv(8 * MESSAGE.size)
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
                break
            except OSError:
                more = b""
            if not more:
                self.close("the connection ended")
                break
            self._unread += more
        whole = len(self._unread) - len(self._unread) % MESSAGE.size
        self._inbox = {key: values for key, values in self._inbox.items() if key[1] >= current}
        for kind, scan, *values in MESSAGE.iter_unpack(self._unread[:whole]):
            if not MessageKind.STATE <= kind <= MessageKind.DONE:
                return self.close("it sent nonsense")
            if abs(scan - current) <= _KEPT_SCANS:
                self._last_heard = time.monotonic()
                self._inbox[kind, scan] = tuple(values)
        self._unread = self._unread[whole:]
        return None
