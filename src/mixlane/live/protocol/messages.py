"""The three messages that every car sends in every scan. In one fleet, each kind has one length."""

import math
import struct
from enum import IntEnum
from typing import NamedTuple

from mixlane.live.earth import State
from mixlane.schemes.settings import LARGEST_GROUP
from mixlane.theory.fleet import HIGHEST_PRICE, LOWEST_PRICE

TOKEN_BITS = 63
_NO_STATE = State(math.nan, math.nan, math.nan, math.nan)
_HEADER = struct.Struct("!BBqqddd")
_BEACON = struct.Struct("!?4d3dqq?q")
_ANSWER, _SEAT = struct.Struct("!B?d"), struct.Struct("!q4dd4dB")
_REPORT = struct.Struct("!qB")


class Absurd(Exception):
    """A message holds what no honest car would send."""


class Kind(IntEnum):
    BEACON = 1
    ANSWER = 2
    REPORT = 3


PREFIX_BYTES = 2
LENGTHS = {
    bytes((kind, group_size)): _HEADER.size + body
    for group_size in range(2, LARGEST_GROUP + 1)
    for kind, body in (
        (Kind.BEACON, _BEACON.size),
        (Kind.ANSWER, _ANSWER.size + group_size * _SEAT.size),
        (Kind.REPORT, _REPORT.size),
    )
}
"""A message's length, by its first PREFIX_BYTES: its kind and the fleet's group size."""


class Header(NamedTuple):
    """The beginning of every message. Cars mix only if their :attr:`terms` are the same."""

    kind: int
    group_size: int
    scan: int
    token: int
    """The sender's random number for this drive."""
    rate: float
    deadline: float
    pull: float

    @property
    def terms(self) -> tuple[float, ...]:
        """What a group must agree on, so that its CAMs leave alike and its points suit every member."""
        return self.group_size, self.rate, self.deadline, self.pull

    def pack(self, body: bytes) -> bytes:
        """The whole message. An answer is filled up with empty seats."""
        header = _HEADER.pack(*self)
        return (header + body).ljust(LENGTHS[header[:PREFIX_BYTES]], b"\0")

    @classmethod
    def read(cls, message: bytes) -> "Header":
        if LENGTHS.get(message[:PREFIX_BYTES]) != len(message):
            raise Absurd
        return cls(*_HEADER.unpack_from(message))


class StartOffer(NamedTuple):
    """What a vehicle tells the others about the start of a recorded trip."""

    shift: int
    """The scans that it proposes to add to the trip's own times."""
    started: bool
    """Whether it is already driving with that shift."""


class Beacon(NamedTuple):
    """A car's true state, and its terms for this scan."""

    state: State | None
    price: float
    balance: float
    max_shift: float
    leader: int
    start: StartOffer
    route: int
    """Equal for cars whose CAMs have the same IP addresses."""

    def pack(self) -> bytes:
        terms = self.price, self.balance, self.max_shift, self.leader
        return _BEACON.pack(self.state is not None, *self.state or _NO_STATE, *terms, *self.start, self.route)

    @classmethod
    def read(cls, message: bytes) -> "Beacon":
        placed, *state, price, balance, max_shift, leader, shift, started, route = _BEACON.unpack_from(
            message, _HEADER.size
        )
        own = State(*state) if placed else None
        affordable = LOWEST_PRICE <= price <= HIGHEST_PRICE and 0.0 <= balance < math.inf
        if (own and not own.possible) or not affordable or not 0.0 <= max_shift < math.inf:
            raise Absurd
        return cls(own, price, balance, max_shift, leader, StartOffer(shift, started), route)


class Seat(NamedTuple):
    """One member of a group, as its leader announces it."""

    token: int
    state: State
    price: float
    point: tuple[float, ...]
    """One of the group's points, in metres from the first member. It is no more this member's than any."""
    sends: int
    """The secret draw: the seat that holds the point which this member is to send."""


class Answer(NamedTuple):
    """A leader's group for this scan. A car that leads nobody sends one with no seats."""

    seats: tuple[Seat, ...] = ()
    mixing: bool = False
    max_shift: float = 0.0

    def pack(self) -> bytes:
        seats = b"".join(_SEAT.pack(s.token, *s.state, s.price, *s.point, s.sends) for s in self.seats)
        return _ANSWER.pack(len(self.seats), self.mixing, self.max_shift) + seats

    @classmethod
    def read(cls, message: bytes) -> "Answer":
        size, mixing, max_shift = _ANSWER.unpack_from(message, _HEADER.size)
        rows = list(_SEAT.iter_unpack(message[_HEADER.size + _ANSWER.size :]))[:size]
        seats = tuple(Seat(row[0], State(*row[1:5]), row[5], row[6:10], row[10]) for row in rows)
        if (
            sorted(seat.sends for seat in seats) != list(range(size))
            or len({seat.token for seat in seats}) != size
            or not all(seat.state.possible and LOWEST_PRICE <= seat.price <= HIGHEST_PRICE for seat in seats)
            or not all(abs(value) < 1e6 for seat in seats for value in seat.point)
            or not 0.0 <= max_shift < math.inf
        ):
            raise Absurd
        return cls(seats, mixing, max_shift)


class SendStatus(IntEnum):
    """What became of a car's CAM."""

    FELL_BACK = 0
    """It sent its true state, or nothing."""
    ON_TIME = 1
    """It sent its point at its moment."""
    MISSED = 2
    """It had a point, and missed the moment for sending it."""


class Report(NamedTuple):
    """Tells the group whether a member sent its point, so that each can count the bits."""

    leader: int
    status: SendStatus

    def pack(self) -> bytes:
        return _REPORT.pack(*self)

    @classmethod
    def read(cls, message: bytes) -> "Report":
        leader, status = _REPORT.unpack_from(message, _HEADER.size)
        if status > max(SendStatus):
            raise Absurd
        return cls(leader, SendStatus(status))
