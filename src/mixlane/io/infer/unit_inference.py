"""Settling what a recording's numbers mean, and refusing where that would be a guess."""

import math

import numpy as np

from mixlane.errors import InputError, argument
from mixlane.io.infer.clocks import DAY_S, packed_unit
from mixlane.io.infer.column_roles import LATEST_TIME, ColumnRoles
from mixlane.io.infer.directions import DirectionInference
from mixlane.io.infer.heights import heights_are_reliable
from mixlane.io.infer.motion import Motion, looks_like_degrees, without_held_positions
from mixlane.io.infer.placement import Crs, middle
from mixlane.io.infer.plausibility import Plausibility
from mixlane.io.infer.recording import RawRecording
from mixlane.io.infer.unavailable import UnavailableCodes
from mixlane.io.parsing.times import UNIX_TIME
from mixlane.io.schema.columns import POINT_X, STEP_COUNT_NAMES, InputColumn
from mixlane.io.schema.options import Options
from mixlane.io.schema.units import Unit, find_unit, unit
from mixlane.traffic.real_fixes import KEPT_ROLES
from mixlane.traffic.row_counts import RowCounts, nothing_left
from mixlane.traffic.rows import Rows, count, repeats
from mixlane.traffic.scan_clock import usual_step
from mixlane.traffic.table import TOP_SPEED

_SI = {"time": "s", "position": "m", "speed": "m/s", "acceleration": "m/s2", "heading": "deg"}
_FRAME_RATES = (1, 2, 5, 10, 12.5, 15, 20, 25, 30, 50, 60, 100)
_MISTAKEN_UNITS = {
    "speed": ("km/h", "mph", "kn", "ft/s", "cm/s"),
    "position": ("ft", "cm", "mm"),
    "time": ("ms", "us"),
}
_STEP_NAMES = ("timestep", "simstep")
"""Some programs count steps under these names, and others write seconds."""
_PARKED = 0.08
"""Metres a second. Traffic that is never faster has probably been timed in milliseconds."""
_WALKING = 1.2
"""Metres a second. A unit under which traffic would never be faster is not the one that was meant."""


def _units(**units: str) -> str:
    return argument("units", units)


def _columns(**columns: str | None) -> str:
    return argument("columns", columns)


def _detour(motion: Motion) -> float:
    """Return how much longer the road may be than the straight line from one fix to the next."""
    return 1.5 if motion.step > 20 else 1.0


