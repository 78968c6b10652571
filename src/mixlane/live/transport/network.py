"""Addresses, and the way a CAM leaves its vehicle."""

import contextlib
import errno
import ipaddress
import re
import secrets
import socket
import time
from collections.abc import Callable

from mixlane.errors import InputError, argument
from mixlane.live.settings import CAMS, Scan
from mixlane.live.transport.timing import PreciseTimer

Address = tuple[str, int]
Notify = Callable[[str], None]
LOOPBACK = "127.0.0.1"
DEFAULT_RSU_PORT = 7201
LISTENING = "Listening on "
_PRIVATE_PORTS = range(49_152, 65_536)


def parse_address(name: str, given: int | str, *, listening: bool = False) -> Address:
    """Read ``HOST:PORT``, or ``PORT`` on loopback. To listen on port 0 is to take any free one."""
    flag, text = argument(name), str(given)
    match = re.fullmatch(r"(?:([^:\s]+):)?([0-9]{1,5})", text)
    if not match or not (0 if listening else 1) <= int(match[2]) <= 65_535:
        raise InputError(f"{flag} is {text!r}. Give PORT or HOST:PORT, as in 7201 or 192.0.2.5:7201.")
    try:
        return socket.gethostbyname(match[1] or LOOPBACK), int(match[2])
    except (OSError, ValueError):
        raise InputError(f"{flag} is {text!r}, and that host has no IPv4 address. Check its name.") from None


def bound_socket(kind: socket.SocketKind, address: Address) -> socket.socket:
    listener = socket.socket(socket.AF_INET, kind)
    if kind == socket.SOCK_STREAM:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind(address)
    except OSError as error:
        listener.close()
        raise InputError(
            f"Cannot listen on {address[0]}:{address[1]} ({error.strerror}). "
            f"Choose another with {argument('listen')}."
        ) from None
    return listener


def announce(listener: socket.socket, notify: Notify) -> None:
    host, port = listener.getsockname()
    notify(f"{LISTENING}{host}:{port}")


def within_host(connection: socket.socket) -> bool:
    own, peer = connection.getsockname()[0], connection.getpeername()[0]
    return own == peer or ipaddress.ip_address(peer).is_loopback


class CamSender:
    """Sends each CAM from a socket of its own, on a port that says nothing about the sender."""

    def __init__(self, rsu: Address) -> None:
        self._rsu, self._timer = rsu, PreciseTimer()
        self._host = LOOPBACK if ipaddress.ip_address(rsu[0]).is_loopback else ""
        self._ready: socket.socket | None = None
        self.route = f"{rsu[0]}:{rsu[1]}"
        """On one host, the CAMs of vehicles with the same route have the same addresses."""

    def prepare(self) -> None:
        """Open the next socket ahead of its scan, so that a slow vehicle keeps any moment equally well."""
        with contextlib.suppress(OSError):  # `send` tries again, and reports it
            self._ready = self._ready or self._open()

    def send(self, packet: bytes, scan: Scan) -> bool:
        """Send at a random moment of the window, or at once if that has passed. Returns whether on time."""
        sender, self._ready = self._ready or self._open(), None
        moment = scan.random_moment(CAMS)
        with sender:
            began = self._timer.wait(moment, scan.tolerance)
            sender.sendto(packet, self._rsu)
            ended = time.time()
        return began - moment <= scan.tolerance and ended - moment <= scan.longest_send

    def close(self) -> None:
        if self._ready:
            self._ready.close()

    def _open(self) -> socket.socket:
        sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sender.setblocking(False)
        # Some systems hand out ports in sequence, which would show whose socket came first.
        for _ in range(32):
            with contextlib.suppress(OSError):
                sender.bind((self._host, secrets.choice(_PRIVATE_PORTS)))
                return sender
        sender.close()
        raise OSError(errno.EADDRINUSE, "no free source port")
