"""Refusing more vehicles in one place than any road can hold.

Mixing, tracking and collision warnings compare each vehicle with all those near it. Their time grows with the
square of the density or faster, so an impossible crowd would stall them.
"""

from pathlib import Path

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints, kernel
from mixlane.errors import InputError
from mixlane.traffic.neighbours import cell_hash
from mixlane.traffic.site import SECTION_ROWS
from mixlane.traffic.table import ScanStore, Trace

MOST_VEHICLES = {20.0: 500, 1.0: 100}
"""By the radius in metres around any one vehicle. The first limit is one vehicle on 2.5 m², where cars in a
jam take about 20 m² each. The second is for vehicles at the very same spot, which are slowest to match."""
_BUCKETS = 1 << 12
"""Cells share these by their hash. That can only add a suspect, which the exact count then clears."""
_CHUNK_ROWS, _QUERY_ROWS = 1 << 16, 256


def refuse_crowded_trace(trace: Trace) -> None:
    if trace.scan_sizes.max() > min(MOST_VEHICLES.values()):
        list(trace.site.map(_refuse_in_section, trace.store.sections(SECTION_ROWS)))


def _refuse_in_section(section: ScanStore) -> None:
    for scans in section.chunks(_CHUNK_ROWS):
        refuse_crowds(None, scans.time, scans.starts, scans.state)


def refuse_crowds(file: Path | None, time: Floats, starts: Ints, positions: Floats) -> None:
    """Raise InputError if any scan exceeds MOST_VEHICLES.

    Scan ``s`` is at ``time[s]``, and has the rows ``starts[s]:starts[s + 1]``. The first two columns of
    ``positions`` are in metres.
    """
    for radius, most in MOST_VEHICLES.items():
        if np.diff(starts).max(initial=0) <= most:
            continue
        for scan in np.flatnonzero(_are_suspect(starts, positions, radius, most)):
            if crowd := _crowd(positions[starts[scan] : starts[scan + 1], :2], radius, most):
                raise InputError(
                    f"{file or 'The traffic'} has {crowd} at time {time[scan]:.12g} s. No road holds so "
                    f"many, and mixlane takes at most {most}. Remove the rows of receivers that had no fix, "
                    "or check the unit of the positions."
                )


def _crowd(places: Floats, radius: float, most: int) -> str | None:
    """The first crowd, in words. Stopping there keeps the time linear."""
    from scipy.spatial import KDTree  # slow to load, and real traffic seldom gets here

    tree = KDTree(places)
    for first in range(0, len(places), _QUERY_ROWS):
        near = tree.query_ball_point(places[first : first + _QUERY_ROWS], radius, return_length=True)
        if near.max() > most:
            x, y = places[first + near.argmax()]
            return f"{near.max():,} vehicles within {radius:g} m of x={x:.0f}, y={y:.0f}"
    return None


@kernel
def _are_suspect(starts: Ints, positions: Floats, radius: float, most: int) -> Bools:
    """Per scan, whether a cell of a grid holds a quarter of a crowd, as one of four cells must."""
    suspect, counts = np.zeros(len(starts) - 1, np.bool_), np.empty(_BUCKETS, np.int32)
    for scan in range(len(suspect)):
        if starts[scan + 1] - starts[scan] > most:
            for bucket in range(_BUCKETS):
                counts[bucket] = 0
            for row in range(starts[scan], starts[scan + 1]):
                bucket = cell_hash(positions[row, 0], positions[row, 1], radius) & (_BUCKETS - 1)
                counts[bucket] += 1
                suspect[scan] |= counts[bucket] > most // 4
    return suspect
