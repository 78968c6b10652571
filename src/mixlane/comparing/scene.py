"""A busy stretch of the traffic, small enough to draw, with what each run sent in it."""

import numpy as np
from scipy.spatial import KDTree

from mixlane._numeric.compiled import Floats
from mixlane.metrics.extrapolation import Extrapolation
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.run import Run
from mixlane.traffic.crowds import refuse_crowded_trace
from mixlane.traffic.table import Scans, Trace

_MOST_ROWS, _MOST_SCANS, _MOST_AT_ONCE = 30_000, 600, 200
_CROWD_M = 40.0


class Scene:
    """The scans around the fullest one. In a city, only the vehicles around its densest place."""

    def __init__(self, trace: Trace) -> None:
        refuse_crowded_trace(trace)
        sizes = trace.scan_sizes
        fullest = np.flatnonzero(sizes == sizes.max())
        busiest = int(fullest[len(fullest) // 2])
        places = trace.scans(busiest, busiest + 1).state[:, :2]
        crowd = KDTree(places).query_ball_point(places, _CROWD_M, return_length=True)
        apart = np.hypot(*(places - places[np.argmax(crowd)]).T)
        self.centre: Floats = places[apart <= _CROWD_M].mean(axis=0)
        radius = np.sort(apart)[_MOST_AT_ONCE] + _CROWD_M if len(apart) > _MOST_AT_ONCE else np.inf
        length = min(max(_MOST_ROWS // int((apart <= radius).sum()), 1), _MOST_SCANS, len(sizes))
        first = min(max(busiest - length // 2, 0), len(sizes) - length)

        rows, parts = [], []
        for scan in range(first, first + length):
            one = trace.scans(scan, scan + 1)
            near = np.flatnonzero(np.hypot(*(one.state[:, :2] - self.centre).T) <= radius)
            rows.append(one.first_row + near)
            parts.append((one.row_time[near], one.vehicle[near], one.state[near]))
        self._rows = np.concatenate(rows)
        time, vehicle, state = map(np.concatenate, zip(*parts, strict=True))
        self.truth = Scans.from_rows(time, vehicle, state)
        self.names = trace.names

    def shift(self, run: Run) -> Floats | None:
        """Per row, the position that a receiver has, less the true one. NaN for a silent vehicle.

        None for a run whose messages were moved in time, and so have no place in a scene of true moments.
        """
        if run.info.moved_in_time:
            return None
        shift = np.full((len(self._rows), 2), np.nan)
        for batch in map(Extrapolation(run.info).filled, read_ground_truth(run)):
            if batch.truth.first_row > self._rows[-1]:
                break
            row = batch.truth.first_row + batch.sender
            own = np.minimum(np.searchsorted(self._rows, row), len(self._rows) - 1)
            shown = self._rows[own] == row
            shift[own[shown]] = batch.heard.state[shown, :2] - self.truth.state[own[shown], :2]
        return shift
