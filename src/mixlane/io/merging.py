"""Several inputs as one set of fixes: one list of vehicles, one frame and one set of columns."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane.errors import InputError, argument
from mixlane.io.infer.clocks import Eras
from mixlane.io.infer.column_roles import ColumnRoles, as_fixes
from mixlane.io.infer.placement import FAR_AWAY, Crs, local_frame, middle, to_frame
from mixlane.io.infer.recording import RawRecording
from mixlane.io.schema.columns import FILE
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import ReadingLog
from mixlane.traffic.fixes import Fixes
from mixlane.traffic.geo import Georeference
from mixlane.traffic.real_fixes import KEPT_ROLES
from mixlane.traffic.row_counts import RowCounts, nothing_left
from mixlane.traffic.rows import MICROSECONDS, Rows, Stored, count, recoded, take
from mixlane.traffic.sampling import sample_tracks
from mixlane.traffic.site import Site, in_sections

_YEAR_S = 365 * 86_400


@dataclass(frozen=True)
class Input:
    """A file, a set of alike files, a sheet or a data frame that has been read and understood."""

    place: str
    """How errors name it."""
    label: str
    """The name of its vehicle, if it has no ids."""
    part: str
    """The sheet, if the file has several."""
    recording: RawRecording
    column_roles: ColumnRoles
    sample: Rows
    """Converted, but not yet projected. Of one among several inputs, only a few rows are kept."""
    log: ReadingLog

    def thinned(self) -> "Input":
        return replace(
            self, sample=take(self.sample, np.arange(0, count(self.sample), count(self.sample) // 200 + 1))
        )


def names_its_vehicles(item: Input, inputs: Sequence[Input]) -> bool:
    """Whether an input's ids count. A doubtful column with one value does if it has several in another."""
    recording = item.recording
    if recording.has_ids or "vehicle" not in recording.columns or recording.dialect.ids_per_file:
        return recording.has_ids
    column = recording.columns["vehicle"]
    return any(
        other.recording.has_ids and other.recording.columns["vehicle"].name == column.name for other in inputs
    )


def _names(inputs: Sequence[Input]) -> list[pl.Series]:
    """Each input's vehicles under names that mean the same in all of them."""
    names = []
    for item in inputs:
        own, columns = item.recording.names, item.recording.columns.values()
        after_files = any(column.label == FILE for column in columns)
        if not (after_files or names_its_vehicles(item, inputs)):
            own = pl.Series([item.label])
        elif item.recording.dialect.ids_per_file and len(inputs) > 1 and not after_files:
            own = f"{item.label}:" + own
        names.append(own.alias("vehicle"))
    return names


def _frame(
    inputs: Sequence[Input], origin: tuple[float, float] | None, crs: Crs | None
) -> Georeference | None:
    placed = [item for item in inputs if item.column_roles.degrees and count(item.sample)]
    metric = [item for item in inputs if not item.column_roles.degrees]
    if origin:
        return Georeference.around(*origin)
    if crs and (metric or (placed and crs.is_true_at(*middle(placed[0].sample)[::-1]))):
        return crs.geo
    if placed and metric:
        raise InputError(
            f"{placed[0].place} is in degrees and {metric[0].place} in metres. "
            f"Say where the metres lie with {argument('origin')} or {argument('crs')}."
        )
    return local_frame([item.sample for item in placed]) if placed else None


def _roles(inputs: Sequence[Input]) -> set[str]:
    roles = {"vx", "vy"}.union(*(item.column_roles.roles for item in inputs))
    roles |= {"speed"} if any(item.column_roles.speed_only for item in inputs) else set()
    return roles | ({"ax", "ay"} if "acceleration" in roles else set())


def _span(item: Input) -> Floats:
    """Return the first and the last time in seconds, or bounds on them."""
    span = item.column_roles.seconds(np.array(item.recording.span))
    if item.column_roles.adds_start:
        starts = (block.column("start") for block in item.recording.stored)
        ends = np.array([(start.min(), start.max()) for start in starts])
        span = span + np.array([ends.min(), ends.max()])
    return span


