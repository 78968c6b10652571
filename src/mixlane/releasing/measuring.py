"""Measuring a shuffled run against the trips that it was made from."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints
from mixlane.attacks.learned.tracker import Learned
from mixlane.auditing.contest import Contest
from mixlane.metrics.usefulness import Layout, SurveyedInput
from mixlane.progress import Progress
from mixlane.releasing.clock import published_time
from mixlane.releasing.shuffling import Cut
from mixlane.releasing.singling_out import KNOWN_S, singling_out, visits
from mixlane.releasing.survey import Trips
from mixlane.results import SinglingOut, Usefulness
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.run import Run
from mixlane.traffic.table import state_frame

_BATCH_ROWS = 500_000


class Yardstick:
    """The input's side of each measurement is worked out once."""

    def __init__(self, trips: Trips, progress: Progress) -> None:
        self._trips, self._progress = trips, progress

    def _batches(self) -> Iterator[tuple[slice, Ints]]:
        """The rows of some whole trips, and each row's trip."""
        trips = self._trips
        cuts = np.union1d(
            trips.bounds[trips.trip_of(np.arange(0, len(trips.time), _BATCH_ROWS))], len(trips.time)
        )
        for first, stop in pairwise(cuts):
            yield slice(first, stop), trips.trip_of(np.arange(first, stop))

    @cached_property
    def _surveyed(self) -> SurveyedInput:
        trips = self._trips
        frames = (
            state_frame(trips.time[rows], trips.true[rows], None).with_columns(
                sender=trip, vehicle_index=trips.vehicle[trip], true_time="time"
            )
            for rows, trip in self._batches()
        )
        return SurveyedInput(frames, trips.timing.step_s, trips.rows)

    def usefulness(self, run: Run, cut: Cut) -> tuple[Usefulness, pl.DataFrame]:
        """Return the figures, and the run's table of cells."""

        def published() -> Iterator[pl.DataFrame]:
            for batch in read_ground_truth(run):
                self._progress("Measuring usefulness", batch.truth.first_row, 2 * run.info.messages)
                states = batch.messages.select("time", "x", "y", "vx", "vy", sender="pseudonym")
                yield states.hstack(batch.key.select("vehicle_index", "true_time"))

        layout = Layout(
            run.info.interval_s,
            cut.clock.edges,
            run.summary["borders"],
            0.0 if self._trips.timing.sparse else cut.settings.gap_m,
            cut.settings.trim_m,
            partial(published_time, self._trips, days=cut.clock.days),
            cut.clock.days_pooled(self._trips),
        )
        return self._surveyed.compare(published(), layout)

    def singled_out_before(self, rng: np.random.Generator) -> SinglingOut:
        """The attack on whole trips at their true times."""
        trips = self._trips
        seen = (
            visits(trip, trip, trips.true[rows], (trips.time[rows] // KNOWN_S).astype(np.int64))
            for rows, trip in self._batches()
        )
        return singling_out(seen, rng)


def singled_out_after(run: Run, contest: Contest, rng: np.random.Generator) -> SinglingOut:
    """The attack on the release. Its tracks are the stretches that the learned tracker joined rightly."""
    guess, joints = contest.successors[Learned.name], contest.joints
    assert joints and guess is not None
    track = contest.piece_run.final_tracks(np.where(guess == joints.successor, guess, -1))

    def seen() -> Iterator[pl.DataFrame]:
        for batch in read_ground_truth(run):
            first, heard = batch.truth.first_row, batch.heard
            own = track[contest.piece_run.labels.read(first, first + len(batch.key))]
            period = np.searchsorted(run.info.periods, heard.row_time, side="right")
            yield visits(batch.key["trip"].to_numpy(), own, heard.state, period)

    return singling_out(seen(), rng)
