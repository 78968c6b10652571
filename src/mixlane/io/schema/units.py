"""The units that input may be in."""

import functools
import math
import re
import unicodedata
from dataclasses import dataclass

PIXELS = ("px", "pixel", "pixels")
_FOOT = 0.3048
_SCALES: dict[str, dict[str, float]] = {
    "time": {
        "s": 1,
        "ms": 1e-3,
        "us": 1e-6,
        "ns": 1e-9,
        "min": 60,
        "h": 3600,
        "excel": 86400,
        "dmy": 1,
        "mdy": 1,
        "hhmmss": 1,
        "yyyymmddhhmmss": 1,
    },
    "position": {"m": 1, "km": 1000, "cm": 0.01, "mm": 0.001, "ft": _FOOT, "deg": 1},
    "speed": {"m/s": 1, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600, "ft/s": _FOOT, "cm/s": 0.01},
    "acceleration": {"m/s2": 1, "ft/s2": _FOOT, "g": 9.80665},
    "size": {"m": 1, "cm": 0.01, "mm": 0.001, "ft": _FOOT},
    "height": {"m": 1, "cm": 0.01, "mm": 0.001, "ft": _FOOT},
    "heading": {"deg": math.pi / 180, "rad": 1},
}
QUANTITIES = tuple(_SCALES)

_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "μs usec micros microseconds",
    "ns": "nsec nanos nanoseconds",
    "min": "minutes",
    "h": "hours",
    "m": "meter meters metre metres",
    "ft": "feet foot",
    "deg": "° degree degrees",
    "rad": "radian radians",
    "m/s": "mps ms ms-1 m/sec",
    "km/h": "kmh kph kmph km/hr",
    "mph": "mi/h",
    "kn": "kt kts knot knots",
    "ft/s": "fps fts",
    "m/s2": "m/s^2 mps2 ms2 ms-2 m/s/s",
    "ft/s2": "ft/s^2 fps2",
}


@dataclass(frozen=True)
class Unit:
    name: str
    scale: float = 1.0
    """What one of it is in SI units, or in degrees for a position in degrees."""

    @property
    def is_degrees(self) -> bool:
        return self.name.endswith("deg")


@functools.lru_cache(4096)
def find_unit(quantity: str, text: str) -> Unit | None:
    """The unit that ``text`` spells, such as ``km/h``, ``0.1s`` or ``25fps``, if there is one."""
    spelled = unicodedata.normalize("NFKC", text).casefold().replace(" ", "")
    parts = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e-?[0-9]+)?)?(.*)", spelled, re.DOTALL)
    assert parts
    multiple, word = parts[1] or "", parts[2]
    factor = float(multiple or 1)
    if not 1e-12 <= factor <= 1e12:
        return None
    if quantity == "time" and multiple and word in ("fps", "hz"):
        return Unit(f"{multiple}fps", 1 / factor)
    for name, scale in _SCALES[quantity].items():
        if word == name or word in _SPELLINGS.get(name, "").split():
            return Unit(multiple + name, factor * scale)
    return None


def unit(quantity: str, name: str) -> Unit:
    """A unit that is known to exist."""
    found = find_unit(quantity, name)
    assert found, name
    return found


def unit_names(quantity: str) -> str:
    return ", ".join([*_SCALES[quantity], *(["a frame rate as in 25fps"] if quantity == "time" else [])])