@dataclass(frozen=True)
class _Converter:
    """Turns one input's stored rows into fixes in the common frame."""

    column_roles: ColumnRoles
    rank: Floats
    """From the stored ``vehicle`` to its place among all names."""
    new_codes: dict[str, Ints]
    eras: Eras | None
    frame: Georeference | None
    local_frame: bool
    roles: set[str]

    def finish(self, rows: Rows, row_counts: RowCounts) -> Rows:
        """From rows that are in SI units or degrees already."""
        rows = self.eras.mended(rows, row_counts) if self.eras else rows
        if self.frame and self.column_roles.degrees:
            rows = to_frame(rows, self.frame, row_counts, local=self.local_frame)
        codes = {role: recoded(rows[role], new) for role, new in self.new_codes.items() if role in rows}
        return as_fixes(rows | codes, self.roles)

    def fixes(self, stored: Stored, row_counts: RowCounts) -> Rows:
        rows = stored.get()
        rows["vehicle"] = self.rank[rows["vehicle"].astype(np.intp)]
        return self.finish(self.column_roles.convert(rows, row_counts), row_counts)


def values_of(inputs: Sequence[Input], role: str) -> pl.Series:
    """For a role of coded text, what each code among the merged fixes stands for."""
    return pl.concat(item.recording.coded[role] for item in inputs).unique().sort()


def merge(inputs: Sequence[Input], options: Options, crs: Crs | None) -> Fixes:
    """The fixes of all inputs, in metres and microseconds."""
    origin = options.origin
    own_names, frame, roles = _names(inputs), _frame(inputs, origin, crs), _roles(inputs)
    names = own_names[0] if len(inputs) == 1 else pl.concat(own_names).unique().sort()
    ranks = [names.search_sorted(own).to_numpy().astype(np.float64) for own in own_names]
    coded = {role: values_of(inputs, role) for role in roles & {"pseudonym", "trip", *KEPT_ROLES}}

    ends, eras = np.concatenate([_span(item) for item in inputs]), None
    if not np.ptp(ends) <= _YEAR_S and not options.trust_input:
        stored = (
            (item, rows)
            for item in inputs
            for rows in item.recording.blocks(np.zeros(len(item.recording.names)))
        )
        eras = Eras.of(item.column_roles.convert(rows, RowCounts())["time"] for item, rows in stored)
        eras = eras if eras.shifts.any() else None

    converters = [
        _Converter(
            item.column_roles,
            rank[item.recording.rank.astype(np.intp)],
            {role: own.search_sorted(item.recording.coded[role]).to_numpy() for role, own in coded.items()},
            eras,
            frame,
            not (crs and frame == crs.geo),
            roles,
        )
        for item, rank in zip(inputs, ranks, strict=True)
    ]
    units = [
        (own, block) for own, item in zip(converters, inputs, strict=True) for block in item.recording.stored
    ]
    sections = [
        [functools.partial(own.fixes, block) for own, block in section]
        for section in in_sections(units, lambda unit: unit[1].rows)
    ]

    def blocks(row_counts: RowCounts) -> Iterator[Rows]:
        return (own.fixes(block, row_counts) for own, block in units)

    rows, row_counts = sum(len(item.recording) for item in inputs), RowCounts()
    if len(inputs) == 1 and not (eras or inputs[0].column_roles.adds_start):
        sample = converters[0].finish(inputs[0].sample, row_counts)
    else:
        span = ends.min() * MICROSECONDS, ends.max() * MICROSECONDS
        sample = sample_tracks([lambda: blocks(row_counts)], rows, len(names), span, Site())
    if origin and row_counts.left_out[FAR_AWAY] > count(sample):
        raise InputError(
            f"the positions lie more than 1,000 km from {argument('origin')}. Give a nearer one, or none."
        )
    if not count(sample):
        for _ in blocks(row_counts := RowCounts()):
            pass
        raise nothing_left(row_counts.left_out)
    resent = any(item.recording.dialect.resends for item in inputs)
    # VeReMi's attackers send a fixed position on purpose.
    return Fixes(sections, rows, sample, names, frame).without_stale_rows(
        resent=resent, mend=not (resent or options.trust_input)
    )
