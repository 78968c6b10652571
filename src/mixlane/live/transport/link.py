"""The TLS connection that carries the protocol's messages between the two vehicles of a pair."""

import ssl
import time
from collections.abc import Iterator

from mixlane.live.protocol.messages import LENGTHS, PREFIX_BYTES, Kind

_LONGEST_SILENCE_S = 2.0


class Link:
    """A connection to a partner. Once it ends, ``broken`` says why, and nothing is sent or received."""

    def __init__(self, connection: ssl.SSLSocket) -> None:
        connection.setblocking(False)
        self.broken: str | None = None
        self._connection, self._unread, self._last_heard = connection, b"", time.monotonic()

    def close(self, reason: str) -> None:
        self.broken = self.broken or reason
        self._connection.close()

    def send(self, message: bytes) -> None:
        if not self.broken:
            try:
                self._connection.sendall(message)
            except OSError:
                self.close("the connection ended")

    def receive(self) -> Iterator[bytes]:
        """The whole messages that have arrived. A message's first bytes say how long it is."""
        while not self.broken:
            prefix = self._unread[:PREFIX_BYTES]
            length = LENGTHS.get(prefix) if len(prefix) == PREFIX_BYTES else PREFIX_BYTES
            if length is None or (prefix and prefix[0] not in list(Kind)):
                self.close("it sent nonsense")
            elif len(self._unread) >= length:
                message, self._unread = self._unread[:length], self._unread[length:]
                yield message
            elif not self._read():
                if time.monotonic() - self._last_heard > _LONGEST_SILENCE_S:
                    self.close(f"it was silent for {_LONGEST_SILENCE_S:g} s")
                return

    def _read(self) -> bool:
        try:
            more = self._connection.recv(4096)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return False
        except OSError:
            more = b""
        if not more:
            self.close("the connection ended")
        self._unread, self._last_heard = self._unread + more, time.monotonic()
        return bool(more)
