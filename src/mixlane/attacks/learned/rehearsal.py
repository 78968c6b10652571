"""Training the learned tracker with no key, on artificial changes of id.

Each *sure track*, such as the messages of one station id, is cut once: it falls silent for a while, and goes
on under another id. The trees learn to mend these cuts, and then join the tracks' real ends and starts.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.attacks.learned.context import best_successors
from mixlane.attacks.learned.first_pass import PieceRun
from mixlane.attacks.learned.labels import LEAST_TO_TRAIN_ON, Labels, deal
from mixlane.attacks.learned.pieces import Pieces, Records
from mixlane.attacks.learned.scoring import TrainingPairs, held_out_scores
from mixlane.attacks.rejoining import chains
from mixlane.attacks.streaming import Knowledge
from mixlane.traffic.observations import Observations
from mixlane.traffic.table import scan_starts

LEAST_CUTS = LEAST_TO_TRAIN_ON
LIKELY = 0.5
"""The least chance at which a link is reported."""
_SILENCES_S = np.array([(0.0, 0.0), (0.0, 6.0), (3.0, 15.0), (3.0, 15.0), (10.0, 40.0), (10.0, 40.0)])
"""A cut's silence is drawn evenly from one of these ranges."""
_MARGIN_S = 1.0
"""So much of a track is left before its cut and after the silence."""
_DEAD_END_SHARE = 0.25
"""Of the cuts, this share has its true pair withheld. They stand for trips that really end or begin."""
_NEIGHBOURS, _LEAST_SUPPORT = 30, 0.2
"""A real end is judged only if cuts resemble it. This many of the most similar ends are looked at, and cuts
must be at least this common among them, as a share of how common real ends are."""
_ACCELERATION_WEIGHT_S = 2.0
_BRIEF_SILENCE_S = 1.5
"""The longest silence across which a join is given a chance, whether or not its ends resemble the cuts."""
_BATCH_ROWS = 1 << 15


class ChosenJoins(NamedTuple):
    """The joins chosen between real tracks, and how well the tracker mended its artificial cuts."""

    old: Ints
    new: Ints
    chance: Floats
    """Per link: how often a join with its score was right among the cuts. NaN if it is unlike them."""
    unjudged: int
    """The tracks whose end, or the start to which it was joined, is unlike the cuts."""
    cuts: int
    cuts_rejoined: float
    """The share of ``cuts`` that was mended rightly, each by trees that had not trained on it."""


def _plan_cuts(first: Floats, last: Floats) -> tuple[Floats, Floats]:
    """Per track, when its silence begins and ends. Both are infinite if it is too short to cut."""
    random, room = np.random.default_rng(0), last - first - 2.0 * _MARGIN_S
    shortest, longest = _SILENCES_S[random.integers(len(_SILENCES_S), size=len(room))].T
    drawn = random.uniform(shortest, longest)
    silence = np.where(drawn < room, drawn, room * random.random(len(room)))
    begins = np.where(room > 0.0, first + _MARGIN_S + (room - silence) * random.random(len(room)), np.inf)
    return begins, begins + silence


def _first_and_last_piece(pieces: Pieces, ids: int) -> tuple[Ints, Ints]:
    """Per id, or −1. A jump in its messages cuts an id into several pieces."""
    number, first, last = np.arange(len(pieces)), np.full(ids, len(pieces)), np.full(ids, -1)
    np.minimum.at(first, pieces.starts["pseudonym"], number)
    np.maximum.at(last, pieces.ends["pseudonym"], number)
    return np.where(first < len(pieces), first, -1), last


def _owners(piece: Ints, chosen: Bools, pieces: int) -> Ints:
    """Per piece, the ``chosen`` track for which ``piece`` names it, or −1."""
    owner, tracks = np.full(pieces, -1), np.flatnonzero(chosen & (piece >= 0))
    owner[piece[tracks]] = tracks
    return owner


def _calibrated(scores: Floats, known_scores: Floats, right: Bools) -> Floats:
    """The chance that a chosen join is right, as a rising function of its score."""
    from sklearn.isotonic import IsotonicRegression  # slow to load

    if not len(scores) or not len(right):
        return np.zeros(len(scores))
    return np.asarray(IsotonicRegression(out_of_bounds="clip").fit(known_scores, right).predict(scores))


def _unlike(real: Records, cut: Records) -> Bools:
    """Per real end or start, whether too few cuts have its speed and acceleration to judge it by.

    A vehicle that falls silent whenever it brakes does something in that silence that no cut shows.
    """
    if not len(real) or not len(cut):
        return np.ones(len(real), np.bool_)
    real_motion, cut_motion = (
        np.column_stack((own["speed"], _ACCELERATION_WEIGHT_S * own["acceleration"][:, 0]))
        for own in (real, cut)
    )
    real_tree, neighbours = KDTree(real_motion), int(_NEIGHBOURS * max(len(real) / len(cut), 1.0))
    radius = real_tree.query(real_motion, k=[min(neighbours, len(real))])[0][:, 0] + 0.1
    real_share, cut_share = (
        tree.query_ball_point(real_motion, radius, return_length=True) / tree.n
        for tree in (real_tree, KDTree(cut_motion))
    )
    return np.asarray(cut_share < _LEAST_SUPPORT * real_share) & (len(real) >= _NEIGHBOURS)


