"""How a pair settles on the deadline of each scan, unless the user has fixed it.

Each vehicle sends the deadline that it wants along with its offer, and the longer of the two counts. So
both use the same deadline in every scan that they mix, and it is fixed before the draw names the senders.
"""

from mixlane.live.account import OUT_OF_TIME, ScanOutcome
from mixlane.live.link import LinkTiming
from mixlane.live.settings import TOLERANCE, PairSettings

_SHORTEST_S = 0.005
_ROUND_TRIPS = 8
"""An exchange takes one round trip. The rest leaves room for computing, and for waking up late."""
_GROWTH = 4.0
_SCANS_BEFORE_HALVING = 100
"""Trying a shorter deadline may cost the bits of two scans, so it is tried seldom."""


class Deadline:
    """The deadline that one vehicle wants. It grows when a scan is out of time, and slowly shrinks again."""

    def __init__(self, settings: PairSettings) -> None:
        self._automatic, self._longest = settings.deadline_ms is None, settings.longest_deadline
        self._shortest = _SHORTEST_S if self._automatic else self._longest
        self._punctual_scans = 0
        self.seconds = self._shortest

    def paired(self, timing: LinkTiming) -> None:
        """Start afresh from what the handshake measured."""
        if self._automatic:
            self._shortest = max(_SHORTEST_S, timing.clock_offset / TOLERANCE)
            self._set(_ROUND_TRIPS * timing.round_trip)

    def agree(self, partners: float) -> float | None:
        """The deadline of this scan, or None if the partner wants one that does not fit into a scan."""
        if not self._automatic:
            return self.seconds
        return max(self.seconds, partners) if 0.0 < partners <= self._longest else None

    def observe(self, outcome: ScanOutcome) -> None:
        """Learn from how a scan ended. Which of the two vehicles was late plays no part."""
        if outcome in OUT_OF_TIME:
            self._set(_GROWTH * self.seconds)
        elif outcome is ScanOutcome.MIXED:
            self._punctual_scans += 1
            if self._punctual_scans >= _SCANS_BEFORE_HALVING:
                self._set(self.seconds / 2)

    def _set(self, seconds: float) -> None:
        self.seconds = min(max(seconds, self._shortest), self._longest)
        self._punctual_scans = 0
