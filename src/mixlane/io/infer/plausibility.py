"""The last check: positions, times, speeds and directions must agree, and be those of road vehicles.

It refuses only on clear evidence. Short, noisy or standing traffic proves nothing, and passes.
"""

from collections.abc import Iterable

import numpy as np

from mixlane.errors import InputError, argument
from mixlane.io.infer.column_roles import ColumnRoles
from mixlane.io.infer.motion import FEWEST_STEPS, Motion
from mixlane.io.infer.placement import Crs
from mixlane.io.schema.options import Options
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import MICROSECONDS, Rows, count
from mixlane.traffic.senders import DRIVING, fixes_to_prove_stuck
from mixlane.traffic.table import TOP_SPEED
from mixlane.traffic.tracks import Vectors

_FASTEST_TRAFFIC = 75.0
"""Metres a second, for the median over all that moves."""
_SLOWEST_TRAFFIC = 0.05
"""Metres a second, for the fastest tenth."""
_FASTEST_IN_REVERSE = 4.0
_HARDEST_ACCELERATION = 15.0
"""Metres a second squared, for the median."""
_EARTH_RADIUS = 6_378_137.0
_JOGGING = 3.0
_NEAR_GRID_ZERO, _LARGEST_NETWORK = 50_000.0, 150_000.0
"""Metres."""
_FAR_OUTSIDE = 15.0
"""Degrees. Some countries use one UTM zone that far beyond its edge."""
_DENSE_STEP = 5.0
"""Seconds. Over longer steps, the straight line is much shorter than the road."""


def _fit(motion: Motion, direction: Vectors) -> float:
    agreement = motion.agreement(direction)
    return np.nan if agreement is None else agreement.real


