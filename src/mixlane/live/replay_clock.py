"""When a recorded trip is replayed. Both vehicles shift their trace times by the same number of scans."""

import math
import threading
import time
from typing import NamedTuple

_LEAD_S = 0.5
LONGEST_PAUSE_S = 60.0
_LIVE_WITHIN_S = 600.0


class StartOffer(NamedTuple):
    """What a vehicle tells its partner about the start of its drive."""

    shift: int
    """The shift that it proposes, in scans."""
    started: bool
    """Whether it is already driving with that shift."""


class ReplayClock:
    """Settles the shift from a trip's own times to the present, alone or with the partner."""

    def __init__(self, first_time: float, last_time: float, rate: float) -> None:
        """Take the trip's span, which is endless for a stream. A stream of present times is not shifted."""
        self._first, self._rate = first_time, rate
        # A file can be joined part-way. A stream cannot: its states might never catch up.
        self._latest_start = first_time if last_time == math.inf else last_time
        self._lock = threading.Lock()
        live = last_time == math.inf and abs(first_time - time.time()) < _LIVE_WITHIN_S
        self.shift: int | None = 0 if live else None
        """Scan index = trace time × rate + shift. None until the drive is settled."""

    def offer(self) -> StartOffer:
        if self.shift is not None:
            return StartOffer(self.shift, started=True)
        return StartOffer(math.ceil((time.time() + _LEAD_S - self._first) * self._rate), started=False)

    def settle(self, own: StartOffer, partners: StartOffer) -> None:
        """Join a partner that is under way, or else start when both can.

        If the two trips' times have nothing to do with each other, this vehicle keeps its own start.
        """
        shift = partners.shift if partners.started else max(own.shift, partners.shift)
        now = time.time() * self._rate
        least, most = (
            now - self._latest_start * self._rate,
            now + (LONGEST_PAUSE_S - self._first) * self._rate,
        )
        self._fix(shift if least <= shift <= most else self.offer().shift)

    def start_alone(self) -> None:
        self._fix(self.offer().shift)

    def _fix(self, shift: int) -> None:
        with self._lock:
            if self.shift is None:
                self.shift = shift
