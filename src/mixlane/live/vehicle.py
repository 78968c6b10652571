"""The vehicle: one CAM in every scan, mixed with its partner's if all goes well, and true otherwise."""

import gc
import math
import secrets
import socket
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mixlane.io.writers.cams import NOISE_BYTES, packets
from mixlane.live.account import Account, DriveSummary, ScanOutcome, Transmission
from mixlane.live.deadline import Deadline
from mixlane.live.earth import State
from mixlane.live.feeds import Feed
from mixlane.live.link import Link, MessageKind, SendStatus
from mixlane.live.mixing import Negotiator, PairPlan, assign_points
from mixlane.live.network import Address, Radio
from mixlane.live.on_board import OnBoardStream, scan_update
from mixlane.live.pairing import Pairing
from mixlane.live.replay_clock import ReplayClock
from mixlane.live.settings import PairSettings, Scan
from mixlane.live.timing import ask_for_prompt_wake_ups, sleep_until

_STALE_S = 1.0
"""A vehicle that was itself held up for longer than this drops the CAMs that it missed."""
_CONFIRM_WITHIN = 0.9
"""How long a vehicle waits for its partner's status, as a share of the period."""


@dataclass
class _Exchange:
    """What a vehicle has learnt from its partner in one scan."""

    scan: Scan
    """The scan's timing, with the agreed deadline once there is one."""
    partner: State | None = None
    points: tuple[State, ...] = ()
    """The pair's two points, once they are agreed."""


def _transmission(outcome: ScanOutcome, point: State, slot: int, scan_time: float) -> Transmission:
    noise = secrets.token_bytes(NOISE_BYTES)
    microseconds = np.array([round(scan_time * 1e6)])
    packet = packets(microseconds, np.array([point]), 0.0, np.frombuffer(noise, np.uint8)[None])
    return Transmission(outcome, point, slot, int.from_bytes(noise[:4]), packet.tobytes())


def warm_up(settings: PairSettings) -> None:
    """Compile all that a scan needs, and put what is loaded so far out of the garbage collector's way."""
    here = State(0.0, 0.0, 0.0, 0.0)
    for metres in (0.5 * settings.max_shift, 1.5 * settings.max_shift + 1.0):
        there, negotiator = here._replace(north=1.0).after(metres), Negotiator(settings, 10)
        negotiator.begin_scan()
        plan = negotiator.offer(here, there)
        negotiator.charge(here, there, plan)
        points = assign_points(here, there, plan, np.full((1, 2), 0.5), listening=True)
        _transmission(ScanOutcome.MIXED, points.own, points.slot, 0.0).bits = plan.bits
    gc.collect()
    gc.freeze()


