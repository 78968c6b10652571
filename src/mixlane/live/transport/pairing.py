"""How two vehicles pair up. Before any state is sent, they check settings and clocks and share a key."""

import hashlib
import json
import secrets
import socket
import ssl
import threading
import time
from typing import Any

from mixlane._numeric.randomness import Randomness
from mixlane.errors import argument
from mixlane.live.link import Link, LinkTiming
from mixlane.live.network import Address, within_host
from mixlane.live.replay_clock import ReplayClock, StartOffer
from mixlane.live.settings import TOLERANCE, PairSettings

PROTOCOL = "mixlane live 1"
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


def _commitment(share: str, listening: bool) -> str:
    # The role is included, so that neither side can echo the other's share.
    return hashlib.sha256(json.dumps([PROTOCOL, listening, share]).encode()).hexdigest()


def handshake(
    connection: ssl.SSLSocket, settings: PairSettings, clock: ReplayClock, route: str, *, listening: bool
) -> Link:
    """Set up a link with a partner that TLS has authenticated.

    Both vehicles contribute a share of the key. Each sends a hash of its share before either reveals one,
    so that neither can choose the key.
    """
    channel, share, own = _JsonChannel(connection), secrets.token_hex(32), settings.by_flag()
    channel.send(protocol=PROTOCOL, terms=own, route=route, commitment=_commitment(share, listening))
    hello = channel.receive(protocol=str, terms=dict, route=str, commitment=str)
    if hello["protocol"] != PROTOCOL:
        raise RefusalError(f"it does not speak {PROTOCOL}. Run the same release on both")
    for flag, value in own.items():
        if (other := hello["terms"].get(flag)) != value:
            name = argument(flag.removeprefix("--").replace("-", "_"))
            raise RefusalError(f"{name} is {value} here and {str(other)[:20]!r} there. Give both the same")

    channel.send(share=share)
    theirs = channel.receive(share=str)["share"]
    if _commitment(theirs, not listening) != hello["commitment"]:
        raise RefusalError("its share of the randomness is not the one that it committed to")
    key = hashlib.sha256(json.dumps([share, theirs] if listening else [theirs, share]).encode()).digest()

    timing = _measure_timing(channel, listening)
    if timing.clock_offset > TOLERANCE * settings.longest_deadline:
        remedy = "" if settings.deadline_ms is None else f", or raise {argument('deadline')}"
        raise RefusalError(
            f"the clocks differ by at least {timing.clock_offset * 1000:,.2f} ms, which would mark the "
            f"sender. Synchronise them{remedy}"
        )
    offer = clock.offer()
    channel.send(shift=offer.shift, started=offer.started)
    answer = channel.receive(shift=int, started=bool)
    clock.settle(offer, StartOffer(answer["shift"], answer["started"]))
    addresses_differ = hello["route"] != route or not within_host(connection)
    return Link(connection, Randomness(key), timing, listening=listening, addresses_differ=addresses_differ)


def _measure_timing(channel: _JsonChannel, listening: bool) -> LinkTiming:
    """Send the time back and forth. A message that arrives before it was sent proves a clock offset."""
    early = round_trip = 0.0
    sent = None
    for turn in range(2 * _CLOCK_ROUNDS):
        if turn % 2 == listening:
            sent = time.monotonic()
            channel.send(time=time.time())
        else:
            early = max(early, channel.receive(time=float)["time"] - time.time())
            if sent is not None:
                round_trip = max(round_trip, time.monotonic() - sent)
    channel.send(early=early)
    return LinkTiming(round_trip, clock_offset=max(early, channel.receive(early=float)["early"]))


class Pairing(threading.Thread):
    """Looks for a partner whenever there is none. It is a thread of its own, so it never delays a CAM."""

    def __init__(
        self,
        place: socket.socket | Address,
        context: ssl.SSLContext,
        settings: PairSettings,
        clock: ReplayClock,
        route: str,
    ) -> None:
        """Prepare to listen on, or connect to, ``place``. ``route`` is that of the vehicle's radio."""
        super().__init__(daemon=True)
        self._place, self._context, self._settings, self._clock = place, context, settings, clock
        self._route, self._over = route, threading.Event()
        self.link: Link | None = None
        self.refusal: str | None = None
        """Why the latest handshake failed."""

    def stop(self) -> None:
        self._over.set()
        if self.link:
            self.link.close("the drive ended")

    def run(self) -> None:
        listening = isinstance(self._place, socket.socket)
        if isinstance(self._place, socket.socket):
            self._place.settimeout(_RETRY_S)
            self._place.listen()
        pause = 0.0
        while not self._over.wait(pause):
            pause = _RETRY_S
            if (self.link and not self.link.broken) or not (plain := self._connection()):
                continue
            try:
                self.link, self.refusal = self._secure(plain, listening), None
            except (RefusalError, OSError) as error:
                self.refusal = _cause(error)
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
            return handshake(connection, self._settings, self._clock, self._route, listening=listening)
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
