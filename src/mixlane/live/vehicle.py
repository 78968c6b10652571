"""The vehicle: it takes the protocol through each scan on time, and sends one CAM whatever happens."""

import gc
import math
import secrets
import time
import zlib
from collections import deque
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane._numeric.randomness import Randomness
from mixlane.io.writers.cams import NOISE_BYTES, packets
from mixlane.live.account import Account, DriveSummary, SentCam
from mixlane.live.earth import State
from mixlane.live.feeds import Feed
from mixlane.live.on_board import OnBoardStream, scan_update
from mixlane.live.protocol.car import Car, Dropped
from mixlane.live.protocol.groups import Share
from mixlane.live.protocol.messages import TOKEN_BITS, SendStatus
from mixlane.live.replay_clock import ReplayClock
from mixlane.live.settings import (
    ANSWERS,
    BEACONS,
    CAMS,
    DECIDING,
    LEADING,
    REPORTS,
    Scan,
    VehicleSettings,
    Window,
)
from mixlane.live.transport.meeting import Place, medium_at
from mixlane.live.transport.network import Address, CamSender
from mixlane.live.transport.timing import ask_for_prompt_wake_ups, sleep_until

_STALE_S = 1.0
"""A vehicle that was itself held up for longer than this drops the CAMs that it missed."""
_MOST_READ = 2048
"""Datagrams at each step, so that a flood of them can delay a CAM, but not prevent it."""


def _secret_draws(count: int) -> Floats:
    return Randomness.from_seed(None).uniform("live", 0, count, 1).reshape(-1)


def _cam(point: State, scan_time: float) -> SentCam:
    noise = secrets.token_bytes(NOISE_BYTES)
    microseconds = np.array([round(scan_time * 1e6)])
    packet = packets(microseconds, np.array([point]), 0.0, np.frombuffer(noise, np.uint8)[None])
    return SentCam(point, int.from_bytes(noise[:4]), packet.tobytes())


def warm_up() -> None:
    """Compile all that a scan needs, by letting two cars mix."""
    settings, here = VehicleSettings(rms=9.0, max_shift=25.0, rate=10.0), State(0.0, 0.0, 0.0, 1.0)
    cars = [Car(settings, token, _secret_draws) for token in range(2)]

    def broadcast(*messages: bytes) -> None:
        for car, message in zip(cars, reversed(messages), strict=True):
            car.receive(message)

    for scan in range(2):
        broadcast(*(car.beacon(scan, here.after(place)) for place, car in enumerate(cars)))
        broadcast(*(car.answer() for car in cars))
        for car in cars:
            car.decide()
            car.report(SendStatus.ON_TIME)
            car.finish()
    _cam(here, 0.0)