class Rehearsal:
    """Takes the messages of sure tracks in time order, and keeps nothing in memory per message.

    ``first`` and ``last`` are the times of each track's first and last message.
    """

    def __init__(self, first: Floats, last: Floats) -> None:
        self._tracks = len(first)
        self._silent_from, self._silent_until = _plan_cuts(first, last)
        self._run = PieceRun(Knowledge(interval_s=1.0, has_pseudonyms=True))

    @property
    def planned_cuts(self) -> int:
        return int(np.isfinite(self._silent_from).sum())

    def add(self, time: Floats, track: Ints, state: Floats, further: Floats) -> None:
        """Per message. Track ``t`` has the id ``2t`` before its cut, and ``2t + 1`` after it."""
        after = time >= self._silent_until[track]
        sent, ids = np.flatnonzero(after | (time < self._silent_from[track])), 2 * track + after
        for first in range(0, len(sent), _BATCH_ROWS):
            rows = sent[first : first + _BATCH_ROWS]
            starts = scan_starts(time[rows])
            heard = Observations(time[rows][starts[:-1]], starts, state[rows], ids[rows], further[rows])
            self._run.add(pl.DataFrame(), heard)

    def links(self, open_end: Bools, open_start: Bools, with_style: bool = True) -> ChosenJoins | None:
        """Joins among the tracks whose end or start is still open. None if too few cuts could be made."""
        self._run.finish()
        if not self._run.tracks:
            return None
        problem = self._run.problem(training=None)
        count, pairs = len(problem.pieces), problem.pairs
        first, last = (
            own.reshape(-1, 2).T for own in _first_and_last_piece(problem.pieces, 2 * self._tracks)
        )
        is_cut = (last[0] >= 0) & (first[1] >= 0)
        if is_cut.sum() < LEAST_CUTS:
            return None
        cut_end, cut_start = _owners(last[0], is_cut, count), _owners(first[1], is_cut, count)
        real_end = _owners(np.where(last[1] >= 0, last[1], last[0]), open_end, count)
        real_start = _owners(np.where(first[0] >= 0, first[0], first[1]), open_start, count)

        # A cut is never paired with a real end or start. All such pairs are false, and from them the trees
        # would learn that whatever looks like a real change of id is no change.
        mendable = is_cut & (np.random.default_rng(1).random(self._tracks) >= _DEAD_END_SHARE)
        successor = np.full(count, -1)
        successor[last[0][mendable]] = first[1][mendable]
        old, new = cut_end[pairs.end], cut_start[pairs.start]
        rehearsed = (old >= 0) & (new >= 0) & ((old != new) | mendable[old])
        pairs = pairs.take(rehearsed | ((real_end[pairs.end] >= 0) & (real_start[pairs.start] >= 0)))
        fold = deal(self._tracks)
        end_fold, start_fold = (
            fold[own["pseudonym"] // 2] for own in (problem.pieces.ends, problem.pieces.starts)
        )
        labels = Labels(successor, end_fold, start_fold, cut_end >= 0, cut_start >= 0)
        scores = held_out_scores(TrainingPairs(problem.features, pairs, labels, with_style))

        chosen = best_successors(pairs, scores, count)[pairs.end] == pairs.start
        joins, scores = pairs.take(chosen), scores[chosen]
        known = cut_end[joins.end] >= 0
        right = (successor[joins.end] == joins.start)[known]
        real, chance = joins.take(~known), _calibrated(scores[~known], scores[known], right)
        unjudged, unlike_start = np.zeros((2, count), np.bool_)
        ends, starts = problem.pieces.ends, problem.pieces.starts
        unjudged[real_end >= 0] = _unlike(ends[real_end >= 0], ends[cut_end >= 0])
        unlike_start[real_start >= 0] = _unlike(starts[real_start >= 0], starts[cut_start >= 0])
        unjudged[real.end] |= unlike_start[real.start]
        unjudged[real.end] &= starts["time"][real.start] - ends["time"][real.end] > _BRIEF_SILENCE_S
        return ChosenJoins(
            real_end[real.end],
            real_start[real.start],
            np.where(unjudged[real.end], np.nan, chance),
            int(unjudged.sum()),
            int(mendable.sum()),
            float(right.sum() / mendable.sum()),
        )


def self_trained_tracks(heard: Observations, tracks: Ints, with_style: bool) -> Ints:
    """Per message: its sure track in ``tracks``, joined to others unless that is likely wrong."""
    names, track = np.unique(tracks, return_inverse=True)
    time, first, last = heard.row_time, np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.minimum.at(first, track, time)
    np.maximum.at(last, track, time)
    rehearsal, everyone = Rehearsal(first, last), np.ones(len(names), np.bool_)
    if rehearsal.planned_cuts < LEAST_CUTS:
        return tracks
    rehearsal.add(time, track, heard.state, heard.further)
    links = rehearsal.links(everyone, everyone, with_style)
    if links is None:
        return tracks
    successor, likely = np.full(len(names), -1), ~(links.chance < LIKELY)
    successor[links.old[likely]] = links.new[likely]
    return names[chains(successor)][track]
