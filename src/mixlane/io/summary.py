"""The account of how the input was read, as `mixlane inspect` shows it."""

import datetime
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mixlane.io.infer.clocks import YEARS_AWAY
from mixlane.io.infer.placement import middle
from mixlane.io.infer.road_users import NOT_A_MOTOR_VEHICLE
from mixlane.io.infer.vehicle_ids import what_ids_name
from mixlane.io.merging import Input, names_its_vehicles
from mixlane.io.parsing.times import UNIX_TIME
from mixlane.io.schema.columns import FILE, OTHER_ROLES, PATH_LABELS, QUANTITY_OF, ROLES
from mixlane.io.schema.options import Options
from mixlane.traffic.fixes import Fixes
from mixlane.traffic.neighbours import has_neighbour
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import MICROSECONDS, count
from mixlane.traffic.scan_clock import SPARSE_STEP, usual_step
from mixlane.traffic.table import TOP_SPEED, Trace, state_frame

_FAR_FROM_ORIGIN_M = 100_000.0
_FIRST_ROWS = 5
_MANY_TWINS = 0.001
TWINS_M = 0.5
"""Two cars cannot be this close. A copied file, or two sensors that see one car, can."""
_SAMPLE_ROWS = 50_000


def _either(values: Iterable[str]) -> str:
    return " or ".join(sorted(set(values)))


def _merged(mappings: Sequence[Mapping[str, str]]) -> dict[str, str]:
    keys = dict.fromkeys(key for mapping in mappings for key in mapping)
    return {key: _either(mapping[key] for mapping in mappings if key in mapping) for key in keys}


def _columns(item: Input, roles: Sequence[str] = ROLES) -> dict[str, str]:
    used = item.column_roles.roles | {"time", "date", "lat", "lon", "class", "week", "valid"}
    used |= {"vehicle"} if item.recording.has_ids else set()
    used |= {"z"} if "level" in used else set()
    used -= (
        {"date"} if "start" in item.recording.stored[0].starts and not item.column_roles.adds_start else set()
    )
    labels = {role: column.label for role, column in item.recording.columns.items()}
    for role, parts in ("vehicle", "id part"), ("date", ("year", "month")):
        if role in labels:
            labels[role] = "+".join(
                [*(labels[part] for part in labels if part.startswith(parts)), labels[role]]
            )
    return {role: labels[role] for role in roles if role in used & labels.keys()}


def _units(item: Input) -> dict[str, str]:
    quantities = [QUANTITY_OF[role] for role in _columns(item) if role in QUANTITY_OF]
    return {quantity: item.column_roles.units[quantity].name for quantity in quantities}


def _notes(inputs: Sequence[Input], row_counts: RowCounts, max_gap: float) -> list[str]:
    notes = [note for item in inputs for note in (*item.log.notes, *item.column_roles.notes)]
    for item in inputs:
        if item.log.first_unusable and not item.recording.dialect.wide:
            where = (
                f"input {item.log.file_number}"
                if inputs[1:] or FILE in item.recording.labels
                else "the input"
            )
            notes.append(f"The first unusable row in {where} is {item.log.first_unusable}.")
    if any(item.recording.dialect.generic and not names_its_vehicles(item, inputs) for item in inputs):
        notes.append("A table without a vehicle column was read as one vehicle.")
    if len(inputs) > 1 and any(
        item.recording.dialect.ids_per_file and item.recording.has_ids for item in inputs
    ):
        notes.append(
            "Separate recordings were put on one clock, so their vehicles may seem to be neighbours."
        )
    if len({item.column_roles.earliest_time > 0 for item in inputs}) > 1:
        notes.append("Some files have dates and others count from zero, so their vehicles never meet.")
    if any(item.log.skipped[NOT_A_MOTOR_VEHICLE] for item in inputs):
        notes.append(
            "Road users that are no motor vehicles were left out. To keep them, give --all-road-users."
        )
    if row_counts.left_out[YEARS_AWAY]:
        notes.append(
            "Rows that lie years away from the rest were left out. To keep them, give --trust-input."
        )
    roles = set().union(*(item.column_roles.roles for item in inputs))
    for number, text in (
        (
            row_counts.unavailable,
            'Codes for "unavailable" among speeds, headings and accelerations, taken as blank',
        ),
        (
            row_counts.stuck_speeds,
            "Speeds stuck at 0 while the positions move, taken as blank (see --trust-input)",
        ),
        (
            row_counts.velocities_derived * bool(roles & {"vx", "speed"}),
            "Blank speeds, derived from the positions",
        ),
        (row_counts.without_motion, "Lone fixes with no speed and none to derive, taken as standing"),
        (row_counts.without_direction, "Fixes with a speed but no heading or motion, taken as standing"),
        (row_counts.accelerations_derived, "Blank accelerations, derived from the velocities"),
        (row_counts.interpolated, "Messages at times with no fix of their own, interpolated (see --rate)"),
        (
            row_counts.slow_steps,
            f"Steps above {max_gap:g} s that are their sender's usual ones, bridged (see --max-gap)",
        ),
        (
            row_counts.rolled_over,
            "Fixes that lay 1,024 weeks back, as after a GPS week rollover, moved forward",
        ),
        (row_counts.gaps, f"Gaps of more than {max_gap:g} s (--max-gap), not interpolated"),
        (row_counts.jumps, f"Jumps faster than {TOP_SPEED:g} m/s, taken as teleports or reused ids"),
    ):
        if number:
            notes.append(f"{text}: {number:,}.")
    return list(dict.fromkeys(notes))


