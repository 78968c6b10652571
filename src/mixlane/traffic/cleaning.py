"""Cleaning and resampling fixes in any order, in tasks that each take some vehicles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mixlane._numeric.compiled import Bools, Floats
from mixlane.errors import InputError, argument
from mixlane.progress import Progress, silent
from mixlane.traffic.fixes import Cleaning, Filter, Fixes
from mixlane.traffic.real_fixes import CARRIED_COLUMNS
from mixlane.traffic.resampling import resampled, too_many_messages
from mixlane.traffic.row_counts import CONFLICT, RowCounts, nothing_left
from mixlane.traffic.rows import Rows, repeats
from mixlane.traffic.scan_clock import ScanClock, usual_step
from mixlane.traffic.senders import (
    with_usual_steps,
    without_stuck_speeds,
)
from mixlane.traffic.site import SECTION_ROWS, Shelf, Site
from mixlane.traffic.sorting import Sorted, sorted_rows
from mixlane.traffic.tracks import (
    USUAL_STEP,
    completed,
    without_repeats,
    without_spikes,
)

MAX_GROWTH = 100
"""Messages that resampling may make per row read, beyond the free ones."""
FREE_MESSAGES = 2_000_000


@dataclass(frozen=True)
class TrackCleaner:
    """The steps from sorted fixes to states on scans. Each looks at one vehicle at a time."""

    clock: ScanClock
    cleaning: Cleaning
    filters: tuple[Filter, ...]
    mostly_smooth: bool
    step: float
    """The usual time between fixes."""
    most_messages: int

    @classmethod
    def of(cls, fixes: Fixes, clock: ScanClock, cleaning: Cleaning) -> "TrackCleaner":
        step, most = usual_step(fixes.sample) or clock.period, FREE_MESSAGES + MAX_GROWTH * fixes.rows
        return cls(clock, cleaning, fixes.filters, fixes.mostly_smooth, step, most)

    def cleaned(self, fixes: Sorted, row_counts: RowCounts) -> Iterator[Rows]:
        """Take out repeats, spikes and stuck speeds."""
        tracks = without_repeats(fixes.blocks(), row_counts)
        for step in self.filters:
            tracks = step(tracks, row_counts)
        if self.mostly_smooth:
            tracks = without_spikes(tracks, row_counts)
        if self.cleaning.mend_stuck_speeds:
            tracks = without_stuck_speeds(tracks, self.step, row_counts)
        return tracks

    def on_scans(self, shelf: Shelf, fixes: Sorted) -> tuple[Sorted, Floats, RowCounts]:
        """Clean, complete and resample some vehicles. Returns their states by time, and which have any."""
        tracks, cleaning, seen = self.cleaned(fixes, row_counts := RowCounts()), self.cleaning, [np.empty(0)]
        max_gap = cleaning.longest_step
        if cleaning.bridge_usual_steps:
            tracks = with_usual_steps(tracks, self.clock, max_gap, row_counts)
        tracks = completed(tracks, max_gap, self.step, row_counts, smooth=cleaning.smooth_accelerations)

        def states() -> Iterator[Rows]:
            for rows in resampled(tracks, self.clock, max_gap, self.most_messages, row_counts):
                seen.append(rows["vehicle"][~repeats(rows, "vehicle")])
                yield {name: own for name, own in rows.items() if name not in (USUAL_STEP, *CARRIED_COLUMNS)}

        return sorted_rows(states(), "time", "vehicle", shelf.spool()), np.concatenate(seen), row_counts


def _section_by_vehicle(
    clock: ScanClock, shelf: Shelf, section: Sequence[Callable[[RowCounts], Rows]]
) -> tuple[Sorted, RowCounts]:
    row_counts = RowCounts()
    blocks = (rows | {"time": clock.snap(rows["time"])} for rows in (block(row_counts) for block in section))
    return sorted_rows(blocks, "vehicle", "time", shelf.spool()), row_counts


def by_vehicle(
    fixes: Fixes,
    clock: ScanClock,
    row_counts: RowCounts,
    site: Site,
    shelf: Shelf,
    progress: Progress = silent,
) -> Sorted:
    """The fixes, sorted by vehicle and time onto the ``shelf``."""
    parts, sort_section = [], partial(_section_by_vehicle, clock, shelf)
    for part, counted in site.map(sort_section, fixes.sections, "Sorting by vehicle", progress):
        parts.append(part)
        row_counts.add(counted)
    return Sorted.joined(parts)


def with_resampling(
    fixes: Fixes, cleaner: TrackCleaner, site: Site, shelf: Shelf, progress: Progress
) -> tuple[Sorted, Bools, RowCounts]:
    """Sort by vehicle, clean, complete and resample each track, and sort by time onto the ``shelf``."""
    row_counts, seen, parts, messages = RowCounts(), np.zeros(len(fixes.names), bool), [], 0
    tracks = by_vehicle(fixes, cleaner.clock, row_counts, site, own_shelf := site.shelf(), progress)
    for part, vehicles, counted in site.map(
        partial(cleaner.on_scans, shelf), tracks.sections(SECTION_ROWS), "Resampling", progress
    ):
        parts.append(part)
        seen[vehicles.astype(np.intp)] = True
        row_counts.add(counted)
        if (messages := messages + part.most_rows) > cleaner.most_messages:
            raise too_many_messages(cleaner.clock)
    own_shelf.discard()
    if 2 * row_counts.left_out[CONFLICT] > fixes.rows:
        raise InputError(
            "most rows share their vehicle and time with a different row, so the ids are reused or the "
            "times are too coarse. Name other columns with "
            f"{argument('columns', {'vehicle': 'NAME', 'time': 'NAME'})}, or read each file as one vehicle "
            f"with {argument('columns', {'vehicle': None})}. Split a file that holds several recordings."
        )
    if not messages:
        raise nothing_left(row_counts.left_out)
    return Sorted.joined(parts), seen, row_counts
