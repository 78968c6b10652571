"""A vehicle's account of its drive: totals, notices, and the private log."""

import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum
from typing import Any, BinaryIO

from mixlane.live.earth import State
from mixlane.live.network import Notify
from mixlane.live.terms import Terms

FORMAT_VERSION = 1
LOG_COLUMNS = "time,station,outcome,nu,bits,true_lat,true_lon,true_east,true_north,shift"
MARKED = (
    "The two vehicles' CAMs travel from or to different addresses. The bits hold for the CAMs' contents: "
    "against anyone who sees the IP packets, the roadside unit included, there are none."
)
_NOTICE_EVERY_S = 5.0


class Outcome(Enum):
    """How a scan ended. The names, in lower case, are stored."""

    MIXED = "mixed with the partner"
    APART = "too far from the partner for the budget or the shift limit"
    ALONE = "no partner"
    LATE = "the exchange missed the deadline"
    ABSURD = "the partner's state or offer was impossible"
    ONE_SIDED = "a point was sent, but the partner fell back"
    MISTIMED = "a CAM missed its moment, or the partner gave no word"


# Who misses which moments can depend on the vehicle, so the timing of the punctual scans can tell as well.
# If the two ways to share the slots miss with chances q and q', a share of at least 1 − q − q' of the scans
# is punctual either way and keeps its bits. That is the punctual scans less the mistimed ones.
_WEIGHT = {Outcome.MIXED: 1.0, Outcome.MISTIMED: -1.0}
_CONSEQUENCE = {Outcome.ONE_SIDED: "Counting zero bits", Outcome.MISTIMED: "Deducting this scan's bits"}


@dataclass
class Sending:
    """What a vehicle sends in one scan."""

    outcome: Outcome
    point: State
    slot: int
    station: int
    packet: bytes
    nu: float = 0.0
    bits: float = 0.0


class Ledger:
    def __init__(self, terms: Terms, notify: Notify, log: BinaryIO | None) -> None:
        self._terms, self._notify, self._log = terms, notify, log
        self._outcomes: Counter[Outcome] = Counter()
        self._noticed: dict[str, float] = {}
        self._bits = self._squared_error = self._shift = 0.0
        self._pairings, self._marked = 0, False
        self.unsent = 0
        self._write(LOG_COLUMNS)

    def notice(self, text: str, time: float) -> None:
        """Say something, unless it was said a moment ago."""
        self._noticed = {said: at for said, at in self._noticed.items() if time - at < _NOTICE_EVERY_S}
        if text not in self._noticed:
            self._noticed[text] = time
            self._notify(text)

    def paired(self, time: float, *, marked: bool) -> None:
        """``marked``: addresses tell this partner's CAMs from the vehicle's own."""
        self._pairings += 1
        self._marked |= marked
        self.notice("Paired again." if self._pairings > 1 else "Paired.", time)
        if marked:
            self.notice(MARKED, time)

    def enter(self, time: float, true: State, sent: Sending) -> None:
        bits, shift = sent.bits * _WEIGHT.get(sent.outcome, 0.0), true.gap(sent.point)
        self._outcomes[sent.outcome] += 1
        self._bits += bits
        self._squared_error += true.squared_error(sent.point)
        self._shift = max(self._shift, shift)
        if sent.outcome is not Outcome.MIXED:
            what = _CONSEQUENCE.get(sent.outcome, "Sending the true state, for zero bits")
            self.notice(f"{what}: {sent.outcome.value}.", time)
        row = f"{time:.3f}", sent.station, sent.outcome.name.lower(), sent.nu, bits, *true, shift
        self._write(",".join(map(str, row)))

    def _write(self, line: str) -> None:
        if self._log:
            try:
                self._log.write(line.encode() + b"\n")
                self._log.flush()
            except OSError as error:
                self._notify(f"The log ends here ({error.strerror}). The drive goes on.")
                self._log = None

    def summary(self, spent: float) -> dict[str, Any]:
        """``spent`` and the bits are the pair's, so half of each falls on this vehicle's messages."""
        messages, bits = self._outcomes.total(), max(self._bits, 0.0)
        return {
            "format_version": FORMAT_VERSION,
            "messages": messages,
            "unsent": self.unsent,
            "pairings": self._pairings,
            "scans": {outcome.name.lower(): self._outcomes[outcome] for outcome in Outcome},
            "entropy_bits": bits,
            "entropy_bits_per_message": bits / max(2 * messages, 1),
            "address_marks_sender": self._marked,
            "rms_budget": self._terms.rms,
            "rms_expected": math.sqrt(spent / max(2 * messages, 1)),
            "rms_realised": math.sqrt(self._squared_error / max(messages, 1)),
            "max_shift_realised": self._shift,
        }
