"""What the user asked for, checked once."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mixlane.errors import InputError, number, whole_number

if TYPE_CHECKING:
    from mixlane.theory.profile import Profile

NOISE_SCHEMES = ("gaussian", "laplace", "geo-ind")
PSEUDONYM_SCHEMES = ("periodic", "silent-period", "slow")
DISTORTING_SCHEMES = ("joint", *NOISE_SCHEMES)
SCHEMES = ("joint", "none", *NOISE_SCHEMES, *PSEUDONYM_SCHEMES)
FORMATS = ("csv", "parquet", "pcap")
LARGEST_GROUP = 12
USUAL_BUDGETS = (0.5, 1.0, 2.0, 3.0)


def check_format(format: str) -> None:
    if format not in FORMATS:
        raise InputError(f"There is no format {format!r}. Choose one of {', '.join(FORMATS)}.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    scheme: str = "joint"
    rms: float | None = None
    target_bits: float | None = None
    group_size: int = 6
    phi: float = 0.5
    max_shift: float = 25.0
    tau: float = 1.0
    period: float = 30.0
    profile: "Profile | None" = None
    rounding: float = 1e-7
    """How far the output format may move a position, in metres."""

    def __post_init__(self) -> None:
        if self.scheme not in SCHEMES:
            raise InputError(f"There is no scheme {self.scheme!r}. Choose one of {', '.join(SCHEMES)}.")
        checked = {
            "rms": None if self.rms is None else number("--rms", self.rms, 0.0, 1e12),
            "target_bits": None if self.target_bits is None else number("--target-bits", self.target_bits),
            "group_size": whole_number("--group-size", self.group_size, 2, LARGEST_GROUP),
            "phi": number("--phi", self.phi, 0.0, 1.0),
            "max_shift": number("--max-shift", self.max_shift, 0.0, 1e12),
            "tau": number("--tau", self.tau, 0.001, 1000.0),
            "period": number("--period", self.period, above=True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_combination()

    def _check_combination(self) -> None:
        if self.target_bits is not None and self.scheme != "joint":
            raise InputError(
                f"The scheme {self.scheme} guarantees no bits, so it cannot take --target-bits. "
                "Give --rms, or let `mixlane compare --target-bits` measure the error that each scheme needs."
            )
        for flag, given in {"--profile": self.profile is not None, "--phi": self.phi != 0.5}.items():
            if given and self.scheme != "joint":
                raise InputError(f"{flag} applies to --scheme joint, not to {self.scheme}. Leave one out.")
        if self.target_bits is not None and self.rms is not None:
            raise InputError("--target-bits takes the place of --rms. Give only one of them.")
        if self.target_bits is not None and self.profile is not None:
            raise InputError("--target-bits needs the whole trace in advance. Use --rms with --profile.")
        if self.scheme in DISTORTING_SCHEMES and self.rms is None and self.target_bits is None:
            raise InputError("No error budget was given. Add --rms with a value in metres, such as --rms 2.")

    @property
    def shift_limit(self) -> float:
        """``max_shift`` with room for rounding."""
        return max(self.max_shift - self.rounding, 0.0)
