"""The first pass of the attackers that join pieces: simple trackers follow the messages, and their tracks
are cut wherever they are in doubt."""

import threading
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane.attacks import informed, kalman
from mixlane.attacks.filtering import FilterBank
from mixlane.attacks.learned.joining import JoinProblem
from mixlane.attacks.learned.labels import Labels, labels_from
from mixlane.attacks.learned.pieces import CuttingRule, PieceCutter, Pieces
from mixlane.attacks.rejoining import chains
from mixlane.attacks.streaming import Attempt, Knowledge, TrackerRun, Training
from mixlane.traffic.observations import NO_PSEUDONYM, Observations

_MERGED_SHARE = 0.02
"""An unknown scheme is taken to merge points if this share of its messages have an exact twin."""
_DECIDING_MESSAGES = 20_000
_JUMP_M = 5.0
_UNSURE_STEP_S, _MOST_SINGLE_MESSAGES = 3.0, 1 << 21
"""Across such a step, no link by a filter is beyond doubt. Each message is then a piece, if memory allows."""
Follower = Callable[[Observations], tuple[Ints, Floats]]
"""Gives each message a track and an estimate of its true state."""


class ByPseudonym:
    """A track for each pseudonym. A message without one is a track of its own."""

    def __init__(self) -> None:
        self._labels: dict[int, int] = {}

    def __call__(self, heard: Observations) -> tuple[Ints, Floats]:
        names, nameless = heard.pseudonym.copy(), heard.pseudonym == NO_PSEUDONYM
        names[nameless] = -2 - len(self._labels) - np.arange(nameless.sum())
        values, inverse = np.unique(names, return_inverse=True)
        labels = [self._labels.setdefault(value, len(self._labels)) for value in values.tolist()]
        return np.array(labels, np.int64)[inverse], np.ascontiguousarray(heard.state[:, :4])


def _followers(knowledge: Knowledge, sample: list[Observations]) -> tuple[list[Follower], CuttingRule]:
    """The first pass that suits these messages. The first follower's tracks are cut, and the others vote."""
    names, rms = np.concatenate([heard.pseudonym for heard in sample]), knowledge.rms
    named = names[names != NO_PSEUDONYM]
    if 2 * len(named) > len(names) and 1.5 * len(np.unique(named)) < len(named):  # pseudonyms that last
        return [ByPseudonym()], CuttingRule(doubt_m=0.0, jump_m=_JUMP_M + 5.0 * rms)
    states = pl.DataFrame(
        np.concatenate([np.column_stack((h.row_time, h.state)) for h in sample]), orient="row"
    )
    merged = (
        not knowledge.scheme.known and rms > 0.0 and states.is_duplicated().to_numpy().mean() > _MERGED_SHARE
    )
    if rms > 0.0 and (knowledge.scheme.merges_points or merged):
        reach = 1.0 / np.sqrt(informed.unmixing_settings(knowledge)[0].price)  # a pair merges within this
        best = map(kalman.filter_for, informed.best_against_pull(knowledge))
        return [one.estimate for one in best], CuttingRule(min(1.7 * reach, 6.0 * rms), 25.0)
    # These give up early, because the joins mend every break.
    coast = 0.4 * knowledge.coast_s if rms else 1.5 * knowledge.interval_s + knowledge.usual_loss_s
    plain = kalman.against_noise(knowledge, kalman.NARROW_GATE)
    chosen = (
        [kalman.against_noise_in_queues(knowledge), plain["town"], plain["steady"]]
        if rms
        else [plain["town"]]
    )
    filters = [
        FilterBank(one._replace(coast_s=coast, lane_weight=informed.LANE_WEIGHT_UNDER_NOISE))
        for one in chosen
    ]
    if knowledge.interval_s >= _UNSURE_STEP_S and knowledge.messages <= _MOST_SINGLE_MESSAGES:
        return [one.estimate for one in filters], CuttingRule(doubt_m=0.0, jump_m=-np.inf)
    return [one.estimate for one in filters], CuttingRule(0.5 + 1.5 * rms, 25.0, settling_s=2.0)


