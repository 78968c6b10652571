"""The process in which :func:`mixlane.drive` runs its vehicle.

It reads its setup from stdin, and prints its account on stdout. It stops early if stdin closes, which
happens when the caller's process ends.
"""

import contextlib
import json
import os
import pickle
import select
import socket
import sys
from dataclasses import dataclass
from pathlib import Path

from mixlane.live.account import Account
from mixlane.live.feeds import Feed
from mixlane.live.on_board import OnBoardStream
from mixlane.live.settings import VehicleSettings
from mixlane.live.transport.meeting import Place, announce_place
from mixlane.live.transport.network import Address
from mixlane.live.vehicle import Vehicle, warm_up


@dataclass(frozen=True)
class Setup:
    """Arguments that the caller has checked. Open files and sockets are passed as their descriptors."""

    feed: Feed
    settings: VehicleSettings
    place: int | Address
    credentials: Path
    rsu: Address
    wait: float
    log: int | None
    updates: int

    @property
    def descriptors(self) -> list[int]:
        return [value for value in (self.place, self.log, self.updates) if isinstance(value, int)]


def _notify(text: str) -> None:
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def _caller_is_gone() -> bool:
    return bool(select.select([sys.stdin], [], [], 0)[0])


def main() -> None:
    setup: Setup = pickle.load(sys.stdin.buffer)
    with contextlib.ExitStack() as stack:
        place: Place
        if isinstance(setup.place, int):
            place = stack.enter_context(socket.socket(fileno=setup.place))
        else:
            place = setup.place
        announce_place(place, _notify)
        log = None if setup.log is None else stack.enter_context(os.fdopen(setup.log, "wb"))
        warm_up()
        account, on_board = Account(setup.settings, _notify, log), OnBoardStream(lambda: setup.updates)
        vehicle = Vehicle(
            setup.feed, setup.settings, place, setup.credentials, setup.rsu, setup.wait, account, on_board
        )
        summary = vehicle.drive(_caller_is_gone)
    if not _caller_is_gone():
        print(json.dumps(summary))
