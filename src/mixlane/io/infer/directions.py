"""Settling which way headings and velocities point, by comparing them with the motion."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixlane.io.infer.column_roles import ColumnRoles
from mixlane.io.infer.motion import Motion
from mixlane.io.infer.placement import Crs, grid_turn
from mixlane.io.infer.plausibility import Plausibility
from mixlane.io.infer.recording import RawRecording
from mixlane.io.schema.columns import MATH_HEADING_NAMES
from mixlane.io.schema.options import HEADINGS, Options
from mixlane.io.schema.units import Unit, unit
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import Rows

_AMBIGUOUS_HEADINGS = (360.0, 0.0, -1.0)
"""Real directions that some senders write when they have none. 360 is SAE J2735's code."""
_SMALLEST_TURN = math.radians(0.2)
_LARGEST_GRID_TURN = math.radians(7)


class _Fit(NamedTuple):
    agreement: float
    """1 if headings point exactly along the motion. NaN if too little moves."""
    convention: str
    unit: Unit


class DirectionInference:
    """Completes ``column_roles``, whose units of time, position and speed are already settled."""

    def __init__(
        self, recording: RawRecording, sample: Rows, options: Options, column_roles: ColumnRoles
    ) -> None:
        self._recording, self._sample, self._options, self._roles = recording, sample, options, column_roles

    def settle(self, crs: Crs | None, plausibility: Plausibility) -> None:
        if "heading" in self._roles.roles:
            self._settle_heading(plausibility)
        if "vx" in self._roles.roles:
            self._check_axes(plausibility)
        if self._roles.roles & {"heading", "vx"} and not self._roles.speed_only:
            self._settle_north(crs)

    def _motion(self, sample: Rows | None = None) -> Motion:
        rows = self._roles.convert(sample or self._sample, RowCounts())
        return Motion.of(rows, degrees=self._roles.degrees)

    def _heading_agreement(self, sample: Rows) -> float:
        motion = self._motion(sample)
        agreement = motion.agreement(np.exp(1j * motion.start["heading"]))
        return math.nan if agreement is None else agreement.real

    def _best_fit(self, sample: Rows) -> _Fit:
        """Take the convention and the unit under which headings point where the vehicles go."""
        roles, chosen = self._roles, self._options.heading
        by_name = "math" if self._recording.columns["heading"].name in MATH_HEADING_NAMES else "compass"
        stated = chosen or self._recording.dialect.heading
        conventions = [chosen] if chosen else sorted(HEADINGS, key=(stated or by_name).__ne__)
        small = not stated and np.nanmax(np.abs(sample["heading"]), initial=0) < 6.3
        units = [unit("heading", name) for name in (["rad", "deg"] if small else ["deg", "rad"])]
        if "heading" in self._recording.units:
            units = [self._recording.units["heading"]]
        fits = []
        for convention in conventions:
            for candidate in units:
                roles.heading, roles.units["heading"] = convention, candidate
                fits.append(_Fit(self._heading_agreement(sample), convention, candidate))
        best = max(fit.agreement for fit in fits)
        fit = next((fit for fit in fits if fit.agreement > best - 0.03), fits[0])
        roles.heading, roles.units["heading"] = fit.convention, fit.unit
        return fit

    def _find_ambiguous_codes(self) -> None:
        """Mark a heading of 0, 360 or -1 as a code if it contradicts the motion and all others agree."""
        with_them = None
        for code in _AMBIGUOUS_HEADINGS:
            heading = self._sample["heading"]
            if (coded := heading == code).sum() < 3:
                continue
            with_them = with_them or self._best_fit(self._sample)
            self._roles.heading, self._roles.units["heading"] = with_them.convention, with_them.unit
            only_them = self._sample | {"heading": np.where(coded, heading, np.nan)}
            if with_them.agreement > 0.9 and not self._heading_agreement(only_them) < 0.5:
                continue
            without_them = self._sample | {"heading": np.where(coded, np.nan, heading)}
            if self._best_fit(without_them).agreement > 0.9 and self._heading_agreement(only_them) < 0.9:
                self._roles.unavailable.values["heading"].append(code)
                self._sample, with_them = without_them, None

    def _settle_heading(self, plausibility: Plausibility) -> None:
        roles, dialect = self._roles, self._recording.dialect
        self._find_ambiguous_codes()
        fit = self._best_fit(self._sample).agreement
        reading = f"{roles.units['heading'].name} {HEADINGS[roles.heading]}"
        if fit < 0.9 and not self._options.heading:
            readings = (replace(roles, heading=convention) for convention in HEADINGS)
            plausibility.check_mirrored_headings(self._sample, readings, fit, kept=fit >= 0.7)
        if fit < 0.7 and self._options.heading:
            roles.notes.append(f"Read as {reading}, headings disagree with the positions. Check --heading.")
        elif fit < 0.7:
            roles.roles.remove("heading")
            roles.notes.append(
                "Headings disagree with the positions under every convention, so directions were taken from "
                "the positions. Give --heading and --units heading=UNIT to use them."
            )
        elif math.isnan(fit) and not (self._options.heading or dialect.heading):
            roles.notes.append(f"Headings were read as {reading}. If they are not, give --heading.")
        elif not math.isnan(fit) and dialect.on_network and roles.degrees and not roles.source_crs:
            # SUMO measures angles on its network's grid, even when it writes longitude and latitude.
            motion = self._motion()
            roles.heading_drift = round(motion.drift(np.exp(1j * motion.start["heading"])), 4)

    def _check_axes(self, plausibility: Plausibility) -> None:
        roles, motion = self._roles, self._motion()
        agreement = motion.agreement(motion.stated_direction())
        if agreement is None:
            return
        if roles.degrees and (agreement.real < 0.7 or abs(np.angle(agreement)) > 0.1):
            roles.speed_only, roles.roles = True, roles.roles - {"ax", "ay"}
            roles.notes.append(
                "vx and vy do not point east and north, so only their size was used, and ax and ay were not."
            )
        elif agreement.real < 0.9:
            plausibility.check_velocity_axes(roles.convert(self._sample, RowCounts()))
            if agreement.real < 0.5:
                roles.notes.append(
                    "vx and vy do not point where the positions go. To derive them, give --columns vx=,vy=."
                )

    def _settle_north(self, crs: Crs | None) -> None:
        """Find out whether directions on a map's grid count from the grid's north or from true north."""
        roles = self._roles
        on_a_grid = crs is not None and not crs.geographic and "lat" not in self._recording.columns
        if (
            not (on_a_grid or (roles.zero_is_corrupt and not roles.degrees))
            or self._recording.dialect.on_network
        ):
            return
        on_grid = replace(roles, source_crs=None)
        if on_grid.degrees:
            return
        motion = Motion.of(on_grid.convert(self._sample, RowCounts()))
        agreement = motion.agreement(motion.stated_direction())
        if agreement is None or abs(agreement) < 0.7:
            return
        measured = float(np.angle(agreement))
        if crs and on_a_grid:
            expected = float(np.median(grid_turn(motion.start, crs.geo)))
            if abs(expected) > _SMALLEST_TURN and abs(measured - expected) < abs(measured):
                roles.true_north_in = crs.geo
                roles.notes.append(
                    f"Directions fit true north, and were turned by "
                    f"{abs(math.degrees(expected)):.2f}° to the grid's."
                )
        elif (
            motion.is_clear
            and abs(agreement) > 0.99
            and 5 * _SMALLEST_TURN < abs(measured) < _LARGEST_GRID_TURN
        ):
            roles.notes.append(
                f"Directions lie {abs(math.degrees(measured)):.1f}° off the motion. If they are measured "
                "from true north and x and y lie on a map's grid, give --crs to have them turned."
            )
