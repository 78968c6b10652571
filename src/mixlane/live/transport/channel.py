"""The fleet's channel: sealed datagrams by UDP multicast, which stands in for a radio."""

import contextlib
import ipaddress
import socket
import sys
from collections.abc import Iterator

from mixlane.errors import InputError, argument
from mixlane.live.protocol.sealing import Seal
from mixlane.live.settings import Scan
from mixlane.live.transport.medium import Medium
from mixlane.live.transport.network import Address

DEFAULT_PORT = 7202
GROUP = "239.255.72.2"
"""A multicast address for local use (RFC 2365)."""
_RECEIVE_BUFFER, _LARGEST_DATAGRAM = 4 << 20, 2048
_IP_MULTICAST_ALL = 49
"""Unless this is off, Linux also delivers what other sockets have asked for on other interfaces."""


def open_channel(address: Address) -> socket.socket:
    """Join the channel with this port, on the interface that has this host address.

    All cars of one host then send from the same address and port. No datagram passes a router, and on
    loopback none leaves the machine.
    """
    host, port = address
    interface, channel = socket.inet_aton(host), socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    options = {
        socket.IP_MULTICAST_IF: interface,
        socket.IP_ADD_MEMBERSHIP: socket.inet_aton(GROUP) + interface,
        socket.IP_MULTICAST_TTL: int(not ipaddress.ip_address(host).is_loopback),
        socket.IP_MULTICAST_LOOP: 1,
    } | ({_IP_MULTICAST_ALL: 0} if sys.platform == "linux" else {})
    try:
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        for option, value in options.items():
            channel.setsockopt(socket.IPPROTO_IP, option, value)  # type: ignore[call-overload]
        channel.bind((GROUP, port))
    except OSError as error:
        channel.close()
        raise InputError(
            f"Cannot join the channel on {host}:{port} ({error.strerror}). "
            f"Give {argument('channel')} a free port, and as its host an address of this machine."
        ) from None
    return channel


class Channel(Medium):
    """Broadcasts to every car that has joined the same channel and holds the same fleet key."""

    def __init__(self, joined: socket.socket, fleet_key: bytes) -> None:
        self._socket, self._seal, self._target = joined, Seal(fleet_key), joined.getsockname()
        self._failure: str | None = None
        self.host = socket.inet_ntoa(joined.getsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, 4))
        joined.setblocking(False)

    def send(self, message: bytes, scan: Scan) -> None:
        try:
            self._socket.sendto(self._seal.seal(message, scan.time), self._target)
        except OSError as error:
            self._failure = error.strerror

    def receive(self) -> Iterator[bytes | None]:
        with contextlib.suppress(OSError):  # there is nothing more to read
            while True:
                message = self._seal.open(self._socket.recv(_LARGEST_DATAGRAM))
                self.strangers += message is None
                yield message

    def news(self) -> Iterator[str]:
        if self._failure:
            yield f"Cannot send on the channel ({self._failure})."
        self._failure = None

    def close(self) -> None:
        self._socket.close()
