"""What the motion in a sample of tracks says about units and conventions."""

import math
from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane.traffic.rows import Rows, repeats, take
from mixlane.traffic.scan_clock import usual_step
from mixlane.traffic.tracks import Vectors, vectors

_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 0.00669438
FEWEST_STEPS = 15
_SLOWEST_IN_METRES = 0.002
"""Units a second. In metres this is no motion at all, and in degrees it is 800 km/h."""


def _ground(change: Vectors, lat: Floats) -> Vectors:
    """Small changes of longitude and latitude as metres east and north, on WGS 84."""
    bulge = 1 - _ECCENTRICITY_SQUARED * np.sin(np.radians(lat)) ** 2
    east = ((change.real + 180) % 360 - 180) * np.cos(np.radians(lat))
    north = change.imag * (1 - _ECCENTRICITY_SQUARED) / bulge
    return (east + 1j * north) * (math.radians(_EQUATOR_RADIUS) / np.sqrt(bulge))


@dataclass(frozen=True)
class Motion:
    """The steps of vehicles from one fix to the next, in a sample sorted by vehicle and time."""

    start: Rows
    end: Rows
    velocity: Vectors
    """The change of position per unit of time."""
    step: float
    """The usual time between fixes, or 0 if no vehicle has two."""

    @classmethod
    def of(cls, sample: Rows, *, degrees: bool = False) -> "Motion":
        step, time = usual_step(sample) or 0.0, np.diff(sample["time"])
        first = np.flatnonzero(repeats(sample, "vehicle")[1:] & (time > 0) & (time <= 3 * step))
        start, end = ({name: column[first + n] for name, column in sample.items()} for n in (0, 1))
        change = vectors(end) - vectors(start)
        return cls(start, end, (_ground(change, start["y"]) if degrees else change) / time[first], step)

    @property
    def median_speed(self) -> float:
        """The median speed over the steps that move, or 0 if none does."""
        speed = np.abs(self.velocity)
        return float(np.median(speed[speed > 0])) if speed.any() else 0.0

    @property
    def high_speed(self) -> float:
        """The speed that a tenth of the moving steps exceed."""
        speed = np.abs(self.velocity)
        return float(np.quantile(speed[speed > 0], 0.9, method="lower")) if speed.any() else 0.0

    @property
    def erratic(self) -> bool:
        """Whether steps tend to undo the one before, as noise does. Such motion says nothing about units."""
        return self._persistence() < -0.2

    @property
    def is_clear(self) -> bool:
        """Whether there are enough steps, and smooth enough, to contradict what a file states."""
        return int(np.count_nonzero(self.velocity)) >= FEWEST_STEPS and self._persistence() > 0.8

    @classmethod
    def clearest(cls, sample: Rows, *, degrees: bool) -> "Motion":
        """The steps from fix to fix, or if noise blurs those, steps of about a second."""
        motion = cls.of(sample, degrees=degrees)
        if motion.is_clear or not 0 < motion.step <= 0.5:
            return motion
        return cls.of(take(sample, slice(None, None, round(1 / motion.step))), degrees=degrees)

    def _persistence(self) -> float:
        """The mean cosine of the turn from one brisk step to the next, or 0 if there are no two."""
        brisk = np.where(np.abs(self.velocity) >= self.high_speed / 3, self.velocity, 0)
        turns = (brisk[1:] * np.conj(brisk[:-1]))[repeats(self.start, "vehicle")[1:]]
        return float(np.cos(np.angle(turns[turns != 0])).mean()) if turns.any() else 0.0

    def _stated_speed(self) -> Floats:
        start, end = (
            np.abs(vectors(rows, "v") if "vx" in rows else rows.get("speed", np.nan * rows["x"]))
            for rows in (self.start, self.end)
        )
        return (start + end) / 2

    def speed_ratio(self) -> float | None:
        """The stated speed over that of the positions, or None if either is unknown or zero."""
        stated, moved = self._stated_speed(), np.abs(self.velocity)
        if not (stated > 0).any():
            return None
        # Slow steps are mostly noise, and the wildest are teleports.
        brisk = np.quantile(stated[stated > 0], 0.9, method="lower")
        steps = (stated >= brisk / 2) & (stated <= brisk * 3)
        if not moved[steps].any():
            return None
        steps &= moved <= 5 * np.quantile(moved[steps & (moved > 0)], 0.5, method="lower")
        return float(stated[steps].sum() / moved[steps].sum())

    def stated_direction(self) -> Vectors:
        """Where the file says that each step points: by its velocities, or else by its headings."""
        if "vx" in self.start:
            return vectors(self.start, "v") + vectors(self.end, "v")
        return np.exp(1j * self.start["heading"]) + np.exp(1j * self.end["heading"])

    def agreement(self, direction: Vectors) -> complex | None:
        """The mean turn from ``direction`` to the motion, as a complex number that is 1 for a perfect match.

        None if too little moves to tell.
        """
        speed = np.abs(self.velocity)
        steps = (
            (speed >= max(self.high_speed / 3, 1.0))
            & (speed <= 3 * self.high_speed)
            & (np.abs(direction) > 0)
        )
        if "speed" in self.start:
            steps &= ~(np.abs(self.start["speed"]) < 0.5)
        if not steps.any():
            return None
        turns = self.velocity[steps] * np.conj(direction[steps]) / np.abs(direction[steps])
        return complex(turns.sum() / speed[steps].sum())

    def drift(self, direction: Vectors) -> float:
        """The small angle in radians from ``direction`` to the motion, measured on straight stretches."""
        turns = self.velocity * np.conj(direction)
        straight = (self.start["heading"] == self.end["heading"]) & (np.abs(np.angle(turns)) < 0.4)
        straight &= np.abs(turns) > 5
        return (
            float(np.angle(turns[straight].sum())) if np.abs(turns[straight]).sum() * self.step > 50 else 0.0
        )


