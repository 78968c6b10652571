"""A vehicle's account of its drive: totals, notices, and the private log."""

import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import BinaryIO, TypedDict

from mixlane.errors import InputError, argument
from mixlane.live.earth import State
from mixlane.live.network import Notify
from mixlane.live.settings import PairSettings, Scan

FORMAT_VERSION = 1
LOG_COLUMNS = "time,station,outcome,nu,bits,true_lat,true_lon,true_east,true_north,shift"
ADDRESS_WARNING = (
    "The two vehicles' CAMs travel from or to different addresses. The bits hold for the CAMs' contents: "
    "against anyone who sees the IP packets, the roadside unit included, there are none."
)
_NOTICE_EVERY_S = 5.0


class ScanOutcome(Enum):
    """How a scan ended. The names, in lower case, are stored."""

    MIXED = "mixed with the partner"
    APART = "too far from the partner for the budget or the shift limit"
    ALONE = "no partner"
    LATE = "the exchange missed the deadline"
    ABSURD = "the partner's state or offer was impossible"
    ONE_SIDED = "a point was sent, but the partner fell back"
    MISTIMED = "a CAM missed its moment, or the partner gave no word"


OUT_OF_TIME = (ScanOutcome.LATE, ScanOutcome.ONE_SIDED, ScanOutcome.MISTIMED)

# One vehicle may miss its moment more often than the other, or only in one slot. The fact that a scan was
# punctual then hints at who sent first. Let q and q' be the probabilities of a miss under the two ways to
# share the slots. At least a share 1 − q − q' of the scans would be punctual either way, and those keep their
# bits. On average, that share is the punctual scans minus the mistimed ones.
_WEIGHT = {ScanOutcome.MIXED: 1.0, ScanOutcome.MISTIMED: -1.0}
_CONSEQUENCE = {
    ScanOutcome.ONE_SIDED: "Counting zero bits",
    ScanOutcome.MISTIMED: "Deducting this scan's bits",
}


@dataclass
class Transmission:
    """What a vehicle sends in one scan."""

    outcome: ScanOutcome
    point: State
    slot: int
    station: int
    packet: bytes
    nu: float = 0.0
    bits: float = 0.0


class DriveSummary(TypedDict):
    """A vehicle's account of its drive. The keys are described in docs/live.md."""

    format_version: int
    messages: int
    unsent: int
    pairings: int
    scans: dict[str, int]
    entropy_bits: float
    entropy_bits_per_message: float
    address_marks_sender: bool
    rms_budget: float
    rms_expected: float
    rms_realised: float
    max_shift_realised: float
    longest_deadline_ms: float
    bad_lines: int
    on_board_dropped: int


def check_log_path(log: Path) -> None:
    if log.exists() or not log.parent.is_dir():
        cause = "exists" if log.exists() else "is in a folder that does not exist"
        raise InputError(f"{log} {cause}. Name a new file with {argument('log')}.")


class Account:
    """Counts a drive's scans, bits and errors, tells the user of changes, and writes the private log."""

    def __init__(self, settings: PairSettings, notify: Notify, log: BinaryIO | None) -> None:
        self._settings, self._notify, self._log = settings, notify, log
        self._outcomes: Counter[ScanOutcome] = Counter()
        self._noticed: dict[str, float] = {}
        self._bits = self._squared_error = self._shift = self._deadline = 0.0
        self._pairings, self._addresses_differ = 0, False
        self.unsent = 0
        self._write(LOG_COLUMNS)

    def notice(self, text: str, time: float) -> None:
        """Say something, unless it was said a moment ago."""
        self._noticed = {said: at for said, at in self._noticed.items() if time - at < _NOTICE_EVERY_S}
        if text not in self._noticed:
            self._noticed[text] = time
            self._notify(text)

    def paired(self, time: float, *, addresses_differ: bool) -> None:
        """Note a new partner. If ``addresses_differ``, IP addresses tell its CAMs from this vehicle's."""
        self._pairings += 1
        self._addresses_differ |= addresses_differ
        self.notice("Paired again." if self._pairings > 1 else "Paired.", time)
        if addresses_differ:
            self.notice(ADDRESS_WARNING, time)

    def record(self, scan: Scan, true: State, sent: Transmission) -> None:
        bits, shift = sent.bits * _WEIGHT.get(sent.outcome, 0.0), true.gap(sent.point)
        self._outcomes[sent.outcome] += 1
        self._bits += bits
        self._squared_error += true.squared_error(sent.point)
        self._shift, self._deadline = max(self._shift, shift), max(self._deadline, scan.deadline)
        if sent.outcome is not ScanOutcome.MIXED:
            what = _CONSEQUENCE.get(sent.outcome, "Sending the true state, for zero bits")
            self.notice(f"{what}: {sent.outcome.value}.", scan.time)
        row = f"{scan.time:.3f}", sent.station, sent.outcome.name.lower(), sent.nu, bits, *true, shift
        self._write(",".join(map(str, row)))

    def _write(self, line: str) -> None:
        if self._log:
            try:
                self._log.write(line.encode() + b"\n")
                self._log.flush()
            except OSError as error:
                self._notify(f"The log ends here ({error.strerror}). The drive goes on.")
                self._log = None

    def summary(self, spent: float, bad_lines: int, on_board_dropped: int) -> DriveSummary:
        """Return the totals. The error ``spent`` and the bits are the pair's, so half counts here."""
        messages, bits = self._outcomes.total(), max(self._bits, 0.0)
        return {
            "format_version": FORMAT_VERSION,
            "messages": messages,
            "unsent": self.unsent,
            "pairings": self._pairings,
            "scans": {outcome.name.lower(): self._outcomes[outcome] for outcome in ScanOutcome},
            "entropy_bits": bits,
            "entropy_bits_per_message": bits / max(2 * messages, 1),
            "address_marks_sender": self._addresses_differ,
            "rms_budget": self._settings.rms,
            "rms_expected": math.sqrt(spent / max(2 * messages, 1)),
            "rms_realised": math.sqrt(self._squared_error / max(messages, 1)),
            "max_shift_realised": self._shift,
            "longest_deadline_ms": round(1000 * self._deadline, 3),
            "bad_lines": bad_lines,
            "on_board_dropped": on_board_dropped,
        }
