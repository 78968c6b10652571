"""Where a vehicle meets the others: on the fleet's channel, or as one of a pair at an address."""

import contextlib
import socket
from collections.abc import Iterator
from pathlib import Path

from mixlane.errors import InputError, argument
from mixlane.live.credentials import read_fleet_key, tls_context
from mixlane.live.replay_clock import ReplayClock
from mixlane.live.settings import VehicleSettings
from mixlane.live.transport.channel import DEFAULT_PORT, Channel, open_channel
from mixlane.live.transport.medium import Medium
from mixlane.live.transport.network import Address, Notify, announce, bound_socket, parse_address
from mixlane.live.transport.pairing import Pair

Place = socket.socket | Address
"""A joined channel, a bound socket on which to wait for a partner, or the address at which one waits."""
_Given = int | str | None


@contextlib.contextmanager
def open_place(listen: _Given, connect: _Given, channel: _Given, credentials: Path) -> Iterator[Place]:
    """Check the credentials and open the place. With no address at all, it is the usual channel."""
    if sum(given is not None for given in (listen, connect, channel)) > 1:
        raise InputError(
            f"Give at most one of {argument('channel')}, {argument('listen')} and {argument('connect')}. "
            f"A fleet needs none. A pair has {argument('listen', 7202)} on one side and "
            f"{argument('connect', 7202)} on the other."
        )
    tls_context(credentials, listening=connect is None)
    if connect is not None:
        yield parse_address("connect", connect)
    elif listen is not None:
        with bound_socket(socket.SOCK_STREAM, parse_address("listen", listen, listening=True)) as listener:
            yield listener
    else:
        read_fleet_key(credentials)
        with open_channel(parse_address("channel", DEFAULT_PORT if channel is None else channel)) as joined:
            yield joined


def announce_place(place: Place, notify: Notify) -> None:
    """Tell the user where a partner can connect, if this vehicle waits for one."""
    if isinstance(place, socket.socket) and place.type == socket.SOCK_STREAM:
        announce(place, notify)


def medium_at(place: Place, credentials: Path, settings: VehicleSettings, clock: ReplayClock) -> Medium:
    if isinstance(place, socket.socket) and place.type == socket.SOCK_DGRAM:
        return Channel(place, read_fleet_key(credentials))
    context = tls_context(credentials, listening=isinstance(place, socket.socket))
    return Pair(place, context, settings, clock)
