"""The settings of the shuffle, which ``release`` chooses and ``--scheme shuffle`` takes as parameters."""

from dataclasses import dataclass

from mixlane.errors import InputError, number, whole_number

DAYS = ("date", "weekday", "pooled")
"""What is kept of the day, from most to least: the date, weekday against weekend, or nothing."""
IDS = ("auto", "vehicles", "trips")
_CHOICES = {"days": DAYS, "ids": IDS, "single_fixes": (False, True)}
_RANGES = {
    "cell_m": (100.0, 1e5),
    "window_s": (10.0, 1e7),
    "gap_m": (0.0, 20.0),
    "speed_swap": (0.0, 1.0),
    "lane_swap_m": (0.0, 5.0),
    "rate_noise": (0.0, 0.2),
    "shift_m": (0.0, 10.0),
    "trim_m": (0.0, 1e5),
    "speed_step_mps": (0.01, 20.0),
}


@dataclass(frozen=True, kw_only=True)
class ShuffleSettings:
    cell_m: float = 400.0
    """About how far apart the borders are."""
    window_s: float = 300.0
    """The length of the periods, inside which pieces are moved."""
    gap_m: float = 8.0
    """From this to one and a half times as much is dropped on each side of a border."""
    speed_swap: float = 0.12
    """Pieces swap speeds within classes in which the logarithm of the speed has at most this spread."""
    lane_swap_m: float = 1.3
    """They swap positions across the road within classes of at most this spread."""
    rate_noise: float = 0.03
    """The spread of the playback rate: once for each piece, and once more wandering within it."""
    shift_m: float = 0.3
    """The spread of each piece's own shift, per axis."""
    trim_m: float = 200.0
    """From a quarter of this to all of it is dropped at a trip's end, unless many trips end there."""
    least_vehicles: int = 3
    """A path that fewer vehicles take is rare, and a piece needs as many at its ends in its period."""
    days: str = "date"
    """One of DAYS."""
    ids: str = "auto"
    """Whether an id names one of the ``vehicles`` for good, or may be new for each of their ``trips``."""
    single_fixes: bool = False
    """Of sparse input, make each fix a piece."""
    speed_step_mps: float = 2.0
    """Of sparse input, speeds are rounded to this."""

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            object.__setattr__(
                self, name, number(f"The parameter {name} of shuffle", getattr(self, name), low, high)
            )
        whole_number("The parameter least_vehicles of shuffle", self.least_vehicles, 1, 1 << 30)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(
                    f"The parameter {name} of shuffle is {value!r}. Give one of "
                    f"{', '.join(map(str, choices))}."
                )