def _doubts(
    inputs: Sequence[Input], options: Options, trace: Trace, row_counts: RowCounts, step: float
) -> Iterator[str]:
    """Yield notes on input that can be read, but is probably not what the user meant."""
    metric = [
        item for item in inputs if options.origin and not item.column_roles.degrees and count(item.sample)
    ]
    far = max((math.hypot(*middle(item.sample)) for item in metric), default=0.0)
    if far > _FAR_FROM_ORIGIN_M:
        yield (
            f"The traffic lies {far / 1000:,.0f} km from --origin, which places the point x=0, y=0. "
            "If x and y are map coordinates such as UTM, give --crs in its place."
        )
    if step > SPARSE_STEP and row_counts.interpolated > len(trace) / 10:
        yield (
            f"Fixes lie about {step / MICROSECONDS:.3g} s apart, and "
            f"{row_counts.interpolated / len(trace):.0%} of the messages are interpolated. The neighbours "
            "and the bits that obfuscate reports rest on that interpolation."
        )
    if "level" in trace.extra_columns:
        yield "Some vehicles pass above others. Those on different levels are not mixed."
    sample = trace.sample(_SAMPLE_ROWS) if len(trace) > _SAMPLE_ROWS else trace
    scans = sample.scans(0, len(sample.time))
    share = has_neighbour(scans.state, scans.starts, TWINS_M, np.zeros(len(scans), np.bool_)).mean()
    if share >= _MANY_TWINS:
        yield (
            f"About {share:.1%} of messages lie within {TWINS_M:g} m of another vehicle's. If that is one "
            "vehicle under two ids, it seems to cover itself and the bits are overstated: keep one id."
        )


def _time_and_place(trace: Trace) -> dict[str, Any]:
    """When and where the traffic starts, and its first rows: enough to see a misreading at a glance."""
    start = float(trace.time[0])
    scans = trace.scans(0, min(len(trace.time), _FIRST_ROWS))
    rows = state_frame(scans.row_time[:_FIRST_ROWS], scans.state[:_FIRST_ROWS], trace.geo)
    rows = rows.insert_column(1, trace.names.gather(scans.vehicle[:_FIRST_ROWS]).alias("vehicle"))
    first_rows = [
        {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in row.items()
        }
        for row in rows.to_dicts()
    ]
    moment = datetime.datetime.fromtimestamp(start, datetime.UTC) if start > UNIX_TIME else None
    return {
        "start_s": start,
        "start_utc": moment.isoformat().replace("+00:00", "Z") if moment else None,
        "place": {key: first_rows[0][key] for key in ("lat", "lon")}
        if first_rows[0].get("lat") is not None
        else None,
        "first_rows": first_rows,
    }


def _unused_columns(item: Input) -> list[str]:
    used = {column.index for column in item.recording.columns.values()}
    return [
        label.strip()
        for index, label in enumerate(item.recording.labels)
        if index not in used and label not in PATH_LABELS
    ]


def _id_names(inputs: Sequence[Input]) -> str:
    kinds = {
        what_ids_name(item.recording.columns["vehicle"]) if names_its_vehicles(item, inputs) else "unknown"
        for item in inputs
    }
    return kinds.pop() if len(kinds) == 1 else "unknown"


def _velocities(fixes: Fixes, row_counts: RowCounts) -> str:
    """Say where most velocities come from. With ``speeds``, only their directions come from the positions."""
    blank = np.isnan(fixes.sample["vx"])
    no_speed = blank & np.isnan(fixes.sample.get("speed", np.nan))
    if no_speed.mean() > 0.5 or 2 * row_counts.stuck_speeds > fixes.rows:
        return "derived"
    return "speeds" if blank.mean() > 0.5 else "given"


def describe(
    inputs: Sequence[Input],
    fixes: Fixes,
    row_counts: RowCounts,
    options: Options,
    max_gap: float,
    trace: Trace,
) -> dict[str, Any]:
    skipped = sum((item.log.skipped for item in inputs), Counter())
    step = usual_step(fixes.sample)
    return {
        "format": ", ".join(sorted({item.recording.format for item in inputs})),
        "columns": _merged([_columns(item) for item in inputs]),
        "other_columns": _merged([_columns(item, OTHER_ROLES) for item in inputs]),
        "unused_columns": list(dict.fromkeys(label for item in inputs for label in _unused_columns(item))),
        "units": _merged([_units(item) for item in inputs]),
        "heading": _either(
            item.column_roles.heading for item in inputs if "heading" in item.column_roles.roles
        )
        or None,
        "id_names": _id_names(inputs),
        "fix_step_s": step and step / MICROSECONDS,
        "max_gap_s": max_gap,
        "velocities": _velocities(fixes, row_counts),
        "rows_read": sum(len(item.recording) for item in inputs) + skipped.total(),
        "left_out": dict(sorted((skipped + row_counts.left_out).items())),
        "interpolated": row_counts.interpolated,
        "notes": [
            *_notes(inputs, row_counts, max_gap),
            *_doubts(inputs, options, trace, row_counts, step or 0),
        ],
        **_time_and_place(trace),
    }