class Vehicle:
    """Runs the scans of a drive: exchanges the protocol's messages, sends the CAM and records the outcome."""

    def __init__(
        self,
        feed: Feed,
        settings: VehicleSettings,
        place: Place,
        credentials: Path,
        rsu: Address,
        wait: float,
        account: Account,
        on_board: OnBoardStream | None = None,
    ) -> None:
        """Prepare a drive. A recorded trip first waits ``wait`` seconds for other vehicles."""
        self._feed, self._settings, self._account, self._on_board = feed, settings, account, on_board
        gc.collect()
        gc.freeze()  # what is loaded so far would make every collection slow
        self._sender = CamSender(rsu)
        self._clock = ReplayClock(feed.first_time, feed.last_time, settings.rate, wait)
        self._medium = medium_at(place, credentials, settings, self._clock)
        self._car = Car(settings, secrets.randbits(TOKEN_BITS), _secret_draws)

    def drive(self, stopped: Callable[[], bool]) -> DriveSummary:
        """Drive to the end of the feed."""
        ask_for_prompt_wake_ups()
        index, waiting = math.ceil(time.time() * self._settings.rate), True
        try:
            deque(islice(self._medium.receive(), 16 * _MOST_READ), 0)  # all that came so far is stale
            while not stopped():
                shift = self._clock.shift
                trip_time = None if shift is None else (index - shift) / self._settings.rate
                if trip_time is not None and self._feed.over(trip_time):
                    break
                if trip_time is not None and waiting:
                    waiting = False
                    self._say_if_joining(trip_time)
                self._run_scan(self._settings.scan(index), trip_time)
                index += 1
        finally:
            self._medium.close()
            self._sender.close()
            undelivered = self._on_board.close() if self._on_board else 0
        dropped = self._car.dropped.copy()
        dropped[Dropped.STRANGER] = self._medium.strangers
        return self._account.summary(self._car.spent, dropped, self._feed.bad_lines, undelivered)

    def _say_if_joining(self, trip_time: float) -> None:
        if (missed := trip_time - self._feed.first_time) > _STALE_S and math.isfinite(self._feed.last_time):
            self._account.notice(
                f"Joining a drive that is under way, {missed:,.1f} s into the trip.", time.time()
            )

    def _run_scan(self, scan: Scan, trip_time: float | None) -> None:
        """Take each step at its time, whether this vehicle leads, follows, is alone or has no state."""
        car, account = self._car, self._account
        for text in self._medium.news():
            account.notice(text, scan.time)
        self._sender.prepare()
        route = zlib.crc32(f"{self._medium.host} {self._sender.route}".encode())
        sleep_until(scan.time)
        own = None if trip_time is None else self._feed.state_at(trip_time)
        if time.time() - scan.time > _STALE_S:
            account.unsent += own is not None
            account.notice("This vehicle was held up, and drops the CAMs that are stale.", time.time())
            self._tell_applications(scan, trip_time, None, None)
            return
        self._broadcast(car.beacon(scan.index, own, self._clock.plan(), route), scan, BEACONS)
        self._listen(scan.at(LEADING))
        self._broadcast(car.answer(), scan, ANSWERS)
        self._listen(scan.at(DECIDING))
        share = car.decide()
        cam, status = self._send_cam(scan, own, share) if own else (None, SendStatus.FELL_BACK)
        self._broadcast(car.report(status, sent=cam is not None), scan, REPORTS)
        self._tell_applications(scan, trip_time, own, share)
        self._listen(scan.ends)

        result = car.finish()
        self._clock.follow((beacon.start for beacon in car.heard.values()), scan.index)
        account.heard(scan.time, len(car.heard), car.dropped)
        if own and cam:
            account.record(scan, own, cam, result)

    def _broadcast(self, message: bytes, scan: Scan, window: Window) -> None:
        sleep_until(scan.random_moment(window))
        self._medium.send(message, scan)

    def _listen(self, moment: float) -> None:
        """Sleep until ``moment``, and then give the protocol all that has arrived."""
        sleep_until(moment)
        for message in filter(None, islice(self._medium.receive(), _MOST_READ)):
            self._car.receive(message)

    def _send_cam(self, scan: Scan, own: State, share: Share | None) -> tuple[SentCam | None, SendStatus]:
        """Send the agreed point, or else the true state. The CAM is None if the network refused it.

        Falling back to the true state must never depend on a secret draw, or it would reveal that draw. So
        it is settled before the moment is drawn.
        """
        cam = _cam(share.own_point if share else own, scan.time)
        if share and time.time() > scan.at(CAMS.opens):
            share, cam = None, _cam(own, scan.time)
        try:
            punctual = self._sender.send(cam.packet, scan)
        except OSError as error:
            self._account.unsent += 1
            self._account.notice(f"Cannot send to the roadside unit ({error.strerror}).", scan.time)
            return None, SendStatus.FELL_BACK
        return (
            cam,
            SendStatus.FELL_BACK if not share else SendStatus.ON_TIME if punctual else SendStatus.MISSED,
        )

    def _tell_applications(
        self, scan: Scan, trip_time: float | None, own: State | None, share: Share | None
    ) -> None:
        """Publish the scan's update. It comes after the CAMs, so that no application's work delays one."""
        if not self._on_board or trip_time is None:
            return
        partners = share.partners if share else []
        heard = [beacon.state for beacon in self._car.heard.values() if beacon.state] if own else []
        nearest = min(partners or heard, key=own.gap, default=None) if own else None
        self._on_board.publish(scan_update(scan.time, nearest, partners, share.points if share else []))
