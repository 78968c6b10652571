"""A vehicle's settings, and the timing of a scan that follows from them."""

import hashlib
import secrets
from dataclasses import dataclass
from typing import Any, NamedTuple

from mixlane.errors import argument, number, whole_number
from mixlane.schemes.pull import FULL_PULL
from mixlane.schemes.settings import LARGEST_GROUP, Settings
from mixlane.theory.profile import Profile


class Window(NamedTuple):
    """When something is sent, in multiples of the deadline after the start of a scan.

    It leaves at a random moment of its window, which blurs any small difference in latency between senders.
    """

    opens: float
    closes: float


BEACONS, ANSWERS, CAMS, REPORTS = Window(0.03, 0.12), Window(0.5, 0.58), Window(1.1, 1.75), Window(1.85, 1.95)
LEADING, DECIDING = 0.38, 0.82
"""When a car stops waiting for beacons, and for its leader's answer."""
TOLERANCE = 0.01
"""How late a CAM may start, and how far the clocks of a pair may differ."""
_LONGEST_SEND = 0.1

_LONGEST_DEADLINE, _SCAN_ENDS = 0.4, 0.95
"""As shares of the period. The CAMs and the reports must fit into the scan."""

_random = secrets.SystemRandom()


@dataclass(frozen=True)
class VehicleSettings:
    """A vehicle's settings, checked."""

    rms: float
    max_shift: float
    rate: float
    deadline_ms: float | None = None
    """None stands for the longest that the rate allows."""
    profile: Profile | None = None
    pull: float = FULL_PULL
    group_size: int = Settings.group_size

    def __post_init__(self) -> None:
        checked = {
            "rms": number(argument("rms"), self.rms, 0, 1000),
            "max_shift": number(argument("max_shift"), self.max_shift, 0, 1000),
            "rate": (rate := number(argument("rate"), self.rate, 1, 10)),
            "pull": number(argument("pull"), self.pull, 0, FULL_PULL),
            "group_size": whole_number(argument("group_size"), self.group_size, 2, LARGEST_GROUP),
        }
        if self.deadline_ms is not None:
            longest_ms = 1000 * _LONGEST_DEADLINE / rate
            checked["deadline_ms"] = number(argument("deadline"), self.deadline_ms, 1, longest_ms)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def deadline(self) -> float:
        """The seconds that a group has to agree on its points."""
        return (self.deadline_ms or 1000 * _LONGEST_DEADLINE / self.rate) / 1000

    def by_flag(self) -> dict[str, Any]:
        """The settings as the handshake of a pair compares them."""
        profile = self.profile and hashlib.sha256(self.profile.to_json().encode()).hexdigest()[:16]
        return {
            "--rms": self.rms,
            "--max-shift": self.max_shift,
            "--rate": self.rate,
            "--deadline": round(1000 * self.deadline, 9),
            "--profile": profile or "not given",
            "--pull": self.pull,
            "--group-size": self.group_size,
        }

    def scan(self, index: int) -> "Scan":
        return Scan(index, index / self.rate, self.deadline, (index + _SCAN_ENDS) / self.rate)


@dataclass(frozen=True)
class Scan:
    """The timing of one scan. Scans start on whole multiples of the period, and moments are Unix seconds."""

    index: int
    time: float
    deadline: float
    ends: float
    """When a car stops waiting for reports."""

    def at(self, deadlines: float) -> float:
        return self.time + deadlines * self.deadline

    def random_moment(self, window: Window) -> float:
        return self.at(_random.uniform(*window))

    @property
    def tolerance(self) -> float:
        """The seconds after its moment by which sending a CAM must have begun."""
        return TOLERANCE * self.deadline

    @property
    def longest_send(self) -> float:
        """The seconds after its moment by which sending a CAM must have ended."""
        return _LONGEST_SEND * self.deadline
