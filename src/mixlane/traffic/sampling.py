"""A sample of tracks that does not depend on the order or the batches in which rows arrive."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from mixlane.traffic.rows import Rows, count, join, sort, take

SAMPLE_ROWS = 50_000
_FEWEST_VEHICLES = 64
_WINDOWS = 16


def sample_tracks(
    blocks: Callable[[], Iterable[Rows]], rows: int, vehicles: int, span: tuple[float, float]
) -> Rows:
    """Every few vehicles, in windows spread over ``span`` if need be, sorted by vehicle and time."""
    stride = max(1, min(math.ceil(rows / SAMPLE_ROWS), vehicles // _FEWEST_VEHICLES))
    share = SAMPLE_ROWS * stride / rows
    wanted = np.arange(vehicles) % stride == 0
    picked: list[Rows] = []
    for block in blocks():
        block = take(block, np.flatnonzero(wanted[block["vehicle"].astype(np.intp)]))
        if share < 1 and span[1] > span[0]:
            window = (block["time"] - span[0]) / (span[1] - span[0]) * _WINDOWS
            block = take(block, np.abs(window - np.rint(window)) <= share / 2)
        picked.append(block)
        if sum(map(count, picked)) > 8 * SAMPLE_ROWS:
            picked = [_earliest(join(picked))]
    sample = _earliest(join(picked))
    if (
        share < 1 and span[1] > span[0] and count(sample) < SAMPLE_ROWS / 100
    ):  # the windows missed the traffic
        return sample_tracks(blocks, rows, vehicles, (0.0, 0.0))
    return sort(
        sample, "vehicle", *sorted(sample.keys() - {"vehicle"}, key=lambda name: (name != "time", name))
    )


def _earliest(rows: Rows) -> Rows:
    """Cut the sample to its earliest rows, in case a stray time stretched the windows over everything."""
    if count(rows) <= 4 * SAMPLE_ROWS:
        return rows
    return take(sort(rows, "time", "vehicle", "x", "y"), slice(4 * SAMPLE_ROWS))
