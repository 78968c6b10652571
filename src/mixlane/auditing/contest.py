"""Running all trackers on a run, and keeping the strongest result."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeVar, cast

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Ints
from mixlane._numeric.memory import return_freed_memory
from mixlane.attacks.base import Tracker
from mixlane.attacks.custom import attempts_of
from mixlane.attacks.floors import DrawingLots, NearestEnds
from mixlane.attacks.learned.first_pass import PieceAttempt, PieceRun
from mixlane.attacks.learned.pieces import MOST_FURTHER
from mixlane.attacks.streaming import Attempt, Knowledge, StreamingTracker, TrackerRun, Training
from mixlane.auditing.listeners import Coverage
from mixlane.metrics.following import Exposure, Following
from mixlane.metrics.heard_log import HeardLog, Reception
from mixlane.metrics.joints import Joints
from mixlane.metrics.marks import ColumnTest
from mixlane.metrics.shares import by_trip_length, wilson_interval
from mixlane.metrics.trip_log import TripLog
from mixlane.results import JointScore, ListenerCountRow, TrackerScore, TrackingResult
from mixlane.runs.ground_truth import meant_columns
from mixlane.runs.pools import OrderedPool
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
_Score = TypeVar("_Score", TrackerScore, JointScore)
_NO_JOINTS: JointScore = {
    "joints": 0,
    "joints_right": None,
    "sighting_median_m": None,
    "sighting_p95_m": None,
}


class _Outcome(NamedTuple):
    score: TrackerScore
    counted: Bools
    followed: Bools
    """Both per trip, and by place."""
    followed_while_heard: float
    joints: JointScore
    successor: Ints | None
    """Per piece, if the attempt joins pieces."""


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


class Contest:
    """Several attempts on one stream of batches. ``trackers`` are those whose names the ``entries`` bear."""

    def __init__(
        self,
        knowledge: Knowledge,
        trackers: dict[str, Tracker],
        entries: Entries,
        pool: OrderedPool,
        log: TripLog,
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
        self.successors: dict[str, Ints | None] = {}
        """How each tracker joined the pieces of ``piece_run``, if it joins pieces."""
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

    def _outcome(self, attempt: Attempt) -> _Outcome:
        run, joints = self._runs[attempt.first_pass], self.joints
        if not (joints and isinstance(attempt, PieceAttempt) and isinstance(run, PieceRun)):
            return self._scored(run, attempt.join(run, self.training))
        guess = attempt.successors(run, self.training)
        if not self._knowledge.scheme.periods:
            return self._scored(run, run.final_tracks(guess))._replace(successor=guess)
        # A track of moved pieces is not bound by time, so it could hold a trip's pieces in any order.
        unbroken = self._scored(run, run.final_tracks(np.where(guess == joints.successor, guess, -1)))
        followed = joints.followed(guess)
        share = float(followed.mean())
        unbroken.score.update({"followed_end_to_end_by_place": share, "followed_end_to_end_by_sender": share})
        right = joints.score(joints.kept_with_vehicle(guess))
        return _Outcome(unbroken.score, unbroken.counted, followed, share, right, guess)

    def _scored(self, run: TrackerRun, final: Ints) -> _Outcome:
        """Score the tracks of a first pass, given the number of each one's final track."""
        trips = len(self._log.vehicle)
        scorers = {
            way: Following(trips, by_place=way == "place", exposure=self._exposure)
            for way in ("place", "sender")
        }
        for sightings, messages in self._log.sightings():
            labels = final[run.labels.read(messages.start, messages.stop)]
            for scorer in scorers.values():
                scorer.add(sightings, labels)
        place, joints = scorers["place"], _NO_JOINTS
        score: dict[str, float] = {"trips": trips, "trips_never_heard": int((~place.counted).sum())}
        for way, scorer in scorers.items():
            score |= {f"{name}_by_{way}": value for name, value in scorer.result().items()}
        while_heard = float(place.followed_while_heard.sum() / max(place.counted.sum(), 1))
        if self.joints:
            joints = self.joints.score(self.joints.on_one_track(lambda some: final[run.labels.take(some)]))
        return _Outcome(cast(TrackerScore, score), place.counted, place.followed, while_heard, joints, None)

    def _outcomes(self) -> dict[str, list[_Outcome]]:
        for run in self._runs.values():
            run.finish()
        return_freed_memory()
        if NEAREST_ENDS in self._entries and self.piece_run.tracks:
            true = self.piece_run.known_joints(self.training).successor
            self.joints = Joints(self.piece_run.pieces(), true, self._log, self._knowledge.interval_s)
        left_out = {
            name: reason
            for name, tracker in self._trackers.items()
            if isinstance(tracker, StreamingTracker)
            and (reason := tracker.left_out_because(len(self._log.vehicle)))
        }
        self.notes += dict.fromkeys(left_out.values())
        entries = {name: attempts for name, attempts in self._entries.items() if name not in left_out}
        outcomes = self._pool.map(self._outcome, (one for many in entries.values() for one in many))
        return {name: list(islice(outcomes, len(attempts))) for name, attempts in entries.items()}

    def best_entries(self) -> Entries:
        def merit(pair: tuple[Attempt, _Outcome]) -> float:
            return pair[1].followed_while_heard + pair[1].score["traceability_by_place"]

        return {
            name: [sorted(zip(self._entries[name], outcomes, strict=True), key=merit)[-1][0]]
            for name, outcomes in self._outcomes().items()
        }

    def result(self) -> TrackingResult:
        """Each figure is the highest that any attempt reached. Headlines are by place.

        The result lacks its ``controls``, which :func:`mixlane.auditing.controls.controlled_result` adds.
        """
        return self._result(self._outcomes())

    def _result(self, outcomes: dict[str, list[_Outcome]]) -> TrackingResult:
        self.successors = {name: many[0].successor for name, many in outcomes.items()}
        scores = {name: _highest([one.score for one in many]) for name, many in outcomes.items()}
        self.floors = {name: scores[name]["followed_end_to_end_by_place"] for name in floors(self._knowledge)}
        every = [one for many in outcomes.values() for one in many]
        best, vehicle = max(every, key=lambda one: int(one.followed.sum())), self._log.vehicle
        followed = best.followed[best.counted]
        low, high = wilson_interval(int(followed.sum()), len(followed))
        exposed = max(len(np.unique(vehicle[one.followed])) for one in every)
        result = {
            "followed_end_to_end": best.score["followed_end_to_end_by_place"],
            "followed_end_to_end_low": low,
            "followed_end_to_end_high": high,
            **_highest(list(scores.values())),
            **_highest([one.joints for one in every]),
            "vehicles_followed": exposed / max(len(np.unique(vehicle[best.counted])), 1),
            "by_trip_length": by_trip_length(followed, self._log.duration[best.counted]),
            "trackers": {name: score for name, score in scores.items() if name not in self.floors},
        }
        return cast(TrackingResult, result)


class WeakerContest(Contest):
    """The attempts of an eavesdropper who does not hear everything."""

    def __init__(
        self,
        knowledge: Knowledge,
        trackers: dict[str, Tracker],
        entries: Entries,
        pool: OrderedPool,
        log: TripLog,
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

    def _outcomes(self) -> dict[str, list[_Outcome]]:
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


def _highest(scores: list[_Score]) -> _Score:
    """Per key, the highest value. A key that is None in one score is so in all."""
    figures = cast(list[dict[str, float]], scores)
    return cast(
        _Score,
        {
            key: None if first is None else max(score[key] for score in figures)
            for key, first in figures[0].items()
        },
    )


def prepared_contest(
    info: RunInfo,
    trackers: dict[str, Tracker],
    batches: Iterable[GroundTruth],
    pool: OrderedPool,
    new_log: Callable[[], TripLog],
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
