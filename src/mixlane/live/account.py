"""A vehicle's account of its drive: totals, notices, and the private log."""

import math
from collections import Counter
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypedDict

from mixlane.errors import InputError, argument
from mixlane.live.earth import State
from mixlane.live.protocol.car import Dropped, ScanOutcome, ScanResult
from mixlane.live.settings import Scan, VehicleSettings
from mixlane.live.transport.network import Notify

FORMAT_VERSION = 1
LOG_COLUMNS = "time,station,outcome,nu,bits,true_lat,true_lon,true_east,true_north,shift,group,senders,price"
ADDRESS_WARNING = (
    "The vehicles' CAMs travel from or to different addresses. The bits hold for the CAMs' contents: "
    "against anyone who sees the IP packets, the roadside unit included, there are none."
)
OUT_OF_TIME = (ScanOutcome.LATE, ScanOutcome.ONE_SIDED, ScanOutcome.MISTIMED)
_NOTICE_EVERY_S = 5.0
_CONTACT_ENDS_S = 2.0
_GROUP_NAMES = 10**15
"""The log names a group by its leader's token, cut to what a spreadsheet keeps whole."""
_CONSEQUENCE = {
    ScanOutcome.ONE_SIDED: "Counting zero bits",
    ScanOutcome.MISTIMED: "Deducting bits",
}


class SentCam(NamedTuple):
    """What a vehicle sends in one scan."""

    point: State
    station: int
    packet: bytes


class DriveSummary(TypedDict):
    """A vehicle's account of its drive. The keys are described in docs/live.md."""

    format_version: int
    messages: int
    unsent: int
    pairings: int
    groups: int
    largest_group: int
    scans: dict[str, int]
    entropy_bits: float
    entropy_bits_per_message: float
    address_marks_sender: bool
    pull: float
    rms_budget: float
    rms_expected: float
    rms_realised: float
    max_shift_realised: float
    longest_deadline_ms: float
    dropped: dict[str, int]
    bad_lines: int
    on_board_dropped: int


def check_log_path(log: Path) -> None:
    if log.exists() or not log.parent.is_dir():
        cause = "exists" if log.exists() else "is in a folder that does not exist"
        raise InputError(f"{log} {cause}. Name a new file with {argument('log')}.")


class Account:
    """Counts a drive's scans, bits and errors, tells the user of changes, and writes the private log."""

    def __init__(self, settings: VehicleSettings, notify: Notify, log: BinaryIO | None) -> None:
        self._settings, self._notify, self._log = settings, notify, log
        self._outcomes: Counter[ScanOutcome] = Counter()
        self._noticed: dict[str, float] = {}
        self._group_bits = self._own_bits = self._squared_error = self._shift = 0.0
        self._pairings, self._last_contact, self._other_settings = 0, -math.inf, 0
        self._members: list[int] = []
        self._groups, self._largest_group, self._addresses_differ = 0, 1, False
        self.unsent = 0
        self._write(LOG_COLUMNS)

    def notice(self, text: str, time: float) -> None:
        """Say something, unless it was said a moment ago."""
        self._noticed = {said: at for said, at in self._noticed.items() if time - at < _NOTICE_EVERY_S}
        if text not in self._noticed:
            self._noticed[text] = time
            self._notify(text)

    def heard(self, time: float, cars: int, dropped: Counter[Dropped]) -> None:
        """Note how many other cars were heard in a scan, and the datagrams dropped so far."""
        if cars:
            if time - self._last_contact > _CONTACT_ENDS_S:
                self._pairings += 1
                self.notice(f"In contact with {cars} other car{'s' * (cars > 1)}.", time)
            self._last_contact = time
        if dropped[Dropped.OTHER_SETTINGS] > self._other_settings:
            self._other_settings = dropped[Dropped.OTHER_SETTINGS]
            flags = ", ".join(map(argument, ("rate", "deadline", "group_size"))) + f" or {argument('pull')}"
            self.notice(f"A car of the fleet has another {flags}, and is ignored. Give all the same.", time)

    def record(self, scan: Scan, true: State, sent: SentCam, result: ScanResult) -> None:
        shift, share = true.gap(sent.point), result.share
        self._outcomes[result.outcome] += 1
        self._group_bits += result.bits
        self._own_bits += result.bits / result.senders
        self._squared_error += true.squared_error(sent.point)
        self._shift = max(self._shift, shift)
        if share and (members := [seat.token for seat in share.answer.seats]) != self._members:
            self._members, self._groups = members, self._groups + 1
            self._largest_group = max(self._largest_group, len(members))
            self.notice(f"In a group of {len(members)}.", scan.time)
        if result.addresses_differ and not self._addresses_differ:
            self._addresses_differ = True
            self.notice(ADDRESS_WARNING, scan.time)
        if result.outcome is not ScanOutcome.MIXED:
            what = _CONSEQUENCE.get(result.outcome, "Sending the true state, for zero bits")
            self.notice(f"{what}: {result.outcome.value}.", scan.time)
        group = "" if result.leader is None else result.leader % _GROUP_NAMES
        nu, price = (share.nu, share.price) if share else (0.0, "")
        row = f"{scan.time:.3f}", sent.station, result.outcome.name.lower(), nu, result.bits, *true, shift
        self._write(",".join(map(str, (*row, group, result.senders, price))))

    def _write(self, line: str) -> None:
        if self._log:
            try:
                self._log.write(line.encode() + b"\n")
                self._log.flush()
            except OSError as error:
                self._notify(f"The log ends here ({error.strerror}). The drive goes on.")
                self._log = None

    def summary(
        self, spent: float, dropped: Counter[Dropped], bad_lines: int, on_board_dropped: int
    ) -> DriveSummary:
        """Return the totals. ``spent`` is the expected squared error of all CAMs."""
        messages = self._outcomes.total()
        return {
            "format_version": FORMAT_VERSION,
            "messages": messages,
            "unsent": self.unsent,
            "pairings": self._pairings,
            "groups": self._groups,
            "largest_group": self._largest_group,
            "scans": {outcome.name.lower(): self._outcomes[outcome] for outcome in ScanOutcome},
            "entropy_bits": max(self._group_bits, 0.0),
            "entropy_bits_per_message": max(self._own_bits, 0.0) / max(messages, 1),
            "address_marks_sender": self._addresses_differ,
            "pull": self._settings.pull,
            "rms_budget": self._settings.rms,
            "rms_expected": math.sqrt(spent / max(messages, 1)),
            "rms_realised": math.sqrt(self._squared_error / max(messages, 1)),
            "max_shift_realised": self._shift,
            "longest_deadline_ms": round(1000 * self._settings.deadline, 3),
            "dropped": {reason.name.lower(): dropped[reason] for reason in Dropped},
            "bad_lines": bad_lines,
            "on_board_dropped": on_board_dropped,
        }
