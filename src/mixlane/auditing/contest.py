"""Running all trackers on messages that are sent in real time."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import cast

import numpy as np
import polars as pl

from mixlane._numeric.memory import return_freed_memory
from mixlane.attacks.base import Tracker
from mixlane.attacks.custom import attempts_of
from mixlane.attacks.floors import DrawingLots, NearestEnds
from mixlane.attacks.learned.first_pass import PieceRun
from mixlane.attacks.learned.pieces import MOST_FURTHER
from mixlane.attacks.streaming import Attempt, Knowledge, StreamingTracker, Training
from mixlane.auditing.listeners import Coverage
from mixlane.auditing.outcomes import Outcome, Outcomes, scored, strongest
from mixlane.metrics.following import Exposure
from mixlane.metrics.heard_log import HeardLog, Reception
from mixlane.metrics.joints import Joints
from mixlane.metrics.marks import ColumnTest
from mixlane.metrics.trip_log import GrowingLog
from mixlane.pools import OrderedPool
from mixlane.results import ListenerCountRow, TrackingResult
from mixlane.runs.ground_truth import meant_columns
from mixlane.schemes.custom import scheme_of
from mixlane.schemes.run_info import RunInfo
from mixlane.traffic.observations import NO_PSEUDONYM, GroundTruth, Observations, codes

_TRIAL_BATCHES = 8
_LONG_RUN_ROWS = 1 << 20
"""On a longer run, each tracker goes on with only the settings that did best on the beginning."""
Entries = dict[str, list[Attempt]]
"""By the name of the tracker."""
NEAREST_ENDS, DRAWING_LOTS = "the floor of nearest ends", "the floor of drawing lots"
"""The names of the floors among the entries. They count for the claim, and are reported as controls."""


def knowledge_of(info: RunInfo) -> Knowledge:
    """What the trackers are told. Where only the senders are drawn, they meet no error, and are told so."""
    scheme = scheme_of(info).disclosure(info)
    return Knowledge(
        interval_s=info.interval_s,
        rms=0.0 if scheme.only_swaps else info.rms_expected,
        tau=info.tau_s,
        scheme=scheme,
        has_pseudonyms="pseudonym" in meant_columns(info),
        messages=info.messages,
    )


def floors(knowledge: Knowledge) -> Entries:
    lots: Entries = {DRAWING_LOTS: [DrawingLots(knowledge)]} if knowledge.scheme.periods else {}
    return {NEAREST_ENDS: [NearestEnds(knowledge)], **lots}


def left_out_trackers(trackers: dict[str, Tracker], trips: int) -> dict[str, str]:
    """By name, why a tracker cannot be used on so many trips."""
    return {
        name: reason
        for name, tracker in trackers.items()
        if isinstance(tracker, StreamingTracker) and (reason := tracker.left_out_because(trips))
    }


class Contest:
    """Several attempts on one stream of batches. ``trackers`` are those whose names the ``entries`` bear."""

    def __init__(
        self,
        knowledge: Knowledge,
        trackers: dict[str, Tracker],
        entries: Entries,
        pool: OrderedPool,
        log: GrowingLog,
    ) -> None:
        self._knowledge, self._trackers, self._entries = knowledge, trackers, entries
        self._pool, self._log = pool, log
        passes = dict.fromkeys(attempt.first_pass for attempts in entries.values() for attempt in attempts)
        self._runs = {start: start() for start in passes}
        self._naming_columns: list[str] | None = None
        self._exposure: Exposure | None = None
        self.notes: list[str] = []
        # The rest is known after `result`.
        self.joints: Joints | None = None
        """None if there is no piece."""
        self.floors: dict[str, float] = {}
        """The share of trips that each floor followed."""

    @property
    def training(self) -> Training:
        return Training(self._log.trip_and_time, self._log.vehicle)

    @property
    def piece_run(self) -> PieceRun:
        return next(run for run in self._runs.values() if isinstance(run, PieceRun))

    def _heard(self, batch: GroundTruth) -> GroundTruth:
        """What the trackers get of a batch."""
        return batch

    def add(self, batch: GroundTruth) -> None:
        given = self._heard(batch)
        heard = given.heard if self._knowledge.scheme.known else self._with_best_pseudonym(given)
        if heard.further.shape[1] > MOST_FURTHER and not self.notes:
            self.notes.append(
                f"The trackers weigh only the first {MOST_FURTHER} further columns, so their figures may be "
                "too low. Put the columns that say most about a vehicle first."
            )
        jobs = [self._pool.submit(run.add, given.messages, heard) for run in self._runs.values()]
        self._log.add(batch)
        for job in jobs:
            job.result()

    def _with_best_pseudonym(self, batch: GroundTruth) -> Observations:
        """An attacker who knows the scheme knows if another column names the sender, and uses that.

        A pseudonym that two messages of one scan share names neither.
        """
        if self._naming_columns is None and len(batch.messages):
            test = ColumnTest()
            test.add(batch)
            self._naming_columns = test.lasting_columns()
        names = batch.heard.pseudonym
        if self._naming_columns and "pseudonym" not in batch.messages:
            names = codes(batch.messages.select(self._naming_columns).to_struct())
        shared = pl.DataFrame({"time": batch.heard.row_time, "name": names}).is_duplicated().to_numpy()
        return batch.heard._replace(pseudonym=np.where(shared, NO_PSEUDONYM, names))

    def _outcome(self, attempt: Attempt) -> Outcome:
        run = self._runs[attempt.first_pass]
        return scored(self._log, run.labels, attempt.join(run, self.training), self.joints, self._exposure)

    def _outcomes(self) -> Outcomes:
        for run in self._runs.values():
            run.finish()
        return_freed_memory()
        if NEAREST_ENDS in self._entries and self.piece_run.tracks:
            true = self.piece_run.known_joints(self.training).successor
            self.joints = Joints(self.piece_run.pieces(), true, self._log, self._knowledge.interval_s)
        left_out = left_out_trackers(self._trackers, len(self._log.vehicle))
        self.notes += dict.fromkeys(left_out.values())
        entries = {name: attempts for name, attempts in self._entries.items() if name not in left_out}
        outcomes = self._pool.map(self._outcome, (one for many in entries.values() for one in many))
        return {name: list(islice(outcomes, len(attempts))) for name, attempts in entries.items()}

    def best_entries(self) -> Entries:
        def merit(pair: tuple[Attempt, Outcome]) -> float:
            return pair[1].followed_while_heard + pair[1].score["traceability_by_place"]

        return {
            name: [sorted(zip(self._entries[name], outcomes, strict=True), key=merit)[-1][0]]
            for name, outcomes in self._outcomes().items()
        }

    def result(self) -> TrackingResult:
        """The strongest result. :func:`mixlane.auditing.controls.controlled_result` adds its controls."""
        return self._result(self._outcomes())

    def _result(self, outcomes: Outcomes) -> TrackingResult:
        result, self.floors = strongest(
            outcomes, floors(self._knowledge), self._log.vehicle, self._log.duration
        )
        return result


class WeakerContest(Contest):
    """The attempts of an eavesdropper who does not hear everything."""

    def __init__(
        self,
        knowledge: Knowledge,
        trackers: dict[str, Tracker],
        entries: Entries,
        pool: OrderedPool,
        log: GrowingLog,
        coverage: Coverage,
    ) -> None:
        self._coverage, self._heard_log = coverage, HeardLog(log, self._reception)
        super().__init__(knowledge, trackers, entries, pool, self._heard_log)
        self.with_fewer_listeners: list[WeakerContest] = []

    def _reception(self, batch: GroundTruth) -> Reception:
        return self._coverage.reception(batch.truth.state[batch.sender, :2], batch.truth.first_row)

    def _heard(self, batch: GroundTruth) -> GroundTruth:
        return batch.only(self._reception(batch).heard)

    def add(self, batch: GroundTruth) -> None:
        super().add(batch)
        for contest in self.with_fewer_listeners:
            contest.add(batch)

    def _outcomes(self) -> Outcomes:
        self._exposure = self._heard_log.exposure()
        return super()._outcomes()

    def _point_of_curve(self, result: TrackingResult) -> ListenerCountRow:
        return {"listeners": self._coverage.count, "followed_end_to_end": result["followed_end_to_end"]}

    def result(self) -> TrackingResult:
        curve = []
        while self.with_fewer_listeners:  # each is let go once it is scored
            contest = self.with_fewer_listeners.pop(0)
            curve.append(contest._point_of_curve(contest.result()))
        outcomes, heard_share = self._outcomes(), self._heard_log.heard_share
        result = cast(TrackingResult, {**self._result(outcomes), **self._coverage.result(heard_share)})
        result["followed_while_heard"] = max(
            one.followed_while_heard for many in outcomes.values() for one in many
        )
        if self._coverage.places is not None:
            result["by_listeners"] = [*curve, self._point_of_curve(result)]
        self.notes += self._coverage.notes(heard_share)
        return result


def prepared_contest(
    info: RunInfo,
    trackers: dict[str, Tracker],
    batches: Iterable[GroundTruth],
    pool: OrderedPool,
    new_log: Callable[[], GrowingLog],
    coverage: Coverage | None = None,
) -> Contest:
    """All attempts for a short run. For a long one, those that did best on the first of its ``batches``."""
    knowledge = knowledge_of(info)

    def started(entries: Entries, own: Coverage | None) -> Contest:
        if own is None:
            return Contest(knowledge, trackers, entries, pool, new_log())
        return WeakerContest(knowledge, trackers, entries, pool, new_log(), own)

    def all_entries(own: Coverage | None) -> Entries:
        known = replace(knowledge, loss=own.loss, blind_spots=own.blind_spots) if own else knowledge
        return {name: attempts_of(one, known) for name, one in trackers.items()} | floors(known)

    coverages = [coverage, *(coverage.smaller() if coverage else ())]
    entries = [all_entries(own) for own in coverages]
    if info.true_states > _LONG_RUN_ROWS:
        trials = [
            started({name: many for name, many in chosen.items() if many[1:]}, own)
            for chosen, own in zip(entries, coverages, strict=True)
        ]
        for batch in islice(batches, _TRIAL_BATCHES):
            for trial in trials:
                trial.add(batch)
        entries = [chosen | trial.best_entries() for chosen, trial in zip(entries, trials, strict=True)]
    contest, *smaller = map(started, entries, coverages)
    if isinstance(contest, WeakerContest):
        contest.with_fewer_listeners = cast(list[WeakerContest], smaller)
    return contest