class Plausibility:
    def __init__(self, options: Options, column_roles: ColumnRoles, *, placed: bool) -> None:
        """``placed`` says whether a metric frame's place on the earth is known."""
        self._options, self._roles, self._placed = options, column_roles, placed

    def _refuse(self, finding: str, remedy: str) -> None:
        if not self._options.trust_input:
            raise InputError(
                f"{finding}. {remedy}. To read it as it is, give {argument('trust_input', True)}."
            )

    def check_speeds(self, rows: Rows) -> None:
        """Refuse a converted sample whose speeds contradict its positions, or are not a vehicle's."""
        motion = Motion.clearest(rows, degrees=self._roles.degrees)
        if not motion.is_clear:
            return
        ratio, chosen = motion.speed_ratio(), self._options.units.keys()
        if ratio is None:
            self._check_zero_speeds(rows)
            if not chosen & {"time", "position"}:
                self._check_range(motion)
            return
        if chosen & {"speed", "position"}:  # the user has had a say, and gets a note
            return
        tolerance = 1.6 if motion.step <= _DENSE_STEP else 5.0
        if not 1 / 1.6 < ratio < tolerance:
            step = f"{self._roles.units['time'].scale / ratio:.2g}s"
            self._refuse(
                f"the stated speeds are {ratio:.3g} times those that the positions and times give",
                f"If the time counts steps, give their length, as in {argument('units', {'time': step})}. "
                "If not, give the unit of speed or position, "
                f"or derive the speeds with {self._without_speeds()}",
            )

    def _check_zero_speeds(self, rows: Rows) -> None:
        """Refuse speeds that are all 0 on moving tracks which are too short to have them mended."""
        stated = [rows[role] for role in ("speed", "vx", "vy") if role in rows]
        if not stated or any((speeds != 0).any() for speeds in stated):
            return
        motion, longest = (
            Motion.of(rows, degrees=self._roles.degrees),
            np.unique(rows["vehicle"], return_counts=True)[1].max(),
        )
        if (
            motion.is_clear
            and motion.median_speed > DRIVING
            and longest < fixes_to_prove_stuck(motion.step * MICROSECONDS)
        ):
            self._refuse(
                f"every speed is 0 while the positions move at about {motion.median_speed:.0f} m/s",
                f"To derive the speeds, give {self._without_speeds()}",
            )

    def check_accelerations(self, rows: Rows) -> None:
        stated = np.abs(
            rows["ax"] + 1j * rows["ay"] if "ax" in rows else rows.get("acceleration", np.empty(0))
        )
        stated = stated[~np.isnan(stated)]
        if len(stated) < FEWEST_STEPS or "acceleration" in self._options.units:
            return
        if (usual := np.median(stated)) > _HARDEST_ACCELERATION and Motion.of(
            rows, degrees=self._roles.degrees
        ).is_clear:
            self._refuse(
                f"the accelerations are about {usual:,.0f} m/s², which no road vehicle keeps up",
                f"Give their unit, as in {argument('units', {'acceleration': '0.01m/s2'})}",
            )

    def check_steps_as_seconds(self, rows: Rows, label: str) -> None:
        """Refuse to take a column of whole numbers as seconds if the traffic would then only crawl."""
        motion = Motion.clearest(rows, degrees=self._roles.degrees)
        if motion.is_clear and motion.speed_ratio() is None and motion.high_speed < _JOGGING:
            self._refuse(
                f"if {label!r} counts seconds, nothing moves faster than about {motion.high_speed:.2g} m/s",
                f"If it counts frames, give their rate, as in {argument('units', {'time': '10fps'})}",
            )

    def check_one_vehicle(self, rows: Rows) -> None:
        """Refuse a table without ids whose rows leap back and forth."""
        motion = Motion.of(rows, degrees=self._roles.degrees)
        if len(motion.velocity) >= FEWEST_STEPS and motion.erratic and motion.median_speed > TOP_SPEED:
            self._refuse(
                "there is no column for vehicle, and the rows leap back and forth as one vehicle cannot",
                f"Name the column with {argument('columns', {'vehicle': 'NAME'})}",
            )

    def check_place(self, crs: Crs, from_zero: float, lat: float, lon: float, *, on_network: bool) -> None:
        """Refuse a ``crs`` that is not meant for ``lat`` and ``lon``, or for a place ``from_zero`` away."""
        near_zero = crs.starts_far_away and not self._options.network
        if near_zero and on_network and from_zero < _LARGEST_NETWORK:
            self._refuse(
                "SUMO shifts x and y by the network offset (netOffset), which this file does not hold",
                f"Give the network file with {argument('network', 'city.net.xml')}",
            )
        elif near_zero and from_zero < _NEAR_GRID_ZERO:
            self._refuse(
                "x and y lie near 0, far from where that coordinate system is used, so they probably have a "
                "local offset",
                f"Give the place of x=0, y=0 with {argument('origin')}, or SUMO's network file with "
                f"{argument('network')}",
            )
        elif crs.degrees_outside(lat, lon) > _FAR_OUTSIDE:
            self._refuse(
                f"the traffic would lie at latitude {lat:.0f}, longitude {lon:.0f}, far from where that "
                "coordinate system is used",
                f"Check {argument('crs')}, and that x is the easting and y the northing",
            )

    def _without_speeds(self) -> str:
        return argument("columns", dict.fromkeys(("vx", "vy") if "vx" in self._roles.roles else ("speed",)))

    def _check_range(self, motion: Motion) -> None:
        if motion.median_speed > _FASTEST_TRAFFIC:
            self._refuse(
                f"the positions and times give speeds of about {motion.median_speed:,.0f} m/s",
                f"Give their units, as in {argument('units', {'time': 's', 'position': 'ft'})}",
            )
        elif motion.high_speed < _SLOWEST_TRAFFIC:
            self._refuse(
                f"the positions and times give speeds of at most about {motion.high_speed:.2g} m/s",
                f"Give their units, as in {argument('units', {'time': 's', 'position': 'km'})}",
            )

    def check_swapped_degrees(self, rows: Rows, lon: str, lat: str) -> None:
        """Refuse latitudes and longitudes that fit the speeds only when they are swapped."""
        if not self._roles.degrees or self._roles.source_crs or not (np.abs(rows["x"]) <= 90).all():
            return
        motion = Motion.clearest(rows, degrees=True)
        ratio = motion.speed_ratio()
        if not (motion.is_clear and motion.step <= _DENSE_STEP and ratio) or abs(ratio - 1) < 0.1:
            return
        swapped = Motion.clearest(rows | {"x": rows["y"], "y": rows["x"]}, degrees=True).speed_ratio()
        if swapped and abs(swapped - 1) < 0.02 and "speed" not in self._options.units:
            self._refuse(
                "the speeds fit the positions only if latitude and longitude are swapped",
                f"To swap them, give {argument('columns', {'lat': lon, 'lon': lat})}",
            )

    def check_web_mercator(self, rows: Rows) -> None:
        """Refuse metres that overstate the stated speeds by just what Web Mercator does at their latitude."""
        if self._roles.degrees or not count(rows) or self._options.units.keys() & {"position", "speed"}:
            return
        scale = 1 / np.cosh(np.median(rows["y"]) / _EARTH_RADIUS)
        ratio = Motion.of(rows).speed_ratio() if 0.2 < scale < 0.93 else None
        if ratio and abs(ratio / scale - 1) < 0.015:
            self._refuse(
                f"the positions move {1 / ratio:.2f} times as fast as the stated speeds, as in Web Mercator",
                f"If that is their coordinate system, give {argument('crs', 'EPSG:3857')}",
            )

    def check_mirrored_headings(
        self, sample: Rows, readings: Iterable[ColumnRoles], fit: float, *, kept: bool
    ) -> None:
        """Refuse positions that are a mirror image of the headings, which agree to only ``fit`` as they are.

        Where the headings are not ``kept`` and the place is unknown, a mirror image does no harm.
        """
        degrees = self._roles.degrees and not self._roles.source_crs
        if not (kept or degrees or self._placed):
            return
        for reading in readings:
            motion = Motion.clearest(reading.convert(sample, RowCounts()), degrees=reading.degrees)
            direction = motion.stated_direction()
            images = [np.conj(direction)]
            if degrees:
                images = (
                    [np.conj(direction), -np.conj(direction), -direction]
                    if reading.heading == "compass"
                    else []
                )
            # Along a single line, a mirror image cannot be told from a heading with a constant offset.
            axes = np.exp(2j * np.angle(motion.velocity))
            needed = 0.97 if motion.is_clear and abs(axes.mean()) < 0.9 else 0.999
            forward = motion.high_speed > _FASTEST_IN_REVERSE
            if (
                motion.is_clear
                and forward
                and any(_fit(motion, image) > max(needed, fit + 0.1) for image in images)
            ):
                remedy = f"If y points down, as in an image, give {argument('y_down', True)}"
                self._refuse(
                    "the positions are a mirror image of the way that the headings point",
                    ("If south or west lacks its minus sign, add that" if degrees else remedy)
                    + f". To do without the headings, give {argument('columns', {'heading': None})}",
                )

    def check_velocity_axes(self, rows: Rows) -> None:
        motion = Motion.clearest(rows, degrees=self._roles.degrees)
        if not motion.is_clear or motion.step > _DENSE_STEP:
            return
        direction = motion.stated_direction()
        fit = _fit(motion, direction)
        causes = {
            "vy has the opposite sign of y": np.conj(direction),
            "vx has the opposite sign of x": -np.conj(direction),
            "vx and vy, or x and y, are swapped": 1j * np.conj(direction),
        }
        cause = next(
            (cause for cause, image in causes.items() if _fit(motion, image) > max(0.97, fit + 0.08)), ""
        )
        if cause or fit < 0.5:
            self._refuse(
                "vx and vy do not point where the positions go, probably because "
                + (cause or "they lie along and across the vehicle"),
                f"To derive them from the positions, give {self._without_speeds()}",
            )
