"""How two vehicles pair up at an address. Before any state is sent, they check settings and clocks."""

import json
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from typing import Any

from mixlane.errors import argument
from mixlane.live.protocol.messages import StartOffer
from mixlane.live.replay_clock import ReplayClock
from mixlane.live.settings import TOLERANCE, Scan, VehicleSettings
from mixlane.live.transport.link import Link
from mixlane.live.transport.medium import Medium
from mixlane.live.transport.network import Address, within_host

PROTOCOL = "mixlane live 3"
_TIMEOUT_S = 3.0
_RETRY_S, _RETRY_AFTER_REFUSAL_S = 0.1, 1.0
_LONGEST_MESSAGE = 4096
_CLOCK_ROUNDS = 16


class RefusalError(Exception):
    """Why a handshake failed, in words for the user."""


class _JsonChannel:
    """JSON messages, each preceded by its length. One time limit covers the whole conversation."""

    def __init__(self, connection: ssl.SSLSocket) -> None:
        self._connection = connection
        self._ends = time.monotonic() + _TIMEOUT_S

    def send(self, **message: Any) -> None:
        text = json.dumps(message).encode()
        self._connection.sendall(len(text).to_bytes(2) + text)

    def receive(self, **kinds: type) -> dict[str, Any]:
        """The next message, which must have these fields of these types."""
        size = int.from_bytes(self._read_exactly(2))
        try:
            message = json.loads(self._read_exactly(size)) if size <= _LONGEST_MESSAGE else None
        except (ValueError, RecursionError):
            message = None
        if not isinstance(message, dict) or any(type(message.get(key)) is not kinds[key] for key in kinds):
            raise RefusalError(f"it does not speak {PROTOCOL}. Run the same release on both")
        return message

    def _read_exactly(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            self._connection.settimeout(max(self._ends - time.monotonic(), 0.001))
            if not (more := self._connection.recv(count - len(data))) or time.monotonic() > self._ends:
                raise ConnectionError
            data += more
        return data


def handshake(
    connection: ssl.SSLSocket, settings: VehicleSettings, clock: ReplayClock, *, listening: bool
) -> Link:
    """Set up a link with a partner that TLS has authenticated."""
    channel, own = _JsonChannel(connection), settings.by_flag()
    channel.send(protocol=PROTOCOL, terms=own)
    hello = channel.receive(protocol=str, terms=dict)
    if hello["protocol"] != PROTOCOL:
        raise RefusalError(f"it does not speak {PROTOCOL}. Run the same release on both")
    for flag, value in own.items():
        if (other := hello["terms"].get(flag)) != value:
            name = argument(flag.removeprefix("--").replace("-", "_"))
            raise RefusalError(f"{name} is {value} here and {str(other)[:20]!r} there. Give both the same")

    if (offset := _clock_offset(channel, listening)) > TOLERANCE * settings.deadline:
        remedy = "" if settings.deadline_ms is None else f", or raise {argument('deadline')}"
        raise RefusalError(
            f"the clocks differ by at least {offset * 1000:,.2f} ms, which would mark the sender. "
            f"Synchronise them{remedy}"
        )
    offer = clock.offer()
    channel.send(shift=offer.shift, started=offer.started)
    answer = channel.receive(shift=int, started=bool)
    clock.settle(offer, StartOffer(answer["shift"], answer["started"]))
    return Link(connection)


def _clock_offset(channel: _JsonChannel, listening: bool) -> float:
    """How far the clocks provably differ, in seconds. A time that arrives before it was sent is the proof."""
    early = 0.0
    for turn in range(2 * _CLOCK_ROUNDS):
        if turn % 2 == listening:
            channel.send(time=time.time())
        else:
            early = max(early, channel.receive(time=float)["time"] - time.time())
    channel.send(early=early)
    return max(early, float(channel.receive(early=float)["early"]))


class Pair(Medium):
    """A fleet of two, over TLS. A thread looks for a partner whenever there is none, and so delays no CAM."""

    def __init__(
        self,
        place: socket.socket | Address,
        context: ssl.SSLContext,
        settings: VehicleSettings,
        clock: ReplayClock,
    ) -> None:
        """Begin to listen on, or connect to, ``place``."""
        self._place, self._context, self._settings, self._clock = place, context, settings, clock
        self._over = threading.Event()
        self._link: Link | None = None
        self._newest: Link | None = None
        self._refusal: str | None = None
        """The thread sets this and ``_newest``, which :meth:`news` takes over."""
        threading.Thread(target=self._seek, name="pairing", daemon=True).start()

    def send(self, message: bytes, scan: Scan) -> None:
        if self._link:
            self._link.send(message)

    def receive(self) -> Iterator[bytes]:
        return self._link.receive() if self._link else iter(())

    def news(self) -> Iterator[str]:
        if self._link and self._link.broken:
            yield f"Lost the partner: {self._link.broken}. Looking for it again."
            self._link = None
        if (newest := self._newest) and not newest.broken and newest is not self._link:
            self._link = newest
            yield "Paired."
        refusal, self._refusal = self._refusal, None
        if refusal:
            yield f"Not paired: {refusal}."

    def close(self) -> None:
        self._over.set()
        if self._newest:
            self._newest.close("the drive ended")

    def _seek(self) -> None:
        listening = isinstance(self._place, socket.socket)
        if isinstance(self._place, socket.socket):
            self._place.settimeout(_RETRY_S)
            self._place.listen()
        pause = 0.0
        while not self._over.wait(pause):
            pause = _RETRY_S
            if (self._newest and not self._newest.broken) or not (plain := self._connection()):
                continue
            try:
                self._newest, self._refusal = self._secure(plain, listening), None
            except (RefusalError, OSError) as error:
                self._refusal = _cause(error)
                pause = 0.0 if listening else _RETRY_AFTER_REFUSAL_S

    def _connection(self) -> socket.socket | None:
        try:
            if isinstance(self._place, socket.socket):
                return self._place.accept()[0]
            return socket.create_connection(self._place, _TIMEOUT_S)
        except OSError:
            return None

    def _secure(self, plain: socket.socket, listening: bool) -> Link:
        with plain:
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            plain.settimeout(_TIMEOUT_S)
            connection = self._context.wrap_socket(plain, server_side=listening)
        try:
            self.host = "" if within_host(connection) else connection.getsockname()[0]
            return handshake(connection, self._settings, self._clock, listening=listening)
        except BaseException:
            connection.close()
            raise


def _cause(error: Exception) -> str:
    remedy = f"Give both vehicles valid {argument('credentials')} from one authority"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not accepted ({error.verify_message}). {remedy}"
    if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
        return f"TLS failed ({str(error.reason).lower().replace('_', ' ')}). {remedy}"
    return str(error) if isinstance(error, RefusalError) else "it hung up or did not answer"
