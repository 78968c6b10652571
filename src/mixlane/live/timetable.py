"""When a recorded trip is driven: both vehicles shift their trace times by the same number of scans."""

import math
import threading
import time

_LEAD_S = 0.5
LONGEST_PAUSE_S = 60.0
_LIVE_WITHIN_S = 600.0

Offer = tuple[int, bool]
"""A shift in scans, and whether the drive has started with it."""


class Timetable:
    def __init__(self, first_time: float, last_time: float, rate: float) -> None:
        """A stream (with no last time) whose times are the present ones is live, and is not shifted."""
        self._first, self._rate = first_time, rate
        # A file can be joined part-way. A stream cannot: its states might never catch up.
        self._latest_start = first_time if last_time == math.inf else last_time
        self._lock = threading.Lock()
        live = last_time == math.inf and abs(first_time - time.time()) < _LIVE_WITHIN_S
        self.shift: int | None = 0 if live else None
        """Scan index = trace time × rate + shift. None until the drive is settled."""

    def offer(self) -> Offer:
        if self.shift is not None:
            return self.shift, True
        return math.ceil((time.time() + _LEAD_S - self._first) * self._rate), False

    def settle(self, own: Offer, partners: Offer) -> None:
        """Join a partner that is under way, or else start when both can. Unrelated times are not aligned."""
        shift = partners[0] if partners[1] else max(own[0], partners[0])
        now = time.time() * self._rate
        least, most = (
            now - self._latest_start * self._rate,
            now + (LONGEST_PAUSE_S - self._first) * self._rate,
        )
        self._fix(shift if least <= shift <= most else self.offer()[0])

    def start_alone(self) -> None:
        self._fix(self.offer()[0])

    def _fix(self, shift: int) -> None:
        with self._lock:
            if self.shift is None:
                self.shift = shift
