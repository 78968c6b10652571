"""The controls beside every attack. Without them, a low figure may only mean that the attacker is blind."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane.attacks.learned.tracker import Learned
from mixlane.attacks.streaming import Knowledge
from mixlane.auditing.contest import DRAWING_LOTS, NEAREST_ENDS, Contest, floors
from mixlane.auditing.subject import Subject
from mixlane.metrics.trip_log import RealTimeLog
from mixlane.pools import OrderedPool
from mixlane.results import TrackingResult
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.schemes.built_in import Disclosure
from mixlane.traffic.observations import NO_PSEUDONYM, GroundTruth, Observations
from mixlane.traffic.trips import UNBROKEN_STEPS

PASS_MARK = 0.5
"""An attack passes if it lists this share of the true joints, and gets this share of its known answer."""
LOW_FIGURE = 0.5
"""A lower share of trips followed is given only if the attack passed."""
_SAMPLE_ROWS = 1 << 17


class Answer(NamedTuple):
    followed: float | None = None
    joints_right: float | None = None
    vehicles_followed: float | None = None

    @property
    def passes(self) -> bool:
        """Either figure will do: long trips have many joints, and easy traffic has almost none."""
        return self.followed is None or max(self.followed, self.joints_right or 0.0) >= PASS_MARK


class ControlFigures(NamedTuple):
    listed: float | None = None
    """The share of the true joints that the learned tracker considers."""
    answer: Answer = Answer()
    thinned: float | None = None
    """The share of joints made right when the known answer is tried again in thinner traffic."""

    @property
    def passed(self) -> bool:
        sees = self.answer.passes or (self.thinned or 0.0) >= PASS_MARK
        return sees and (self.listed is None or self.listed >= PASS_MARK)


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
    """The contest's result with its controls."""
    result, listed = contest.result(), None
    if contest.joints and Learned.name in result["trackers"]:
        run, training = contest.piece_run, contest.training
        listed = run.problem(training).joints_listed(run.known_joints(training))
    contest.notes += add_controls(
        result, contest.floors, ControlFigures(listed, _on_true_states(subject, pool))
    )
    return result


def add_controls(result: TrackingResult, floors: dict[str, float], figures: ControlFigures) -> list[str]:
    """Add the controls. If they fail, withhold a low share of trips followed, and return a note."""
    listed, answer, thinned = figures
    result["controls"] = {
        "nearest_ends": floors[NEAREST_ENDS],
        "drawing_lots": floors.get(DRAWING_LOTS),
        "joints_listed": listed,
        "known_answer_followed": answer.followed,
        "known_answer_joints_right": answer.joints_right,
        "known_answer_vehicles_followed": answer.vehicles_followed,
        "thinned_joints_right": thinned,
        "passed": figures.passed,
    }
    if result["controls"]["passed"] or result["followed_end_to_end_by_place"] >= LOW_FIGURE:
        return []
    result["followed_end_to_end"] = result["vehicles_followed"] = None
    result["followed_end_to_end_low"] = result["followed_end_to_end_high"] = None
    result["by_trip_length"] = []
    for row in result.get("by_listeners", ()):
        row["followed_end_to_end"] = None
    return [
        f"The attack vouches for nothing, so no share of trips followed is given: {why_blind(result)}. "
        "Another attacker may do far better."
    ]
