"""One car of a fleet, as a state machine: messages in, messages and a point out."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from mixlane.live.earth import State, in_metres
from mixlane.live.protocol.groups import Draws, Share, checked_share, counted_bits, lead
from mixlane.live.protocol.messages import (
    Absurd,
    Answer,
    Beacon,
    Header,
    Kind,
    Report,
    SendStatus,
    StartOffer,
)
from mixlane.live.settings import VehicleSettings
from mixlane.theory.fleet import (
    REMEMBERED_SCANS,
    View,
    choose_leader,
    epoch_scans,
    pacing_for,
    seconds_to_mid_epoch,
    wished_price,
)

UNDER_WAY = StartOffer(0, started=True)
_MOST_CARS = 4096
"""Whose messages of one kind are kept for a scan."""


class ScanOutcome(Enum):
    """How a scan ended. The names, in lower case, are stored."""

    MIXED = "mixed in a group"
    APART = "in no group yet, or too far from the others for the budget or the shift limit"
    ALONE = "no other car was heard"
    LATE = "the exchange missed the deadline"
    ABSURD = "another car's state or answer was impossible"
    ONE_SIDED = "a point was sent, but the others fell back"
    MISTIMED = "a CAM of the group missed its moment, or its sender gave no word"


class Dropped(Enum):
    """Why a datagram was dropped. The names, in lower case, are stored."""

    STRANGER = "from strangers"
    STALE = "from another scan: late, replayed, or by a wrong clock"
    DUPLICATE = "heard before"
    ABSURD = "with impossible values"
    OTHER_SETTINGS = "from cars with another rate, deadline, group size or pull"


class ScanResult(NamedTuple):
    """What a scan came to, for one car."""

    outcome: ScanOutcome
    share: Share | None = None
    """None if it sent its true state."""
    leader: int | None = None
    senders: int = 1
    """The members that may have sent their points."""
    bits: float = 0.0
    """Those of the whole group."""
    addresses_differ: bool = False


@dataclass
class _Inbox:
    """The other cars' messages of one scan, by their tokens."""

    beacons: dict[int, Beacon] = field(default_factory=dict)
    answers: dict[int, bytes] = field(default_factory=dict)
    """Only the leader's is ever read."""
    reports: dict[int, Report] = field(default_factory=dict)
    absurd: bool = False


