"""What carries the protocol's messages between vehicles."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from mixlane.live.settings import Scan


class Medium(ABC):
    """Sends a message to every car that can hear it. Nothing here waits, and no error reaches the caller."""

    strangers = 0
    """The datagrams that were dropped because no car of the fleet had sealed them."""
    host = ""
    """Differs between vehicles that are on different machines."""

    @abstractmethod
    def send(self, message: bytes, scan: Scan) -> None: ...

    @abstractmethod
    def receive(self) -> Iterator[bytes | None]:
        """The messages that have arrived, with None for each dropped datagram. The caller may stop early."""

    @abstractmethod
    def news(self) -> Iterator[str]:
        """What the user should be told since the last call. Call it before each scan."""

    @abstractmethod
    def close(self) -> None: ...
