"""Attacking pieces that were moved in time, in bounded memory.

A long run's trips are dealt into sets. Each is attacked by itself, with trackers that are trained on it. So
the attacker is told the set of each piece, and has fewer rivals to rule out than a real one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane._numeric.memory import return_freed_memory
from mixlane.attacks.base import Tracker
from mixlane.attacks.by_pseudonym import PseudonymAttempt
from mixlane.attacks.floors import nearest_in_real_time
from mixlane.attacks.learned.first_pass import PieceAttempt, PieceRun
from mixlane.attacks.learned.pieces import END, STYLE, Pieces
from mixlane.attacks.learned.tracker import Learned
from mixlane.attacks.rejoining import TrackEnds
from mixlane.attacks.streaming import Attempt, Knowledge, StreamingTracker, Training
from mixlane.auditing.contest import floors, left_out_trackers
from mixlane.auditing.controls import Answer, ControlFigures, add_controls
from mixlane.auditing.moved_pieces import Described, MovedPieces, TripSet, trip_sets
from mixlane.auditing.outcomes import Outcome, Outcomes, joined_outcome, scored, strongest, weighted_mean
from mixlane.metrics.joints import Joints
from mixlane.metrics.trip_log import TRUE_END, MovedLog
from mixlane.pools import cores, thread_pool
from mixlane.progress import Progress
from mixlane.results import TrackingResult
from mixlane.traffic.site import Shelf, Shelved, Site
from mixlane.traffic.spool import Spool

_THINNING = 50
"""Fixes a minute apart in a busy town cannot be joined even at their true times. In traffic this much thinner
they can, unless the attack is blind."""
_STAGE = "Training and scoring the trackers"
_THREADS = 2
"""Each trains and scores one tracker, and holds some numbers for every pair of pieces."""


class Guesses(NamedTuple):
    """How the learned tracker joined one set of trips. Arrays are per piece."""

    pseudonym: Ints
    successor: Ints
    joints: Joints


class _Attacked(NamedTuple):
    """What the attack on one set of trips found."""

    outcomes: Outcomes
    vehicle: Ints
    duration: Floats
    """Both per trip."""
    controls: ControlFigures = ControlFigures()
    told_some: float | None = None
    guesses: Shelved[Guesses] | None = None


class _Arena:
    """The pieces of one set of trips, with all that the attempts on them share."""

    def __init__(self, moved: MovedPieces, further: int, knowledge: Knowledge) -> None:
        self.messages = np.column_stack((moved.starts["message"], moved.ends["message"])).ravel()
        """The number in the whole run of each message of the log."""
        number = 2 * np.arange(len(moved.starts))
        moved.starts["message"], moved.ends["message"] = number, number + (np.diff(self.messages)[::2] > 0)
        self._pseudonym = moved.true_starts["pseudonym"].astype(np.int64)
        self.log = MovedLog(np.column_stack((moved.true_starts, moved.true_ends)).ravel())
        self.run = PieceRun.of(Pieces.apart(*moved[:3], further), knowledge)
        self.training = Training(self.log.trip_and_time, self.log.vehicle)
        self._each_message = Spool(np.int32)
        self._each_message.append(np.arange(len(self.messages)))
        self.joints = None
        if len(number):
            true = self.run.known_joints(self.training).successor
            self.joints = Joints(self.run.pieces(), true, self.log, knowledge.interval_s)

    def of_tracks(self, tracks: Ints) -> Outcome:
        """Score a track for each message of the log."""
        return scored(self.log, self._each_message, tracks, self.joints)

    def outcome(self, attempt: Attempt) -> Outcome:
        if not (joints := self.joints):
            return self.of_tracks(np.arange(0))
        if isinstance(attempt, PseudonymAttempt):
            ends = TrackEnds.of(self.run.pieces().starts, self.run.pieces().ends)
            return self.of_tracks(attempt.join_described(ends).repeat(2))
        assert isinstance(attempt, PieceAttempt)
        guess = attempt.successors(self.run, self.training)
        # A track of moved pieces is not bound by time, so it could hold a trip's pieces in any order.
        unbroken = self.of_tracks(
            self.run.final_tracks(np.where(guess == joints.successor, guess, -1)).repeat(2)
        )
        followed = joints.followed(guess)
        share = float(followed.mean())
        unbroken.score.update({"followed_end_to_end_by_place": share, "followed_end_to_end_by_sender": share})
        return Outcome(
            unbroken.score, unbroken.counted, followed, share, joints.score(joints.kept_with_vehicle(guess))
        )

    def told_true_times(self, told: Bools, *, learned: bool, thinning: int = 1) -> Answer:
        """Attack again, knowing the true times of the pieces that are ``told``.

        With ``thinning``, the trips are dealt into that many groups, each of which has the roads to itself.
        """
        run, joints, vehicle = self.run, self.joints, self.log.vehicle
        assert joints
        later = joints.trip % thinning * 2.0 * (joints.true_end.max() - joints.true_start.min())
        start, end = (np.where(told, time + later, np.nan) for time in (joints.true_start, joints.true_end))
        if learned:
            labels = run.known_joints(self.training)
            problem = run.problem(self.training).told(start, end, labels)
            guess = problem.successors(labels, problem.shows_style)
        else:
            guess = nearest_in_real_time(run.pieces(), start, end, joints.successor)
        right, followed = (
            joints.score(joints.kept_with_vehicle(guess))["joints_right"],
            joints.followed(guess),
        )
        return Answer(
            float(followed.mean()), right, len(np.unique(vehicle[followed])) / len(np.unique(vehicle))
        )

    def controls(self, answer: Answer, *, learned: bool) -> ControlFigures:
        """Given the ``answer`` with all true times. If that fails, it is tried again in thinner traffic."""
        run, everyone = self.run, np.ones(self.run.tracks, np.bool_)
        listed = (
            run.problem(self.training).joints_listed(run.known_joints(self.training)) if learned else None
        )
        if answer.passes:
            return ControlFigures(listed, answer)
        return ControlFigures(
            listed, answer, self.told_true_times(everyone, learned=learned, thinning=_THINNING).joints_right
        )

    def guesses(self) -> Guesses:
        assert self.joints
        return Guesses(
            self._pseudonym, self.run.learned_successors(self.training, with_style=True), self.joints
        )


class MovedResult(NamedTuple):
    tracking: TrackingResult
    floors: dict[str, float]
    notes: list[str]
    followed_if_told: float | None
    """The share of trips followed with the true times of the ``told_share`` of the pieces."""
    guesses: list[Shelved[Guesses]]


@dataclass(frozen=True)
class MovedAttack:
    """The floors and some trackers, against moved pieces."""

    knowledge: Knowledge
    trackers: dict[str, Tracker]
    tracks: dict[str, Ints] = field(default_factory=dict)
    """For each of the trackers that is a user's own, its track for each message of the run."""
    controls: bool = True
    told_share: float = 0.0
    """If above 0, the learned tracker attacks once more, and is told the true times of this share."""

    def _on_pieces(self, moved: MovedPieces, further: int, shelf: Shelf) -> _Attacked:
        arena = _Arena(moved, further, self.knowledge)
        entries = {
            name: tracker.attempts(self.knowledge)
            for name, tracker in self.trackers.items()
            if isinstance(tracker, StreamingTracker) and name not in self.tracks
        } | floors(self.knowledge)
        learned, lots = Learned.name in entries, np.random.default_rng(0).random(arena.run.tracks)
        # The longer of these two attacks starts first, so that the threads end at about the same time.
        shares = [share for share in (self.told_share, 1.0) if share and self.controls and arena.joints]
        with thread_pool(1 if shelf.folder else min(cores(), _THREADS)) as pool:
            jobs = {name: [pool.submit(arena.outcome, one) for one in many] for name, many in entries.items()}
            told = [pool.submit(arena.told_true_times, lots < share, learned=learned) for share in shares]
            outcomes = {name: [job.result() for job in many] for name, many in jobs.items()}
            answers = [job.result() for job in told]
        outcomes |= {name: [arena.of_tracks(tracks[arena.messages])] for name, tracks in self.tracks.items()}
        found = _Attacked(outcomes, arena.log.vehicle, arena.log.duration)
        if not answers:
            return found
        return found._replace(
            controls=arena.controls(answers[-1], learned=learned),
            told_some=answers[0].followed if self.told_share else None,
            guesses=shelf.put(arena.guesses()) if learned else None,
        )

    def _on_set(self, further: int, shelf: Shelf, trips: TripSet) -> _Attacked:
        return_freed_memory()
        return self._on_pieces(trips.pieces(), further, shelf)

    def on(self, tables: Sequence[Described], site: Site, progress: Progress) -> MovedResult:
        shelf, sets = site.shelf(), trip_sets(tables, self.knowledge.sparse)
        left_out = left_out_trackers(self.trackers, sum(len(own.trips) for own in sets))
        attack = replace(
            self, trackers={name: one for name, one in self.trackers.items() if name not in left_out}
        )
        notes = list(dict.fromkeys(left_out.values()))
        if not sets:
            nothing = MovedPieces._make(np.zeros(0, kind) for kind in (END, END, STYLE, TRUE_END, TRUE_END))
            return attack._joined([attack._on_pieces(nothing, 0, shelf)], notes)
        if sets[1:]:
            notes.append(
                f"The trips were attacked in {len(sets):,} sets that lie apart in time or place. The "
                "attacker was told each piece's set, which helps it. Medians are means of the sets' own."
            )
        progress(_STAGE, 0.5, len(sets))
        task = partial(attack._on_set, tables[0].further, shelf)
        return attack._joined(list(site.one_by_one().map(task, sets, _STAGE, progress)), notes)

    def _joined(self, parts: list[_Attacked], notes: list[str]) -> MovedResult:
        outcomes = {
            name: [joined_outcome(own) for own in zip(*(part.outcomes[name] for part in parts), strict=True)]
            for name in (*self.trackers, *floors(self.knowledge))
        }
        vehicle = np.concatenate([part.vehicle for part in parts])
        duration = np.concatenate([part.duration for part in parts])
        result, by_floor = strongest(outcomes, floors(self.knowledge), vehicle, duration)

        def mean(values: Iterable[float | None]) -> float | None:
            return weighted_mean(list(values), [len(part.vehicle) for part in parts])

        if self.controls:
            # An attack that is blind in one set vouches for none. A mean would hide that.
            each = [part.controls for part in parts]
            answer = Answer(*map(mean, zip(*(own.answer for own in each), strict=True)))
            thinned = None if answer.passes else mean(own.thinned or own.answer.joints_right for own in each)
            overall = ControlFigures(mean(own.listed for own in each), answer, thinned)
            notes = notes + add_controls(
                result, by_floor, next((own for own in each if not own.passed), overall)
            )
        guesses = [part.guesses for part in parts if part.guesses]
        return MovedResult(result, by_floor, notes, mean(part.told_some for part in parts), guesses)
