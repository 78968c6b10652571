"""The controls beside every attack. Without them, a low figure may only mean that the attacker is blind."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools
from mixlane.attacks.floors import nearest_in_real_time
from mixlane.attacks.learned.tracker import Learned
from mixlane.attacks.streaming import Knowledge
from mixlane.auditing.contest import DRAWING_LOTS, NEAREST_ENDS, Contest, floors
from mixlane.auditing.subject import Subject
from mixlane.metrics.trip_log import RealTimeLog
from mixlane.results import TrackingResult
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.pools import OrderedPool
from mixlane.schemes.built_in import Disclosure
from mixlane.traffic.observations import NO_PSEUDONYM, GroundTruth, Observations
from mixlane.traffic.trips import UNBROKEN_STEPS

PASS_MARK = 0.5
"""An attack passes if it lists this share of the true joints, and gets this share of its known answer."""
LOW_FIGURE = 0.5
"""A lower share of trips followed is given only if the attack passed."""
_THINNING = 50
"""Fixes a minute apart in a busy town cannot be joined even at their true times. In traffic this much thinner
they can, unless the attack is blind."""
_SAMPLE_ROWS = 1 << 17


class Answer(NamedTuple):
    followed: float | None = None
    joints_right: float | None = None
    vehicles_followed: float | None = None

    @property
    def passes(self) -> bool:
        """Either figure will do: long trips have many joints, and easy traffic has almost none."""
        return self.followed is None or max(self.followed, self.joints_right or 0.0) >= PASS_MARK


def told_true_times(contest: Contest, told: Bools, thinning: int = 1) -> Answer:
    """Attack moved pieces again, knowing the true times of those that are ``told``.

    With ``thinning``, the trips are dealt into that many groups, each of which has the roads to itself.
    """
    run, joints = contest.piece_run, contest.joints
    assert joints
    later = joints.trip % thinning * 2.0 * (joints.true_end.max() - joints.true_start.min())
    start, end = (np.where(told, time + later, np.nan) for time in (joints.true_start, joints.true_end))
    if Learned.name in contest.successors:
        labels = run.known_joints(contest.training)
        problem = run.problem(contest.training).told(start, end, labels)
        guess = problem.successors(labels, problem.shows_style)
    else:
        guess = nearest_in_real_time(run.pieces(), start, end, joints.successor)
    right = joints.score(joints.kept_with_vehicle(guess))["joints_right"]
    followed, vehicle = joints.followed(guess), contest.training.vehicle
    return Answer(float(followed.mean()), right, len(np.unique(vehicle[followed])) / len(np.unique(vehicle)))


def _undefended(subject: Subject) -> Iterator[GroundTruth]:
    """The first true states as messages with no id."""
    for batch in read_ground_truth(subject.run):
        truth, rows = batch.truth, np.arange(len(batch.truth))
        nameless, nothing = np.full(len(rows), NO_PSEUDONYM), np.empty((len(rows), 0))
        heard = Observations(truth.time, truth.starts, truth.state, nameless, nothing)
        yield GroundTruth(pl.DataFrame(), heard, truth, rows, rows < 0, pl.DataFrame())
        if truth.first_row + len(truth) >= _SAMPLE_ROWS:
            return


def _on_true_states(subject: Subject, pool: OrderedPool) -> Answer:
    """Attack the traffic itself. Each unbroken stretch is a trip here, since it has no silence to bridge.

    The learned tracker takes longer than the floor, and is tried only if that fails.
    """
    info = subject.run.info
    step_s = 1.0 / info.input.rate_hz if subject.has_truth else info.interval_s
    knowledge = Knowledge(step_s, tau=info.tau_s, scheme=Disclosure(), messages=info.messages)
    for trackers in ({}, {Learned.name: Learned()}):
        entries = floors(knowledge) | {name: one.attempts(knowledge) for name, one in trackers.items()}
        log = RealTimeLog(info.vehicles, UNBROKEN_STEPS * step_s)
        contest = Contest(knowledge, dict(trackers), entries, pool, log)
        for batch in _undefended(subject):
            contest.add(batch)
        result = contest.result()
        answer = Answer(result["followed_end_to_end"], result["joints_right"], result["vehicles_followed"])
        if answer.passes:
            break
    return answer


def _known_answer(contest: Contest, subject: Subject, pool: OrderedPool) -> Answer:
    if not subject.run.info.moved_in_time:
        return _on_true_states(subject, pool)
    return (
        told_true_times(contest, np.ones(len(contest.joints.trip), np.bool_)) if contest.joints else Answer()
    )


def why_blind(result: TrackingResult) -> str:
    """Say which control an attack failed."""
    controls = result["controls"]
    if (listed := controls["joints_listed"]) is not None and listed < PASS_MARK:
        return f"it considers only {listed:.0%} of the true joints"
    return (
        f"even with nothing moved it follows only {controls['known_answer_followed']:.0%} of the trips, and "
        f"makes {controls['known_answer_joints_right'] or 0:.0%} of the joints"
    )


def controlled_result(contest: Contest, subject: Subject, pool: OrderedPool) -> TrackingResult:
    """The contest's result with its controls. If they fail, a low share of trips followed is withheld."""
    result, listed = contest.result(), None
    if contest.joints and Learned.name in contest.successors:
        run, training = contest.piece_run, contest.training
        listed = run.problem(training).joints_listed(run.known_joints(training))
    answer = _known_answer(contest, subject, pool)
    thinned = None
    if not answer.passes and subject.run.info.moved_in_time:
        thinned = told_true_times(
            contest, np.ones(len(contest.piece_run.pieces()), np.bool_), _THINNING
        ).joints_right
    result["controls"] = {
        "nearest_ends": contest.floors[NEAREST_ENDS],
        "drawing_lots": contest.floors.get(DRAWING_LOTS),
        "joints_listed": listed,
        "known_answer_followed": answer.followed,
        "known_answer_joints_right": answer.joints_right,
        "known_answer_vehicles_followed": answer.vehicles_followed,
        "thinned_joints_right": thinned,
        "passed": (answer.passes or (thinned or 0.0) >= PASS_MARK)
        and (listed is None or listed >= PASS_MARK),
    }
    if not result["controls"]["passed"] and result["followed_end_to_end_by_place"] < LOW_FIGURE:
        result["followed_end_to_end"] = result["vehicles_followed"] = None
        result["followed_end_to_end_low"] = result["followed_end_to_end_high"] = None
        result["by_trip_length"] = []
        for row in result.get("by_listeners", ()):
            row["followed_end_to_end"] = None
        contest.notes.append(
            f"The attack vouches for nothing, so no share of trips followed is given: {why_blind(result)}. "
            "Another attacker may do far better."
        )
    return result
