"""A last check of sense: one id is in one place at a time, and vehicles do not pass through each other.

Where that fails, an unused column or a folder's name often holds the missing operator, day or run.
"""

import re

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.io.infer.column_roles import MARK
from mixlane.traffic.rows import Rows, count, repeats, sort, take
from mixlane.traffic.scan_clock import usual_step
from mixlane.traffic.tracks import Vectors

_LEAP_M = 10.0
"""Two fixes that lie closer together may be one vehicle's, seen by two sensors."""
_CAR_WIDTH_M, _NEAR_M = 1.5, 30.0
_MOST_ROWS = 20_000
_RECORDING = re.compile("run|day|scen|session|seed|repet|record|experiment|batch|folder")


def _metres(rows: Rows, scale: float, degrees: bool) -> Vectors:
    """Return the positions in rough metres. ``scale`` leads to metres or to degrees."""
    x, y = rows["x"] * scale, rows["y"] * scale
    return 111_000 * (x * np.cos(np.radians(np.median(y))) + 1j * y) if degrees else x + 1j * y


def _leaps(rows: Rows, scale: float, degrees: bool) -> tuple[Bools, Bools]:
    """Per step, whether it stays with one id, and whether it is also a leap that no vehicle could make."""
    same, time = repeats(rows, "vehicle")[1:], np.diff(rows["time"])
    pause = 5 * np.median(time[same & (time > 0)]) if (same & (time > 0)).any() else 0
    change = np.diff(_metres(rows, scale, degrees)) * (same & (time <= pause))
    far, speed = np.abs(change) > _LEAP_M, np.abs(change) / np.where(time > 0, time, np.nan)
    turns_back = far[1:] & far[:-1] & (np.cos(np.angle(change[1:] * np.conj(change[:-1]))) < -0.9)
    brisk = np.quantile(speed[speed > 0], 0.75) if (speed > 0).any() else np.inf
    return same, far & ((time == 0) | (speed > 10 * brisk) | np.append(turns_back, False)[: len(far)])


def shared_ids(sample: Rows, scale: float, *, degrees: bool) -> Floats:
    """Return the ids that leap back and forth, in a sample whose times may be in any unit."""
    same, leaps = _leaps(sample, scale, degrees)
    ids, place = np.unique(sample["vehicle"][1:][same], return_inverse=True)
    leaping = np.bincount(place, leaps[same], len(ids))
    return ids[(leaping >= 4) & (leaping >= 0.15 * np.bincount(place, minlength=len(ids)))]


def _marks(sample: Rows) -> dict[str, Floats]:
    return {name.removeprefix(MARK): sample[name] for name in sample if name.startswith(MARK)}


def mark_that_parts_ids(sample: Rows, scale: float, *, degrees: bool) -> str | None:
    """Return the marked column that parts the shared ids into the fewest unbroken tracks, if any does."""
    rows = take(sample, np.isin(sample["vehicle"], shared_ids(sample, scale, degrees=degrees)))
    if not count(rows):
        return None
    same, leaps = _leaps(rows, scale, degrees)
    tracks = {}
    for name, mark in _marks(rows).items():
        pairs, vehicle = np.unique(rows["vehicle"] + 1j * mark, return_inverse=True)
        kept, left = _leaps(
            sort(rows | {"vehicle": vehicle.astype(np.float64)}, "vehicle", "time"), scale, degrees
        )
        if left.sum() <= leaps.sum() / 10 and kept.sum() >= 0.6 * same.sum():
            tracks[name] = len(pairs)
    return min(tracks, key=tracks.__getitem__, default=None)


def passing_pairs(sample: Rows, *, degrees: bool) -> Ints:
    """Return a pair of rows for each two vehicles that drive through each other in a converted sample."""
    from scipy.spatial import KDTree  # slow to load, and plain tables never get here

    step, time, place = usual_step(sample) or 0.0, sample["time"], _metres(sample, 1, degrees)
    rows = np.flatnonzero(repeats(sample, "vehicle")[1:] & (np.diff(time) > 0) & (np.diff(time) <= 2 * step))
    rows = rows[np.argsort(time[rows], kind="stable")[:_MOST_ROWS]]
    velocity, scan = (
        (place[rows + 1] - place[rows]) / (time[rows + 1] - time[rows]),
        np.ceil(time[rows] / step - 1e-3),
    )
    at = place[rows] + velocity * (scan * step - time[rows])
    if not (len(rows) and np.isfinite(at).all()):
        return np.empty((0, 2), np.int64)
    points = np.column_stack((at.real, at.imag, scan * 2 * _NEAR_M))
    near = KDTree(points).query(points, k=6, distance_upper_bound=_NEAR_M)[1]
    a, rank = np.nonzero(near < len(rows))
    b = near[a, rank]
    apart, closing = at[b] - at[a], velocity[b] - velocity[a]
    nearest = np.clip(
        -(apart * np.conj(closing)).real / np.maximum(np.abs(closing) ** 2, 1e-9), -step / 2, step / 2
    )
    meet = (np.abs(apart + closing * nearest) < _CAR_WIDTH_M) & (np.abs(velocity[a]) > 2)
    pairs = np.column_stack((rows[a], rows[b]))[meet]
    ids = np.sort(sample["vehicle"][pairs], axis=1)
    first = np.unique(ids[:, 0] + 1j * ids[:, 1], return_index=True)[1]
    return pairs[first[ids[first, 0] != ids[first, 1]]]


def mark_that_parts_recordings(sample: Rows, *, degrees: bool) -> str | None:
    """Return the marked column in which vehicles that pass through each other differ, more than by chance."""
    pairs, chances = passing_pairs(sample, degrees=degrees), {}
    for name, mark in _marks(sample).items():
        changes = (~repeats(sample, MARK + name) & repeats(sample, "vehicle")).sum()
        sizes = np.unique(mark[~repeats(sample, "vehicle")], return_counts=True)[1]
        alike = (sizes * (sizes - 1)).sum() / max(sizes.sum() * (sizes.sum() - 1), 1)
        differ = len(pairs) and (mark[pairs[:, 0]] != mark[pairs[:, 1]]).mean() >= 0.98
        if (
            differ
            and changes <= sizes.sum()
            and (alike * len(pairs) >= 0.3 or _RECORDING.search(name.lower()))
        ):
            chances[name] = alike
    return max(chances, key=chances.__getitem__, default=None)