class PieceRun(TrackerRun):
    """Cuts the messages into segments: the pieces, and the doubtful stretches between them.

    After :meth:`finish`, it makes once whatever the attempts that share it all need.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        super().__init__()
        self._knowledge, self._lock = knowledge, threading.RLock()
        self._waiting: list[Observations] = []
        self._followers: list[Follower] = []
        self._cutter = PieceCutter(CuttingRule(0.0, 0.0))
        self._pieces: Pieces | None = None
        self._known: Labels | None = None
        self._problem: JoinProblem | None = None
        self._answers: dict[bool, Ints] = {}
        self._answering = {with_style: threading.Lock() for with_style in (False, True)}

    @classmethod
    def of(cls, pieces: Pieces, knowledge: Knowledge) -> "PieceRun":
        """A first pass that is over, and has left these pieces and no doubtful stretch."""
        run = cls(knowledge)
        run._pieces, run.tracks = pieces, len(pieces)
        return run

    def add(self, messages: pl.DataFrame, heard: Observations) -> None:
        self._waiting.append(heard)
        long_enough = (
            len(heard.time) and heard.time[-1] - self._waiting[0].time[0] > 5.0 * self._knowledge.interval_s
        )
        if self._followers or (
            long_enough and sum(len(h.state) for h in self._waiting) >= _DECIDING_MESSAGES
        ):
            self.finish()

    def finish(self) -> None:
        if not any(len(heard.state) for heard in self._waiting):
            return
        if not self._followers:
            self._followers, rule = _followers(self._knowledge, self._waiting)
            sparse_step_s = self._knowledge.interval_s if self._knowledge.sparse else 0.0
            self._cutter = PieceCutter(rule._replace(sparse_step_s=sparse_step_s))
        for heard in self._waiting:
            answers = [follow(heard) for follow in self._followers]
            self.labels.append(
                self._cutter.add(heard, answers[0][1], np.array([labels for labels, _ in answers]))
            )
        self._waiting, self.tracks = [], self._cutter.segments

    def pieces(self) -> Pieces:
        with self._lock:
            if self._pieces is None:
                self._pieces = self._cutter.pieces()
            return self._pieces

    def known_joints(self, training: Training) -> Labels:
        with self._lock:
            self._known = self._known or labels_from(self.pieces(), training)
            return self._known

    def problem(self, training: Training | None) -> JoinProblem:
        with self._lock:
            if self._problem is None:
                labels = self.known_joints(training) if training else None
                self._problem = JoinProblem.of(self.pieces(), self._knowledge, labels)
            return self._problem

    def learned_successors(self, training: Training, with_style: bool) -> Ints:
        """Join the pieces with trees. If they show no style, both learned trackers share one answer."""
        problem = self.problem(training)
        with_style &= problem.shows_style
        with self._answering[with_style]:
            if with_style not in self._answers:
                self._answers[with_style] = problem.successors(self.known_joints(training), with_style)
            return self._answers[with_style]

    def final_tracks(self, successor: Ints) -> Ints:
        """Per segment, its track, given each piece's successor.

        A doubtful stretch stays with the piece before it, unless the next piece overlaps it.
        """
        pieces, final = self.pieces(), np.arange(self.tracks)
        final[pieces.segment] = pieces.segment[chains(successor)]
        clear = (successor < 0) | (pieces.starts["time"][successor] > pieces.stretch_ends["time"])
        kept = (pieces.stretch >= 0) & clear
        final[pieces.stretch[kept]] = final[pieces.segment[kept]]
        return final


@dataclass(frozen=True)
class _Cutting:
    knowledge: Knowledge

    def __call__(self) -> PieceRun:
        return PieceRun(self.knowledge)


@dataclass(frozen=True)
class PieceAttempt(Attempt):
    """An attempt that gives each piece a successor. Those with the same knowledge share a first pass."""

    knowledge: Knowledge

    @property
    def first_pass(self) -> Callable[[], PieceRun]:
        return _Cutting(self.knowledge)

    @abstractmethod
    def successors(self, run: PieceRun, training: Training) -> Ints:
        """Per piece, the one that it is joined to, or −1."""

    def join(self, run: PieceRun, training: Training | None) -> Ints:
        if not run.tracks:
            return np.arange(0)
        return run.final_tracks(self.successors(run, training) if training else run.pieces().resumed_by)
