"""A sample of tracks that does not depend on the order or the batches in which rows arrive."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from mixlane.traffic.rows import Rows, count, join, sort, take
from mixlane.traffic.site import Site

SAMPLE_ROWS = 50_000
_FEWEST_VEHICLES = 64
_WINDOWS = 16


def _picked(
    blocks: Callable[[], Iterable[Rows]], stride: int, share: float, span: tuple[float, float]
) -> Rows:
    picked: list[Rows] = []
    for block in blocks():
        block = take(block, np.flatnonzero(block["vehicle"].astype(np.intp) % stride == 0))
        if share < 1 and span[1] > span[0]:
            window = (block["time"] - span[0]) / (span[1] - span[0]) * _WINDOWS
            block = take(block, np.abs(window - np.rint(window)) <= share / 2)
        picked = _bounded([*picked, block])
    return join(picked)


def _bounded(picked: list[Rows]) -> list[Rows]:
    return [_earliest(join(picked))] if sum(map(count, picked)) > 8 * SAMPLE_ROWS else picked


def sample_tracks(
    sections: Sequence[Callable[[], Iterable[Rows]]],
    rows: int,
    vehicles: int,
    span: tuple[float, float],
    site: Site,
) -> Rows:
    """Every few vehicles, in windows spread over ``span`` if need be, sorted by vehicle and time.

    Each of the ``sections`` gives some blocks of the rows, in a task of its own.
    """
    stride = max(1, min(math.ceil(rows / SAMPLE_ROWS), vehicles // _FEWEST_VEHICLES))
    share = SAMPLE_ROWS * stride / rows
    picked: list[Rows] = []
    for part in site.map(partial(_picked, stride=stride, share=share, span=span), sections):
        picked = _bounded([*picked, part])
    sample = _earliest(join(picked))
    if (
        share < 1 and span[1] > span[0] and count(sample) < SAMPLE_ROWS / 100
    ):  # the windows missed the traffic
        return sample_tracks(sections, rows, vehicles, (0.0, 0.0), site)
    return sort(
        sample, "vehicle", *sorted(sample.keys() - {"vehicle"}, key=lambda name: (name != "time", name))
    )


def _earliest(rows: Rows) -> Rows:
    """Cut the sample to its earliest rows, in case a stray time stretched the windows over everything."""
    if count(rows) <= 4 * SAMPLE_ROWS:
        return rows
    return take(sort(rows, "time", "vehicle", "x", "y"), slice(4 * SAMPLE_ROWS))
