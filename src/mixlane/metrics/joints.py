"""Scoring an attack joint by joint. A *joint* is where one piece of a trip ends and the next begins."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.attacks.learned.pieces import Pieces
from mixlane.attacks.rejoining import chains
from mixlane.metrics.trip_log import TripLog
from mixlane.results import JointScore

_DETOUR = 3
"""A track of moved pieces follows a trip only if it reaches the end within this many times the trip's pieces.
Without a limit, one track through all pieces would follow everybody."""


class Joints:
    """The true joints of a run's pieces. ``successor`` is each piece's true one, or −1."""

    def __init__(self, pieces: Pieces, successor: Ints, log: TripLog, interval_s: float) -> None:
        self._first, self._last = pieces.starts["message"], pieces.ends["message"]
        self.successor, self._joined = successor, np.flatnonzero(successor >= 0)
        self.trip, self.true_start = log.trip_and_time(self._first)
        last_trip, self.true_end = log.trip_and_time(self._last)
        self._vehicle = log.vehicle[self.trip]
        self._seconds = pieces.ends["time"] - pieces.starts["time"] + interval_s
        start_m, end_m = log.along_m(self._first), log.along_m(self._last)
        # A piece that strays from one trip to another follows neither.
        self._piece_m = np.where(self.trip == last_trip, np.maximum(end_m - start_m, 0.0), 0.0)
        self._gap_m = np.maximum(start_m[successor] - end_m, 0.0)[self._joined]

    def on_one_track(self, track_of: Callable[[Ints], Ints]) -> Bools:
        """Per joint, whether the messages on its two sides are on one track."""
        before, after = self._last[self._joined], self._first[self.successor[self._joined]]
        return np.equal(*track_of(np.concatenate((before, after))).reshape(2, -1))

    def kept_with_vehicle(self, guess: Ints) -> Bools:
        """Per joint, whether the guessed successor is of the same vehicle, on whatever day."""
        guessed = guess[self._joined]
        return (guessed >= 0) & (self._vehicle[guessed] == self._vehicle[self._joined])

    def score(self, right: Bools) -> JointScore:
        """A sighting is a moment drawn evenly from all pieces. It gives away its rightly joined stretch."""
        mended = np.full(len(self.successor), -1)
        mended[self._joined[right]] = self.successor[self._joined[right]]
        stretch = chains(mended)
        metres = self._piece_m + np.bincount(self._joined[right], self._gap_m[right], len(mended))
        median, p95 = _weighted_quantiles(np.bincount(stretch, metres)[stretch], self._seconds, (0.5, 0.95))
        return {
            "joints": len(right),
            "joints_right": float(right.mean()) if len(right) else None,
            "sighting_median_m": round(median, 1),
            "sighting_p95_m": round(p95, 1),
        }

    def trip_ends(self) -> tuple[Ints, Ints]:
        """Per trip, its first and its last piece."""
        order = np.lexsort((self.true_start, self.trip))
        opens = np.flatnonzero(np.diff(self.trip[order], prepend=-1))
        return order[opens], order[np.append(opens[1:], len(order)) - 1]

    def followed(self, guess: Ints) -> Bools:
        """Per trip of moved pieces, whether the guesses lead from its first piece to its last.

        The last piece of the same vehicle's trip on another day counts too, since it shows the same commute.
        """
        (piece, last), steps = self.trip_ends(), _DETOUR * np.bincount(self.trip)
        ends_trip_of = np.full(len(guess), -1)
        ends_trip_of[last] = self._vehicle[last]
        vehicle, trip, followed = self._vehicle[piece], np.arange(len(piece)), np.zeros(len(piece), np.bool_)
        for step in range(int(steps.max())):
            followed[trip] = ends_trip_of[piece] == vehicle[trip]
            goes_on = ~followed[trip] & (guess[piece] >= 0) & (step + 1 < steps[trip])
            trip, piece = trip[goes_on], guess[piece[goes_on]]
            if not len(trip):
                break
        return followed


def _weighted_quantiles(values: NDArray[Any], weights: Floats, shares: tuple[float, ...]) -> list[float]:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return [float(values[order[np.searchsorted(below, share * below[-1])]]) for share in shares]