class Car:
    """Follows the rules of :mod:`mixlane.theory.fleet` on the messages that it is given.

    In each scan, call :meth:`beacon`, :meth:`answer`, :meth:`decide`, :meth:`report` and :meth:`finish` in
    that order, and broadcast the bytes that they return. Call :meth:`receive` at any time. Scans may be left
    out. No step waits for anything, so whatever arrives, there is a point for the CAM.
    """

    def __init__(self, settings: VehicleSettings, token: int, draws: Draws) -> None:
        self._settings, self._token, self._draws = settings, token, draws
        self._pacing = pacing_for(settings.rms, settings.rate, settings.profile)
        self._header = Header(
            Kind.BEACON, settings.group_size, 0, token, settings.rate, settings.deadline, settings.pull
        )
        self._epoch_scans = epoch_scans(settings.rate)
        self._scan, self._scans_driven, self._balance = -1, 0, 0.0
        self._leader, self._chosen_for = token, -1
        self._inboxes: dict[int, _Inbox] = {}
        self._own_beacons: dict[int, Beacon] = {}
        """Of the last scans in which it had a state."""
        # Each step of a scan leaves its result for the later ones.
        self._balance_before, self._beacon = 0.0, Beacon(None, 0.0, 0.0, 0.0, token, UNDER_WAY, 0)
        self._answered, self._own_answer = 0, Answer()
        self._share: Share | None = None
        self._fallback, self._report = ScanOutcome.ALONE, Report(token, SendStatus.FELL_BACK)
        self.spent = 0.0
        """The expected squared error of all its CAMs."""
        self.dropped: Counter[Dropped] = Counter()

    def receive(self, message: bytes) -> None:
        """Take any bytes. Only a sender's first message of each kind counts, for this scan or the next."""
        inbox = None
        try:
            header = Header.read(message)
            kind, scan, token = header.kind, header.scan, header.token
            if token == self._token:  # the network may hand a car its own broadcast
                return
            if header.terms != self._header.terms:
                self.dropped[Dropped.OTHER_SETTINGS] += 1
            elif not self._scan <= scan <= self._scan + 1:
                self.dropped[Dropped.STALE] += 1
            else:
                inbox = self._inboxes.get(scan) or self._inboxes.setdefault(scan, _Inbox())
                self._file(inbox, kind, token, message)
        except Absurd:
            self.dropped[Dropped.ABSURD] += 1
            if inbox:
                inbox.absurd = True

    def _file(self, inbox: _Inbox, kind: int, token: int, message: bytes) -> None:
        kept = (
            inbox.beacons if kind == Kind.BEACON else inbox.answers if kind == Kind.ANSWER else inbox.reports
        )
        if token in kept:
            self.dropped[Dropped.DUPLICATE] += 1
        elif len(kept) >= _MOST_CARS:
            raise Absurd
        elif kind == Kind.BEACON:
            inbox.beacons[token] = Beacon.read(message)
        elif kind == Kind.ANSWER:
            inbox.answers[token] = message
        else:
            inbox.reports[token] = Report.read(message)

    @property
    def heard(self) -> dict[int, Beacon]:
        """The other cars' beacons of this scan."""
        return self._inboxes[self._scan].beacons

    def _message(self, kind: Kind, body: Beacon | Answer | Report) -> bytes:
        return self._header._replace(kind=kind, scan=self._scan).pack(body.pack())

    def beacon(self, scan: int, state: State | None, start: StartOffer = UNDER_WAY, route: int = 0) -> bytes:
        """Begin a scan. A car with no ``state`` sends no CAM, but the same three messages as any other."""
        self._scan, self._balance_before, oldest = scan, self._balance, scan - REMEMBERED_SCANS
        self._inboxes = {scan: _Inbox()} | {s: inbox for s, inbox in self._inboxes.items() if s >= oldest}
        self._own_beacons = {s: beacon for s, beacon in self._own_beacons.items() if s >= oldest}
        if state:
            if not self._own_beacons:
                self._leader, self._chosen_for = self._token, -1
            elif self._chosen_for != scan // self._epoch_scans:
                self._leader, self._chosen_for = self._chosen_leader(), scan // self._epoch_scans
            self._balance += self._pacing.income
            self._scans_driven += 1
        price = wished_price(self._pacing, self._balance, self._scans_driven)
        terms = price, self._balance, self._settings.max_shift, self._leader
        self._beacon = Beacon(state, *terms, start, route)
        if state:
            self._own_beacons[scan] = self._beacon
        return self._message(Kind.BEACON, self._beacon)

    def _chosen_leader(self) -> int:
        """Cut the neighbourhood into groups, from each car's latest beacon, and name this car's leader."""
        latest: dict[int, tuple[int, State, float]] = {}
        for scan, own in self._own_beacons.items():
            for token, beacon in ({self._token: own} | self._inboxes[scan].beacons).items():
                if beacon.state:
                    latest[token] = scan, beacon.state, beacon.price
        scans, states, prices = zip(*latest.values(), strict=True)
        ahead = [seconds_to_mid_epoch(s, self._scan, self._epoch_scans, self._settings.rate) for s in scans]
        places = in_metres(states, states[0])
        places[:, :2] += np.array(ahead)[:, None] * places[:, 2:]
        view = View(places, np.array(prices), np.array(list(latest), np.int64))
        leader = choose_leader(view, len(places), self._settings.group_size, self._settings.max_shift)
        return int(view.tokens[leader])

    def _followers(self) -> dict[int, Beacon]:
        beacons = self.heard | {self._token: self._beacon}
        return {token: one for token, one in beacons.items() if one.leader == self._token and one.state}

    def answer(self) -> bytes:
        """Lead the cars that have named this one so far, if there are any."""
        followers, own = self._followers(), self._beacon.state
        self._answered = len(followers)
        self._own_answer = (
            lead(own, followers, self._settings, self._draws) if own and followers else Answer()
        )
        return self._message(Kind.ANSWER, self._own_answer)

    def decide(self) -> Share | None:
        """This car's share in its leader's answer, or None if it is to send its true state."""
        self._share, self._fallback = None, ScanOutcome.LATE
        if not self._beacon.state:
            return None
        try:
            if self._leader == self._token:
                answer = self._own_answer
            elif message := self._inboxes[self._scan].answers.get(self._leader):
                answer = Answer.read(message)
            else:
                return None
            tokens = [seat.token for seat in answer.seats]
            if self._token in tokens and answer.mixing:
                self._share = checked_share(
                    answer, tokens.index(self._token), self._beacon, self._settings.pull
                )
            elif self._token in tokens or len(tokens) == self._settings.group_size:
                self._fallback = ScanOutcome.APART
        except Absurd:
            self.dropped[Dropped.ABSURD] += 1
            self._fallback = ScanOutcome.ABSURD
        return self._share

    def report(self, status: SendStatus, *, sent: bool = True) -> bytes:
        """Say what became of the CAM, and pay for it. A scan whose CAM was not ``sent`` earns nothing."""
        if status is SendStatus.FELL_BACK:
            self._share = None
        if not sent:
            self._balance = self._balance_before
        elif self._share:
            self._balance -= self._share.cost
            self.spent += self._share.cost
        self._report = Report(self._leader, status if self._share else SendStatus.FELL_BACK)
        return self._message(Kind.REPORT, self._report)

    def finish(self) -> ScanResult:
        """End the scan, and count its bits from the reports that have arrived."""
        inbox, share = self._inboxes[self._scan], self._share
        if not share:
            return ScanResult(self._why_true_state())
        reports = inbox.reports | {self._token: self._report}
        tokens, silence = [seat.token for seat in share.answer.seats], Report(self._leader, SendStatus.MISSED)
        statuses = [
            status if leader == self._leader else SendStatus.FELL_BACK
            for leader, status in (reports.get(token, silence) for token in tokens)
        ]
        senders = len(tokens) - statuses.count(SendStatus.FELL_BACK)
        outcome = ScanOutcome.MISTIMED if SendStatus.MISSED in statuses else ScanOutcome.MIXED
        return ScanResult(
            outcome=outcome if senders > 1 else ScanOutcome.ONE_SIDED,
            share=share,
            leader=self._leader,
            senders=senders,
            bits=counted_bits(share.answer, statuses),
            addresses_differ=len({self.heard.get(token, self._beacon).route for token in tokens}) > 1,
        )

    def _why_true_state(self) -> ScanOutcome:
        if self._inboxes[self._scan].absurd or self._fallback is ScanOutcome.ABSURD:
            return ScanOutcome.ABSURD
        if self._leader != self._token:
            return self._fallback
        if len(self._followers()) > self._answered:
            return ScanOutcome.LATE
        return self._fallback if any(beacon.state for beacon in self.heard.values()) else ScanOutcome.ALONE
