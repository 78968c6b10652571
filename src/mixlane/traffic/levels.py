"""Vehicles on different levels, such as a bridge and the road beneath it, are no neighbours."""

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.traffic.neighbours import Edges
from mixlane.traffic.table import Trace

HEADROOM = 3.0
"""Metres. No road passes closer above another, and no two points on vehicles of one road differ by more."""
STEEP_GRADE, _IMPOSSIBLE_GRADE = 0.1, 0.2
"""Only a rise that no road has proves that there are levels. Where there are, a steep one parts vehicles."""
_NEAR = 50.0
"""Metres. Vehicles further apart are hardly ever mixed, on whatever level."""
_CHUNK_ROWS = 1 << 16


def on_different_levels(state: Floats, level: Floats, a: Ints, b: Ints, grade: float = STEEP_GRADE) -> Bools:
    """For pairs of rows, whether their heights differ by more than a slope between them could explain."""
    distance = np.hypot(state[a, 0] - state[b, 0], state[a, 1] - state[b, 1])
    return np.abs(level[a] - level[b]) > np.maximum(HEADROOM, grade * distance)


def on_one_level(edges: Edges, state: Floats, level: Floats | None) -> Edges:
    """The pairs of neighbours that remain once levels are heeded, in the same order."""
    if level is None:
        return edges
    kept = ~on_different_levels(state, level, edges.a, edges.b)
    return Edges(edges.a[kept], edges.b[kept], edges.squared[kept])


def without_groups_across_levels(partition: Ints, state: Floats, level: Floats | None) -> Ints:
    """Dissolve each group in which a chain of neighbours, as on a ramp, joins two levels.

    ``partition`` gives each row the first row of its group.
    """
    if level is None:
        return partition
    order, spans_levels = np.argsort(partition, kind="stable"), np.zeros(len(partition), bool)
    for apart in range(1, int(np.bincount(partition).max())):
        a, b = order[:-apart], order[apart:]
        spans_levels[
            partition[a][(partition[a] == partition[b]) & on_different_levels(state, level, a, b)]
        ] = True
    return np.where(spans_levels[partition], np.arange(len(partition), dtype=partition.dtype), partition)


def keep_levels_if_stacked(trace: Trace) -> None:
    """Forget the heights unless some vehicle passes above another, so that a mere hill changes nothing."""
    if "level" not in trace.extra_columns:
        return
    for scans in trace.chunks(_CHUNK_ROWS):
        level = scans.extras["level"]
        if not np.fmax.reduce(level) - np.fmin.reduce(level) > HEADROOM:
            continue
        from scipy.spatial import KDTree

        scan = np.repeat(np.arange(len(scans.time)), np.diff(scans.starts))
        places = np.column_stack((scans.state[:, :2], scan * 2 * _NEAR))
        _, nearest = KDTree(places).query(places, k=12, distance_upper_bound=_NEAR)
        row, rank = np.nonzero(nearest < len(places))
        if on_different_levels(scans.state, level, row, nearest[row, rank], _IMPOSSIBLE_GRADE).any():
            return
    trace.drop_extra("level")
