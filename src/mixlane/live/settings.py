"""What two vehicles must agree on, and the timing of a scan that follows from it."""

import hashlib
import secrets
from dataclasses import dataclass
from typing import Any

from mixlane.errors import argument, number
from mixlane.theory.profile import Profile

# Times within a scan, as multiples of its deadline. A CAM leaves at a random moment of its slot, which blurs
# any small difference in latency between the two senders.
_SLOT_STARTS, _SLOT_WIDTH = (1.1, 1.5), 0.25
_EXCHANGE_ENDS, _SLOTS_END = 0.85, 1.85
TOLERANCE = 0.01
"""How late a sender may start, and how far the two clocks may differ."""
_LONGEST_SEND = 0.1

_LONGEST_DEADLINE = 0.4
"""As a share of the period. Both slots and the confirmation must fit into the scan."""

_random = secrets.SystemRandom()


@dataclass(frozen=True)
class PairSettings:
    """The settings that both vehicles of a pair must share, checked."""

    rms: float
    max_shift: float
    rate: float
    deadline_ms: float | None
    """None lets the pair choose the deadline as it drives."""
    profile: Profile

    def __post_init__(self) -> None:
        checked = {
            "rms": number(argument("rms"), self.rms, 0, 1000),
            "max_shift": number(argument("max_shift"), self.max_shift, 0, 1000),
            "rate": (rate := number(argument("rate"), self.rate, 1, 10)),
        }
        if self.deadline_ms is not None:
            longest_ms = 1000 * _LONGEST_DEADLINE / rate
            checked["deadline_ms"] = number(argument("deadline"), self.deadline_ms, 1, longest_ms)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def by_flag(self) -> dict[str, Any]:
        """The settings as the handshake compares them."""
        return {
            "--rms": self.rms,
            "--max-shift": self.max_shift,
            "--rate": self.rate,
            "--deadline": "automatic" if self.deadline_ms is None else self.deadline_ms,
            "--profile": hashlib.sha256(self.profile.to_json().encode()).hexdigest()[:16],
        }

    @property
    def longest_deadline(self) -> float:
        """The longest deadline that a scan can have under these settings, in seconds."""
        return _LONGEST_DEADLINE / self.rate if self.deadline_ms is None else self.deadline_ms / 1000


@dataclass(frozen=True)
class Scan:
    """The timing of one scan. Scans start on whole multiples of the period, and moments are Unix seconds."""

    index: int
    time: float
    deadline: float
    """The seconds that the two vehicles have to agree on their points."""

    @property
    def exchange_ends(self) -> float:
        return self.time + _EXCHANGE_ENDS * self.deadline

    @property
    def ready_by(self) -> float:
        return self.time + self.deadline

    @property
    def slots_end(self) -> float:
        return self.time + _SLOTS_END * self.deadline

    def random_moment(self, slot: int) -> float:
        return self.time + (_SLOT_STARTS[slot] + _SLOT_WIDTH * _random.random()) * self.deadline

    @property
    def tolerance(self) -> float:
        """The seconds after its moment by which sending must have begun."""
        return TOLERANCE * self.deadline

    @property
    def longest_send(self) -> float:
        """The seconds after its moment by which sending must have ended."""
        return _LONGEST_SEND * self.deadline
