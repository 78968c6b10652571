"""The arguments of ``obfuscate`` that several schemes share, checked in one place."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from mixlane.errors import InputError, argument, number, whole_number

if TYPE_CHECKING:
    from mixlane.theory.profile import Profile

PARTS = "parquet-parts"
"""The format in which each long table is a folder of Parquet files, which tasks can write side by side."""
FORMATS = ("csv", "parquet", PARTS, "pcap")
LARGEST_GROUP = 12
USUAL_BUDGETS = (0.5, 1.0, 2.0, 3.0)
MOST_METRES = 1e12


def check_format(format: str) -> None:
    if format not in FORMATS:
        raise InputError(f"There is no format {format!r}. Choose one of {', '.join(FORMATS)}.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The shared arguments. Each that is not at its default sets the scheme's attribute of that name."""

    rms: float | None = None
    target_bits: float | None = None
    group_size: int = 6
    phi: float = 0.5
    max_shift: float = 25.0
    tau: float = 1.0
    period: float = 30.0
    profile: "Profile | None" = None

    def __post_init__(self) -> None:
        rms, bits = self.rms, self.target_bits
        checked = {
            "rms": None if rms is None else number(argument("rms"), rms, 0.0, MOST_METRES),
            "target_bits": None if bits is None else number(argument("target_bits"), bits),
            "group_size": whole_number(argument("group_size"), self.group_size, 2, LARGEST_GROUP),
            "phi": number(argument("phi"), self.phi, 0.0, 1.0),
            "max_shift": number(argument("max_shift"), self.max_shift, 0.0, MOST_METRES),
            "tau": number(argument("tau"), self.tau, 0.001, 1000.0),
            "period": number(argument("period"), self.period, above=True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if bits is not None and rms is not None:
            raise InputError(
                f"{argument('target_bits')} takes the place of {argument('rms')}. Give only one of them."
            )
        if bits is not None and self.profile is not None:
            raise InputError(
                f"{argument('target_bits')} needs the whole trace in advance. "
                f"Use {argument('rms')} with {argument('profile')}."
            )

    def changed(self) -> dict[str, Any]:
        """The arguments that are not at their defaults, by name."""
        return {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) != f.default}


SHARED_NAMES = tuple(f.name for f in fields(Settings))
