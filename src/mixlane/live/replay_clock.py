"""When a recorded trip is replayed. All vehicles shift their trips' times by the same number of scans."""

import math
import threading
import time
from collections.abc import Iterable

from mixlane.live.protocol.messages import StartOffer
from mixlane.theory.fleet import epoch_scans

_LEAD_S = 0.5
LONGEST_PAUSE_S = 60.0
_LONGEST_WAIT_S = 1e9
_LIVE_WITHIN_S = 600.0


class ReplayClock:
    """Settles the shift from a trip's own times to the present, alone or with other vehicles."""

    def __init__(self, first_time: float, last_time: float, rate: float, wait: float = 0.0) -> None:
        """Take the trip's span, which is endless for a stream. A stream of present times is not shifted.

        Unless another vehicle gives it a reason not to, the trip starts in ``wait`` seconds.
        """
        self._first, self._rate, self._wait = first_time, rate, wait
        # A file can be joined part-way. A stream cannot: its states might never catch up.
        self._latest_start = first_time if last_time == math.inf else last_time
        self._lock = threading.Lock()
        live = last_time == math.inf and abs(first_time - time.time()) < _LIVE_WITHIN_S
        self.shift: int | None = 0 if live else None
        """Scan index = trace time × rate + shift. None until the drive is settled."""
        self._planned = self._shift_to_start_in(min(max(wait, _LEAD_S), _LONGEST_WAIT_S))

    def _shift_to_start_in(self, seconds: float) -> int:
        """A whole number of epochs, so that a trip has the same epochs whenever it is driven."""
        epoch = epoch_scans(self._rate)
        return epoch * math.ceil((time.time() + seconds - self._first) * self._rate / epoch)

    def _suits(self, shift: int) -> bool:
        """Whether the trip would then be neither over nor far ahead."""
        now, latest = time.time() * self._rate, LONGEST_PAUSE_S + self._wait
        return now - self._latest_start * self._rate <= shift <= now + (latest - self._first) * self._rate

    def plan(self) -> StartOffer:
        """What this vehicle does unless it hears otherwise."""
        return StartOffer(self._planned, False) if self.shift is None else StartOffer(self.shift, True)

    def follow(self, offers: Iterable[StartOffer], scan: int) -> None:
        """Join a fleet that is under way, or else put off the start until the last vehicle's wait is over.

        Call it at the end of each ``scan``.
        """
        for offer in offers if self.shift is None else ():
            if offer.started and self._suits(offer.shift):
                self._fix(offer.shift)
            elif self._suits(offer.shift):
                self._planned = max(self._planned, offer.shift)
        if scan + 1 - self._planned >= math.floor(self._first * self._rate):
            self._fix(self._planned)

    def offer(self) -> StartOffer:
        """The earliest start. A pair is complete once it has met, and need not wait."""
        return StartOffer(self._shift_to_start_in(_LEAD_S), False) if self.shift is None else self.plan()

    def settle(self, own: StartOffer, partners: StartOffer) -> None:
        """Join a partner that is under way, or else start when both can.

        If the two trips' times have nothing to do with each other, this vehicle keeps its own start.
        """
        shift = partners.shift if partners.started else max(own.shift, partners.shift)
        self._fix(shift if self._suits(shift) else self.offer().shift)

    def _fix(self, shift: int) -> None:
        with self._lock:
            if self.shift is None:
                self.shift = shift
