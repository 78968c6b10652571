"""Extending the list of pairs to wherever the true joints lie, however far that is in space and time.

Each round looks at the true joints that the list still misses, fits where their starts lie from their ends,
and gives every end the starts that fit best. So the reach and the number of candidates come from the data.
The labels set only these few numbers, and no pair is listed because it is true.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.attacks.learned.candidates import Pairs, merged
from mixlane.attacks.learned.features import velocity_at
from mixlane.attacks.learned.pieces import Records

_ROUNDS = 5
_MISSED_SHARE = 0.01
"""The rounds end when no more than this share of the joints is missed."""
_FEWEST_PER_END, _MOST_PER_END = 4, 600
_PAIRS_PER_JOINT, _PAIRS_PER_NEEDED_JOINT = 1000, 4000
"""A longer list must find one more joint with so many more pairs. A joint among more rivals is seldom won."""
_NEEDED_SHARE = 0.75
"""Until this share of the joints is listed, they are *needed*, and may cost more."""
_PAIRS_TIMES_ENDS = 4e6
"""With few ends, pairs are cheap. One more joint is then worth this many, divided by the number of ends."""
_SAMPLE = 1000
_USUAL = 75
"""The percentile of the misses that counts as one unit of distance."""


class Side(NamedTuple):
    """The ends or the starts of all pieces."""

    place: Floats
    velocity: Floats
    clock: Floats
    """The time, or the number of the period for a moved piece. NaN for a piece that takes no part."""

    @classmethod
    def of(cls, records: Records, clock: Floats | Ints) -> "Side":
        return cls(
            np.column_stack((records["x"], records["y"])), velocity_at(records), clock.astype(np.float64)
        )

    def points(self, carried_s: float, delay: float) -> Floats:
        """Rows of place, velocity and clock, after driving on for ``carried_s`` and waiting for ``delay``."""
        return np.column_stack((self.place + carried_s * self.velocity, self.velocity, self.clock + delay))


def _fitted_points(ends: Side, starts: Side, missed: Pairs, in_real_time: bool) -> tuple[Floats, Floats]:
    """Points for all ends and all starts, such that those of the ``missed`` joints lie near each other."""
    move = starts.place[missed.start] - ends.place[missed.end]
    velocity = (starts.velocity[missed.start] + ends.velocity[missed.end]) / 2.0
    carried_s = float(np.median((move * velocity).sum(axis=1) / (np.square(velocity).sum(axis=1) + 1.0)))
    delay = float(np.median(starts.clock[missed.start] - ends.clock[missed.end]))
    one, other = ends.points(carried_s / 2.0, delay), starts.points(-carried_s / 2.0, 0.0)
    miss = np.abs(other[missed.start] - one[missed.end])
    metres, mps, clock = np.percentile([np.hypot(*miss.T[:2]), np.hypot(*miss.T[2:4]), miss.T[4]], _USUAL, 1)
    clock += 0.05 + 0.01 * abs(delay) if in_real_time else 0.3
    unit = np.array([metres + 1.0, metres + 1.0, mps + 0.5, mps + 0.5, clock])
    return one / unit, other / unit


def _list_length(rank: Ints, missed: int, needed: float, ends: int, most: int) -> int:
    """How many starts per end are worth their pairs, given the ranks of a sample of the ``missed`` ones."""
    found = np.bincount(rank, minlength=most + 1)[:most].cumsum() * missed / len(rank)
    worth = found * max(_PAIRS_PER_JOINT, _PAIRS_TIMES_ENDS / ends)
    gain = worth + np.clip(needed, 0.0, found) * _PAIRS_PER_NEEDED_JOINT - np.arange(1, most + 1) * ends
    return min(max(int(np.argmax(gain)) + 1, _FEWEST_PER_END), most) if gain.max() > 0.0 else 0


def extended(
    pairs: Pairs, ends: Side, starts: Side, successor: Ints, asking: Bools, room: int, in_real_time: bool
) -> Pairs:
    """Return ``pairs`` with at most ``room`` more, for the ends that are ``asking``."""
    offered, asked = (
        np.flatnonzero(np.isfinite(starts.clock)),
        np.flatnonzero(asking & np.isfinite(ends.clock)),
    )
    joined = asked[(successor[asked] >= 0) & np.isfinite(starts.clock[successor[asked]])]
    for _ in range(_ROUNDS):
        missed = joined[~pairs.joints_listed(successor)[joined]]
        # Half of the room is saved for joints of another kind.
        most = min(_MOST_PER_END, len(offered), room // (2 * max(len(asked), 1)))
        if len(missed) <= _MISSED_SHARE * (successor >= 0).sum() or not most:
            break
        one, other = _fitted_points(ends, starts, Pairs(missed, successor[missed]), in_real_time)
        tree, sample = KDTree(other[offered]), missed[:: len(missed) // _SAMPLE + 1]
        is_true = offered[tree.query(one[sample], range(1, most + 1))[1]] == successor[sample, None]
        rank = np.where(is_true.any(axis=1), is_true.argmax(axis=1), most)
        needed = len(missed) - (1.0 - _NEEDED_SHARE) * (successor >= 0).sum()
        if not (length := _list_length(rank, len(missed), needed, len(asked), most)):
            break
        new = Pairs(asked.repeat(length), offered[tree.query(one[asked], range(1, length + 1))[1].ravel()])
        possible = starts.clock[new.start] > ends.clock[new.end] if in_real_time else new.start != new.end
        before, pairs = len(pairs.end), merged([pairs, new.take(possible)])
        room -= len(pairs.end) - before
    return pairs