class UnitInference:
    """Weighs one recording's labels and the user's options against a sample of its tracks."""

    def __init__(
        self,
        recording: RawRecording,
        sample: Rows,
        options: Options,
        crs: Crs | None,
        offset: tuple[float, float],
        *,
        leave_grid: bool,
    ) -> None:
        """``offset`` leads from x and y to the grid of ``crs``. With ``leave_grid`` they become degrees."""
        self._recording, self._options, self._columns = recording, options, recording.columns
        self._offset, self._leave_grid = offset, leave_grid
        roles = {"x", "y"} | ({*self._columns, "utc_offset", *KEPT_ROLES} & sample.keys()) - {
            "time",
            "vehicle",
        }
        units = {quantity: unit(quantity, name) for quantity, name in _SI.items()} | recording.units
        self.column_roles = ColumnRoles(roles, units, UnavailableCodes.find(sample, units))
        self._sample = self.column_roles.unavailable.removed(sample, row_counts := RowCounts())
        self.column_roles.has_codes = row_counts.unavailable > 0
        self._with_held, self._sample = self._sample, without_held_positions(self._sample)
        if not count(self._sample):
            raise nothing_left(row_counts.left_out)
        self._plausibility = plausibility = Plausibility(
            options, self.column_roles, placed=bool(crs or options.origin)
        )

        self._drop_half_vectors()
        self._check_ids()
        self._settle_epoch()
        self._settle_position(crs)
        self._settle_frame_rate()
        rows = self.converted()
        if not recording.has_ids and "vehicle" not in options.columns and recording.dialect.generic:
            plausibility.check_one_vehicle(rows)
        plausibility.check_swapped_degrees(rows, *(column.word for column in self._axes()))
        if not crs:
            plausibility.check_web_mercator(rows)
        if not recording.dialect.fixed_units:
            self._check_speeds()
            plausibility.check_speeds(rows)
        plausibility.check_accelerations(rows)
        DirectionInference(recording, self._sample, options, self.column_roles).settle(crs, plausibility)
        self._settle_height()

    def converted(self, *, whole: bool = False) -> Rows:
        """Return the sample in SI units. Only the ``whole`` one has the rows whose positions are held."""
        return self.column_roles.convert(self._with_held if whole else self._sample, RowCounts())

    def _axes(self) -> list[InputColumn]:
        return [self._columns[role] for role in (("lon", "lat") if "lat" in self._columns else "xy")]

    def _motion(self) -> Motion:
        return Motion.of(self.converted(), degrees=self.column_roles.degrees)

    def _drop_half_vectors(self) -> None:
        for pair in {"vx", "vy"}, {"ax", "ay"}:
            if len(pair & self.column_roles.roles) == 1:
                (blank,) = pair - self.column_roles.roles
                self.column_roles.roles -= pair
                self.column_roles.notes.append(
                    f"The column for {blank} is blank, so its partner was not used."
                )

    def _check_ids(self) -> None:
        sample, rows = self._sample, len(self._recording)
        if rows == len(self._recording.names) > 2 and not self.column_roles.roles & {"vx", "heading"}:
            self.column_roles.notes.append(
                "No id occurs twice, so all are taken as standing, which can overstate the bits. If the ids "
                "only number the rows, give --columns vehicle=NAME, or --columns vehicle= for one vehicle."
            )
        clashes = (repeats(sample, "vehicle", "time") & ~repeats(sample, "x", "y")).sum()
        if not self._recording.has_ids and clashes > count(sample) / 4:
            raise InputError(
                "there is no column for vehicle, and many rows share a time, so they are not of one vehicle. "
                f"Name the column with {_columns(vehicle='NAME')}, "
                f"or a finer time with {_columns(time='NAME')}."
            )

    def _settle_epoch(self) -> None:
        """Settle the unit and origin of times. Unix times show by their size, and Excel's by tiny steps."""
        column_roles, time = self.column_roles, self._sample["time"]
        usual = float(np.quantile(np.abs(time), 0.5, method="higher"))
        column = self._columns["time"]
        column_roles.epoch = self._recording.dialect.epoch
        packed = None if "time" in self._recording.units else packed_unit(self._sample, column.name)
        if packed:
            column_roles.units["time"] = unit("time", packed)
            column_roles.notes.append(
                f"Times were read as the digits {packed.lstrip('0.1')}. For seconds, give --units time=s."
            )
        elif column.name == "timestampits" and 1e11 < usual < 1.3e12:
            column_roles.units["time"], column_roles.its_time = unit("time", "ms"), True
        elif "time" not in self._recording.units:
            if 20_000 < usual < 80_000 and 0 < (usual_step(self._sample) or 0) < 5e-4:
                column_roles.units["time"] = unit("time", "excel")
            for name in ("ms", "us", "ns"):
                if usual * column_roles.units["time"].scale > LATEST_TIME:
                    column_roles.units["time"] = unit("time", name)
        is_packed = column_roles.units["time"].name.endswith("hhmmss")
        time = column_roles.seconds(time) if is_packed else time
        if (
            "start" in self._sample
        ):  # beside whole days, times that run on for days do not start anew each day
            runs_on = column_roles.seconds(np.array(self._recording.span))[1] > 2 * DAY_S
            days = column_roles.seconds(self._sample["time"]) // DAY_S - self._sample["start"] // DAY_S
            runs_on |= np.ptp(self._sample["start"]) > 0 and np.ptp(days) == 0
            own_starts = "date" in self._options.columns or (self._sample["start"] % DAY_S).any()
            column_roles.adds_start = bool(own_starts or not runs_on)
        elif (
            (self._recording.clock_only or is_packed)
            and time.min() < 3600
            and 23 * 3600 < time.max() < 24 * 3600
        ):
            column_roles.past_midnight = not (np.abs(time - 12 * 3600) < 4 * 3600).any()
        seconds = column_roles.seconds(np.array([usual]))[0]
        if seconds > LATEST_TIME:
            raise InputError(f"a time of {usual:g} is too large. Give its unit, as in {_units(time='ms')}.")
        if seconds > UNIX_TIME and self._columns["time"].name != "globaltime":
            column_roles.earliest_time = UNIX_TIME / 2

    def _settle_position(self, crs: Crs | None) -> None:
        column_roles, stated = self.column_roles, self._recording.units.get("position")
        x, y = self._axes()
        either = self._recording.dialect.may_hold_degrees
        in_degrees = stated.is_degrees if stated else either and looks_like_degrees(self.converted())
        if crs and "lat" not in self._columns and not (in_degrees and not crs.geographic):
            self._use_crs(crs)
        elif not stated:
            verdict = looks_like_degrees(self.converted())
            if self._holds_degrees(verdict):
                column_roles.units["position"] = unit("position", "deg")
            elif verdict:
                raise InputError(
                    "x and y look like degrees, not metres. "
                    f"If x is longitude, give {_units(position='deg')}. "
                    f"If it is latitude, give {_columns(lat=x.word, lon=y.word)}. "
                    f"For metres, give {_units(position='m')}."
                )
            elif verdict is None:
                column_roles.notes.append(
                    "x and y were read as metres. If they are degrees, give --units position=deg."
                )
        row_counts = RowCounts()
        column_roles.convert(self._sample, row_counts)
        if 2 * row_counts.left_out["impossible position"] > count(self._sample):
            east, north = np.abs(middle(self._sample))
            if east <= 90 < north <= 180 and x.name == POINT_X and not column_roles.source_crs:
                column_roles.swapped = True
                column_roles.notes.append(
                    "The points have the latitude first, since no latitude exceeds 90°."
                )
            else:
                raise InputError(f"most positions lie outside the earth. {self._remedy_for_positions(x, y)}.")
        from_image = self._recording.dialect.y_down or self._recording.in_pixels
        column_roles.y_down = self._options.y_down or (from_image and self._options.origin is not None)
        if column_roles.y_down and column_roles.degrees and not column_roles.source_crs:
            raise InputError(
                f"{argument('y_down')} is for x and y, and the positions are degrees. Leave it out."
            )
        if column_roles.y_down and not self._options.y_down:
            column_roles.notes.append("y points down in this layout, and was mirrored to point north.")
        column_roles.zero_is_corrupt = min(map(abs, middle(self._sample))) > 50_000  # as on a national grid

    def _remedy_for_positions(self, x: InputColumn, y: InputColumn) -> str:
        east, north = np.abs(middle(self._sample))
        if east <= 90 < north <= 180:
            return f"If latitude and longitude are swapped, give {_columns(lat=x.word, lon=y.word)}"
        if east < 1e6 and north < 1e7:
            grid = f"{_columns(x=x.word, y=y.word)} {argument('crs', 'EPSG:25832')}"
            return f"If they lie on a map's grid, give its code, as in {grid}"
        scale = next((n for n in (5, 6) if north / 10**n <= 90 and east / 10**n <= 180), 7)
        return f"If they are whole numbers, give their unit, as in {_units(position=f'1e-{scale}deg')}"

    def _holds_degrees(self, verdict: bool | None) -> bool:
        """Whether to take x and y as degrees unasked, in a format that writes degrees and metres alike."""
        if self._columns["x"].name == POINT_X:
            x, y = self._sample["x"], self._sample["y"]
            in_range = np.abs(x).max() <= 180 and np.abs(y).max() <= 90
            standing_close = in_range and max(np.ptp(x), np.ptp(y)) < 0.5 and not self._motion().median_speed
            return verdict is not False or bool(standing_close and (x % 1).any())
        return bool(verdict) and self._recording.dialect.may_hold_degrees

    def _use_crs(self, crs: Crs) -> None:
        """Place x and y in ``crs``. They are in its units unless the user gave others."""
        own_unit = Unit("deg" if crs.geographic else "those of the CRS")
        self.column_roles.units["position"] = self._options.units.get("position", own_unit)
        x, y = (
            np.array([value * self.column_roles.units["position"].scale]) for value in middle(self._sample)
        )
        self.column_roles.offset = offset = self._offset
        lat, lon = (float(value[0]) for value in crs.geo.to_lat_lon(x + offset[0], y + offset[1]))
        on_network = self._recording.dialect.on_network
        self._plausibility.check_place(crs, max(abs(x[0]), abs(y[0])), lat, lon, on_network=on_network)
        if crs.geographic or self._leave_grid or not (abs(lat) <= 90 and crs.is_true_at(lat, lon)):
            self.column_roles.source_crs = crs.geo

    def _settle_frame_rate(self) -> None:
        column, time = self._columns["time"], self._sample["time"]
        may_count = (
            column.name in _STEP_NAMES and not column.unit and not (time % 1).any() and time.max() < UNIX_TIME
        )
        if not (column.name in STEP_COUNT_NAMES or may_count) or "time" in self._options.units:
            return
        scale, ratio = self.column_roles.units["time"].scale, self._motion().speed_ratio()
        rate = next((rate for rate in _FRAME_RATES if ratio and abs(ratio / scale / rate - 1) < 0.04), None)
        if may_count and (rate == 1 or not rate):
            self._plausibility.check_steps_as_seconds(self.converted(), column.label)
            return
        if rate:
            self.column_roles.units["time"] = unit("time", f"{rate}fps")
            self.column_roles.notes.append(f"Time counts frames, at {rate} a second to judge by the speeds.")
        elif "time" not in self._recording.units:
            raise InputError(
                f"{self._columns['time'].label!r} counts frames. "
                f"Give their rate, as in {_units(time='25fps')}."
            )

    def _check_speeds(self) -> None:
        motion, units, chosen = self._motion(), self.column_roles.units, self._options.units
        ratio = motion.speed_ratio()
        if ratio and 0.75 < ratio < max(1.33, _detour(motion)) and motion.median_speed <= TOP_SPEED:
            return
        self._check_time_unit(motion, ratio or 0.0)
        if ratio and not 0.75 < ratio < 1.33:
            cause = f"the stated speeds are {ratio:.3g} times those that the positions and times give"
            if "speed" not in chosen and (remedy := self._unit_that_explains(motion, ratio)):
                raise InputError(
                    f"{cause}. Give the right unit, probably {_units(**remedy)}, or keep the speeds as they "
                    f"are with {_units(speed=units['speed'].name)}."
                )
            self.column_roles.notes.append(f"{cause.capitalize()}. If that is not meant, see --units.")
        elif motion.median_speed > TOP_SPEED and not {"time", "position"} & chosen.keys():
            cause = f"the positions and times give speeds of about {motion.median_speed:,.0f} m/s"
            if not self.column_roles.roles & {"vx", "speed"} and not motion.erratic:
                raise InputError(
                    f"{cause}. Give their units, as in {_units(time='s', position='cm')}, "
                    f"or check that {_columns(vehicle='NAME')} tells the vehicles apart."
                )
            self.column_roles.notes.append(f"{cause.capitalize()}. If that is not meant, see --units.")

    def _check_time_unit(self, motion: Motion, ratio: float) -> None:
        current = self.column_roles.units["time"]
        if "time" in self._options.units or not find_unit("time", current.name):
            return
        unproven = "time" not in self._recording.units and self.column_roles.earliest_time < 0
        if (unproven or ratio > 100) and motion.step >= 10 and 0 < motion.high_speed < _PARKED:
            step = motion.step / current.scale
            guess = "ms" if step < 1e4 else "us" if step < 1e7 else "ns"
            raise InputError(
                f"the times step by {step:g}, and if that is {motion.step:g} seconds, nothing moves. "
                f"Say whether they are seconds, milliseconds or finer, as in {_units(time=guess)} or "
                f"{_units(time=current.name)}."
            )

    def _unit_that_explains(self, motion: Motion, ratio: float) -> dict[str, str] | None:
        misses = {}
        for quantity, names in _MISTAKEN_UNITS.items():
            current = self.column_roles.units[quantity]
            if quantity in self._options.units or (quantity == "position" and self.column_roles.degrees):
                continue
            for name in (_SI[quantity], *names):
                change = unit(quantity, name).scale / current.scale
                stated, moved = {"speed": (change, 1), "position": (1, change), "time": (1, 1 / change)}[
                    quantity
                ]
                # Knots are too near a plain factor of two to be suspected of vx and vy.
                if motion.high_speed * moved > _WALKING and (
                    name != "kn" or "speed" in self.column_roles.roles
                ):
                    miss, slack = math.log(ratio * stated / moved), _detour(motion) ** (quantity == "speed")
                    misses[quantity, name] = max(-miss, miss - math.log(slack), 0)
        if motion.erratic or min(misses.values(), default=1) > 0.07:
            return None
        return dict([min(misses, key=misses.__getitem__)])

    def _settle_height(self) -> None:
        if "z" not in self._columns:
            return
        self.column_roles.roles.add("level")
        measured = self.column_roles.units["position"].is_degrees and not self._recording.dialect.on_network
        reliable = heights_are_reliable(self.converted(), self._columns["z"].name, degrees=measured)
        if not (reliable or "z" in self._options.columns):
            self.column_roles.roles.remove("level")