class Vehicle:
    """Runs the scans of a drive: agrees on points with the partner, sends the CAM and records the outcome."""

    def __init__(
        self,
        feed: Feed,
        settings: PairSettings,
        partner: socket.socket | Address,
        context: ssl.SSLContext,
        rsu: Address,
        account: Account,
        on_board: OnBoardStream | None = None,
    ) -> None:
        """Prepare a drive. ``partner`` is a bound socket to listen on, or an address to connect to."""
        self._feed, self._settings, self._account, self._on_board = feed, settings, account, on_board
        self._radio, self._deadline = Radio(rsu), Deadline(settings)
        self._clock = ReplayClock(feed.first_time, feed.last_time, settings.rate)
        self._pairing = Pairing(partner, context, settings, self._clock, self._radio.route)
        self._link: Link | None = None

    def drive(self, wait: float, stopped: Callable[[], bool]) -> DriveSummary:
        """Drive to the end of the feed. A recorded trip first waits ``wait`` seconds for its partner."""
        ask_for_prompt_wake_ups()
        self._pairing.start()
        try:
            shift, rate = self._await_start(wait, stopped), self._settings.rate
            index = math.ceil(time.time() * rate)
            start = (index - shift) / rate
            if (missed := start - self._feed.first_time) > _STALE_S and math.isfinite(self._feed.last_time):
                self._account.notice(
                    f"Joining the partner's drive, {missed:,.1f} s into the trip.", time.time()
                )
            self._negotiator = Negotiator(self._settings, self._feed.scans_from(start))
            while not stopped() and not self._feed.over(trace_time := (index - shift) / rate):
                self._follow_pairing()
                self._radio.prepare()
                if self._link:
                    self._link.draws(index)  # computed and cached now, while there is time
                scan = Scan(index, index / rate, self._deadline.seconds)
                sleep_until(scan.time)
                if not stopped():
                    self._run_scan(_Exchange(scan), self._feed.state_at(trace_time))
                index += 1
        finally:
            self._pairing.stop()
            self._radio.close()
            dropped = self._on_board.close() if self._on_board else 0
        return self._account.summary(self._negotiator.budget.spent, self._feed.bad_lines, dropped)

    def _await_start(self, wait: float, stopped: Callable[[], bool]) -> int:
        ends = time.monotonic() + wait
        while self._clock.shift is None:
            self._follow_pairing()
            if time.monotonic() >= ends or stopped():
                self._clock.start_alone()
            time.sleep(0.02)
        return self._clock.shift

    def _follow_pairing(self) -> None:
        now, link = time.time(), self._pairing.link
        if self._link and self._link.broken:
            self._account.notice(f"Lost the partner: {self._link.broken}. Looking for it again.", now)
            self._link = None
        if link and not link.broken and link is not self._link:
            self._link = link
            self._deadline.paired(link.timing)
            self._account.paired(now, addresses_differ=link.addresses_differ)
        refusal, self._pairing.refusal = self._pairing.refusal, None
        if refusal:
            self._account.notice(f"Not paired: {refusal}.", now)

    def _run_scan(self, exchange: _Exchange, own: State | None) -> None:
        if own is None:
            self._end_scan(exchange, SendStatus.FELL_BACK)
            return
        if time.time() - exchange.scan.time > _STALE_S:
            self._account.unsent += 1
            self._account.notice("This vehicle was held up, and drops the CAMs that are stale.", time.time())
            self._tell_applications(exchange)
            return
        self._negotiator.begin_scan()
        sent = self._prepare(exchange, own)
        try:
            punctual = self._radio.send(sent.packet, exchange.scan, sent.slot)
        except OSError as error:
            self._account.unsent += 1
            self._account.notice(f"Cannot send to the roadside unit ({error.strerror}).", exchange.scan.time)
            self._end_scan(exchange, SendStatus.MISSED)
            return
        if sent.outcome is ScanOutcome.MIXED:
            sent.outcome = self._end_scan(exchange, SendStatus.ON_TIME if punctual else SendStatus.MISSED)
        else:
            self._end_scan(exchange, SendStatus.FELL_BACK)
        self._deadline.observe(sent.outcome)
        self._account.record(exchange.scan, own, sent)

    def _prepare(self, exchange: _Exchange, own: State) -> Transmission:
        """Choose this scan's CAM: the agreed point, or else the true state.

        Falling back to the true state must never depend on a secret draw, or it would reveal that draw.
        """
        outcome = ScanOutcome.ALONE
        if link := self._link:
            agreed = self._negotiate(link, exchange, own)
            if isinstance(agreed, ScanOutcome):
                outcome = ScanOutcome.ALONE if link.broken else agreed
            else:
                (other, plan), scan = agreed, exchange.scan
                # Charged even if this vehicle now falls back, since the partner may still send its point.
                self._negotiator.charge(own, other, plan)
                points = assign_points(own, other, plan, link.draws(scan.index), listening=link.listening)
                exchange.points = points.own, points.partners
                sent = _transmission(ScanOutcome.MIXED, points.own, points.slot, scan.time)
                sent.nu, sent.bits = plan.nu, plan.bits
                if time.time() <= scan.ready_by:
                    return sent
                outcome = ScanOutcome.LATE
        return _transmission(outcome, own, secrets.randbelow(2), exchange.scan.time)

    def _negotiate(self, link: Link, exchange: _Exchange, own: State) -> tuple[State, PairPlan] | ScanOutcome:
        """Exchange states and offers. Returns the partner's state and the plan, or why they do not mix."""
        scan = exchange.scan
        if time.time() > scan.exchange_ends:
            return ScanOutcome.LATE
        link.send(MessageKind.STATE, scan.index, *own)
        if not (values := link.receive(MessageKind.STATE, scan.index, scan.exchange_ends)):
            return ScanOutcome.LATE
        if not (other := State(*values)).possible:
            return ScanOutcome.ABSURD
        exchange.partner = other
        offer = self._negotiator.offer(own, other)
        link.send(MessageKind.PLAN, scan.index, *offer, scan.deadline)
        if not (values := link.receive(MessageKind.PLAN, scan.index, scan.exchange_ends)):
            self._negotiator.charge(own, other, offer)  # the partner has the offer, and may act on it
            return ScanOutcome.LATE
        pull, nu, partners_deadline, _ = values
        plan = self._negotiator.agree(own, other, offer, PairPlan(pull, nu))
        deadline = self._deadline.agree(partners_deadline)
        if plan is None or deadline is None:
            return ScanOutcome.ABSURD
        exchange.scan = replace(scan, deadline=deadline)
        return (other, plan) if plan.nu else ScanOutcome.APART

    def _end_scan(self, exchange: _Exchange, own: SendStatus) -> ScanOutcome:
        """Tell the partner and the applications about the scan, and return how an agreed scan ended.

        Both are told only after both slots. So the timing shows no order, and their work delays no CAM.
        """
        scan = exchange.scan
        if not self._link:
            self._tell_applications(exchange)
            return ScanOutcome.ALONE
        sleep_until(scan.slots_end)
        self._link.send(MessageKind.DONE, scan.index, own)
        self._tell_applications(exchange)
        until = 0.0 if own is SendStatus.FELL_BACK else scan.time + _CONFIRM_WITHIN / self._settings.rate
        values = self._link.receive(MessageKind.DONE, scan.index, until)
        partners = values[0] if values else SendStatus.MISSED
        if partners == SendStatus.FELL_BACK:
            return ScanOutcome.ONE_SIDED
        return ScanOutcome.MIXED if own == partners == SendStatus.ON_TIME else ScanOutcome.MISTIMED

    def _tell_applications(self, exchange: _Exchange) -> None:
        if self._on_board:
            self._on_board.publish(scan_update(exchange.scan.time, exchange.partner, exchange.points))
