"""The position fixes of all inputs, and the choices on how to clean them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.traffic.geo import Georeference
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import MICROSECONDS, Rows, count, join, repeats
from mixlane.traffic.scan_clock import ROUNDING
from mixlane.traffic.senders import (
    held,
    without_held,
    without_resent,
)
from mixlane.traffic.tracks import (
    overshoot,
    without_repeats,
)

Filter = Callable[[Iterable[Rows], RowCounts], Iterator[Rows]]


@dataclass(frozen=True)
class Cleaning:
    max_gap: float
    """The longest step to interpolate across, in seconds."""
    bridge_usual_steps: bool
    """Whether a longer step is bridged too, if its sender always takes about as long."""
    mend_stuck_speeds: bool
    smooth_accelerations: bool
    """Whether to derive accelerations over more fixes, for senders whose positions are coarse."""

    @property
    def longest_step(self) -> float:
        """The gap in microseconds, with room for rounding."""
        return float(np.rint(min(self.max_gap, 1e10) * MICROSECONDS)) + ROUNDING


@dataclass(frozen=True)
class Fixes:
    """Positions in metres at times in microseconds, with whatever else of the state is known."""

    sections: Sequence[Sequence[Callable[[RowCounts], Rows]]]
    """Per task, functions that each give a block of the fixes. ``vehicle`` indexes ``names``."""
    rows: int
    sample: Rows
    """Stretches of track, sorted by vehicle and time."""
    names: pl.Series
    geo: Georeference | None
    filters: tuple[Filter, ...] = ()
    """Steps that take the rows which are no new fixes out of each track. The sample has been through them."""

    def blocks(self, row_counts: RowCounts) -> Iterator[Rows]:
        return (block(row_counts) for section in self.sections for block in section)

    def without_stale_rows(self, *, resent: bool, mend: bool) -> "Fixes":
        """Add the filter for ``resent`` states, and to ``mend`` held positions if the sample shows enough."""
        vehicle = self.sample["vehicle"]
        moving = vehicle[repeats(self.sample, "vehicle") & ~repeats(self.sample, "x", "y")]
        holds = mend and np.isin(vehicle[held(self.sample)], moving).sum() >= max(3, 0.002 * len(vehicle))
        filters = (*([without_resent] if resent else []), *([without_held] if holds else []))
        blocks = list(without_repeats([self.sample], RowCounts())) if filters else []
        for step in filters:
            blocks = list(step(blocks, RowCounts()))
        return replace(self, filters=filters, sample=join(blocks) if sum(map(count, blocks)) else self.sample)

    def times(self) -> Iterator[Floats]:
        return (rows["time"] for rows in self.blocks(RowCounts()))

    @property
    def mostly_smooth(self) -> bool:
        """Whether leaps are rare enough that a single one shows a corrupt fix."""
        beyond = overshoot(self.sample)
        return bool((beyond > 0).sum() <= max(2, 0.25 * (beyond <= 0).sum()))