def without_held_positions(sample: Rows) -> Rows:
    """Drop the rows that repeat a position at a brisk speed, or all repeats if most moves are leaps."""
    held = repeats(sample, "vehicle", "x", "y") & ~repeats(sample, "time")
    moves = repeats(sample, "vehicle") & ~repeats(sample, "x", "y")
    if (held[:-2] & moves[1:-1] & held[2:]).sum() < max(4, moves.sum() / 2):
        speed = np.nan_to_num(sample.get("speed", 0 * sample["x"]))
        held &= speed > (np.median(speed[moves]) / 2 if speed[moves].any() else np.inf)
    return take(sample, ~held)


def looks_like_degrees(sample: Rows) -> bool | None:
    """Whether x and y, said to be metres, behave like degrees. None if they might be and nothing tells."""
    if not (sample["x"].any() and sample["y"].any()):
        return False
    placed = (sample["x"] != 0) | (sample["y"] != 0)
    sample = {name: column[placed] for name, column in sample.items()}
    low, high = np.quantile([sample["x"], sample["y"]], [0.02, 0.98], axis=1, method="nearest")
    nearer, further = np.sort(np.maximum(-low, high))
    if nearer > 90 or further > 360:
        return False
    fine = [np.abs(sample[axis] - sample[axis].round(3)).max() > 1e-9 for axis in "xy"]
    motion, extent = Motion.of(sample), (high - low).max()
    if motion.median_speed and not (motion.erratic and extent > 1):
        agrees = 0.5 < (motion.speed_ratio() or 0) < 2
        return bool(
            motion.median_speed < _SLOWEST_IN_METRES and not agrees and (any(fine) or motion.step < 10)
        )
    if not any(fine) or further <= 1 or motion.median_speed >= _SLOWEST_IN_METRES:
        return False
    # Without motion, the sign is that everything lies closer together than two cars can stand.
    if 1e-6 < extent < (0.5 if all(fine) else 0.05) and (low % 1).all():
        return True
    return None if extent < np.abs([low, high]).max() / 3 else False
