"""Cutting tracks into *pieces* that are beyond doubt, and keeping a short description of each.

Between two pieces of one track may lie a *doubtful stretch*, in which a rival was near enough to be taken
for it. Both kinds are *segments*, and every message belongs to one.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane._numeric.elementary import squared_distance
from mixlane.traffic.neighbours import fill_grid, look_around, new_grid
from mixlane.traffic.observations import Observations

MOST_OPINIONS = 4
MOST_FURTHER = 6
SPANS_S = (0.4, 1.5, 5.0)
"""Over these times from each end of a piece, its acceleration and rate of turn are measured."""
CHORD = ("step", "chord_vx", "chord_vy", "chord_gain")
END = np.dtype(
    [
        *((name, np.float64) for name in ("time", "x", "y", "vx", "vy", "speed")),
        ("heading", np.float64),  # in radians, at the nearest moment at which it moved; NaN if it never did
        ("acceleration", np.float64, (len(SPANS_S),)),
        ("turn_rate", np.float64, (len(SPANS_S),)),
        # Of sparse messages: the step to the neighbouring one, the velocity that their positions give, and
        # how much faster that is than over the step before. NaN if the segment has too few.
        *((name, np.float64) for name in CHORD),
        ("further", np.float64, (MOST_FURTHER,)),
        ("opinion", np.int64, (MOST_OPINIONS,)),  # the track that each first-pass tracker puts it on
        ("pseudonym", np.int64),
        ("message", np.int64),
    ]
)
"""The first or the last message of a segment."""
STYLE = np.dtype(
    [
        (name, np.float64)
        for name in (
            "top_speed",
            "hardest_acceleration",
            "hardest_braking",
            "cruising_s",  # this and the following are sums over the segment
            "cruising_m",
            "accelerating_s",
            "accelerating_mps",
            "braking_s",
            "braking_mps",
            "standing_s",
            "moving_s",
            "moving_m",  # by the speeds that it sent
            "advance_m",  # by its positions, along its heading
            "slip_m",  # by its positions, across its heading
            "speed_jitter",
            "position_jitter",
        )
    ]
    + [(name, np.float64, (MOST_FURTHER,)) for name in ("further_sum", "further_count")]
)
SEGMENT = np.dtype(
    [("doubtful", np.bool_), ("previous", np.int64), ("closest_rival", np.float64), ("last_near", np.float64)]
)
Records = NDArray[np.void]
_MOVING_MPS, _CRUISING_MPS, _STEADY_MPS2 = 0.5, 5.0, 0.3
_LEAVING_DOUBT = 1.15
"""A rival must move this much further off to end the doubt than to begin it, so that it does not flicker."""
_LONGEST_STEP_S, _LONGEST_STEPS = 1.5, 2.5
"""A step that is longer than both, in seconds and in usual steps, is a silence and shows no driving style."""


class CuttingRule(NamedTuple):
    doubt_m: float
    """A message is in doubt if another's state is this near. 0 where pseudonyms leave no doubt."""
    jump_m: float
    """A track is cut where a message lies this much further off than its vehicle can have gone."""
    settling_s: float = 0.0
    """Under noise, only the filtered states tell who is near, and a doubt outlasts the rival by this."""
    sparse_step_s: float = 0.0
    """The usual step between a vehicle's messages, if they are sparse."""


@kernel
def _rivals(heard: Observations, estimates: Floats, radius: float) -> tuple[Floats, Ints, Floats]:
    """Per message: the squared distance to the nearest other, and the nearest estimate with its own."""
    state, grid = heard.state, new_grid(len(heard.state))
    nearest, rival, apart = np.full(len(state), np.inf), np.full(len(state), -1), np.full(len(state), np.inf)
    for scan in range(len(heard.time) if radius > 0.0 else 0):
        mask = fill_grid(grid, state, heard.starts[scan], heard.starts[scan + 1], radius)
        for m in range(heard.starts[scan], heard.starts[scan + 1]):
            for i in range(look_around(grid, mask, state, state[m, 0], state[m, 1], radius)):
                other = grid.found[i]
                if other != m:
                    nearest[m] = min(nearest[m], squared_distance(state, m, state, other, 4))
                    squared = squared_distance(estimates, m, estimates, other, 4)
                    if squared < apart[m]:
                        rival[m], apart[m] = other, squared
    return nearest, rival, apart


@inline
def _note_style(style: Any, end: Any, step: float, x: float, y: float, vx: float, vy: float) -> None:
    """From one step, given the ``end`` before it and the state after it."""
    speed = math.sqrt(vx * vx + vy * vy)
    change, smooth = speed - end.speed, end.acceleration[0]
    style.hardest_acceleration = max(style.hardest_acceleration, smooth)
    style.hardest_braking = max(style.hardest_braking, -smooth)
    if speed < _MOVING_MPS:
        style.standing_s += step
        return
    mean_vx, mean_vy = (vx + end.vx) / 2.0, (vy + end.vy) / 2.0
    mean_speed = max(math.sqrt(mean_vx**2 + mean_vy**2), 1e-9)
    advance = ((x - end.x) * mean_vx + (y - end.y) * mean_vy) / mean_speed
    slip = ((x - end.x) * mean_vy - (y - end.y) * mean_vx) / mean_speed
    style.moving_s += step
    style.moving_m += mean_speed * step
    style.advance_m += advance
    style.slip_m += slip
    style.speed_jitter += abs(change - smooth * step)
    style.position_jitter += abs(slip)
    if smooth > _STEADY_MPS2:
        style.accelerating_s += step
        style.accelerating_mps += change
    elif smooth < -_STEADY_MPS2:
        style.braking_s += step
        style.braking_mps -= change
    elif speed > _CRUISING_MPS:
        style.cruising_s += step
        style.cruising_m += speed * step


@inline
def _note_motion(start: Any, end: Any, time: float, speed: float, heading: float) -> None:
    """Running means at the end of a segment. Each becomes the start's too, until its span has passed."""
    step, age = time - end.time, time - start.time
    turn = (heading - end.heading + math.pi) % (2.0 * math.pi) - math.pi
    for i in range(len(SPANS_S)):
        weight = min(step / min(age, SPANS_S[i]), 1.0)
        end.acceleration[i] += weight * ((speed - end.speed) / step - end.acceleration[i])
        end.turn_rate[i] += weight * ((0.0 if math.isnan(turn) else turn) / step - end.turn_rate[i])
        if age - step < SPANS_S[i]:
            start.acceleration[i], start.turn_rate[i] = end.acceleration[i], end.turn_rate[i]


@inline
def _note_chord(start: Any, end: Any, time: float, x: float, y: float) -> None:
    """Store the duration, velocity and gain in speed of the latest step in ``end``, and once in ``start``."""
    step = time - end.time
    vx, vy = (x - end.x) / step, (y - end.y) / step
    end.chord_gain = math.hypot(vx, vy) - math.hypot(end.chord_vx, end.chord_vy)
    end.step, end.chord_vx, end.chord_vy = step, vx, vy
    if math.isnan(start.step):
        start.step, start.chord_vx, start.chord_vy = step, vx, vy
    elif math.isnan(start.chord_gain):
        start.chord_gain = end.chord_gain


@inline
def _breaks(end: Any, time: float, x: float, y: float, rule: CuttingRule) -> bool:
    step = time - end.time
    miss = math.sqrt((x - end.x - step * end.vx) ** 2 + (y - end.y - step * end.vy) ** 2)
    return step <= 0.0 or miss > rule.jump_m + 5.0 * step * step + 2.0 * end.speed * step


class _Tables(NamedTuple):
    segments: Records
    starts: Records
    ends: Records
    styles: Records
    latest: Ints
    """Per track, its latest segment or −1."""


@kernel
def _cut(
    heard: Observations,
    state: Floats,
    opinions: Ints,
    nearest: Floats,
    apart: Floats,
    tables: _Tables,
    count: int,
    first_message: int,
    rule: CuttingRule,
) -> tuple[Ints, int]:
    """Per message its segment, and the new number of segments. The tables have room for one per message."""
    segments, starts, ends, styles, latest = tables
    labels = np.empty(len(state), np.int64)
    for scan in range(len(heard.time)):
        time = heard.time[scan]
        for m in range(heard.starts[scan], heard.starts[scan + 1]):
            x, y, vx, vy = state[m, 0], state[m, 1], state[m, 2], state[m, 3]
            speed, s = math.sqrt(vx * vx + vy * vy), latest[opinions[0, m]]
            heading = math.atan2(vy, vx) if speed > _MOVING_MPS else math.nan
            near, doubtful, fresh = False, False, s < 0 or _breaks(ends[s], time, x, y, rule)
            if not fresh:
                distance = apart[m] if rule.settling_s > 0.0 else nearest[m]
                near = distance < rule.doubt_m * (_LEAVING_DOUBT if segments[s].doubtful else 1.0)
                doubtful = near or (segments[s].doubtful and time - segments[s].last_near < rule.settling_s)
            if fresh or doubtful != segments[s].doubtful:
                segments[count].doubtful, segments[count].previous = doubtful, -1 if fresh else s
                segments[count].closest_rival, ends[count].heading = np.inf, math.nan
                ends[count].step = ends[count].chord_gain = math.nan
                ends[count].chord_vx = ends[count].chord_vy = math.nan
                s, count, fresh = count, count + 1, True
            elif not doubtful:
                if time - ends[s].time <= max(_LONGEST_STEP_S, _LONGEST_STEPS * rule.sparse_step_s):
                    _note_style(styles[s], ends[s], time - ends[s].time, x, y, vx, vy)
                _note_motion(starts[s], ends[s], time, speed, heading)
                if rule.sparse_step_s > 0.0:
                    _note_chord(starts[s], ends[s], time, x, y)

            end = ends[s]
            end.time, end.x, end.y, end.vx, end.vy, end.speed = time, x, y, vx, vy, speed
            end.pseudonym, end.message = heard.pseudonym[m], first_message + m
            if not math.isnan(heading):
                end.heading = heading
            for i in range(min(heard.further.shape[1], MOST_FURTHER)):
                end.further[i] = heard.further[m, i]
                if not math.isnan(end.further[i]):
                    styles[s].further_sum[i] += end.further[i]
                    styles[s].further_count[i] += 1.0
            for i in range(len(opinions)):
                end.opinion[i] = opinions[i, m]
            if fresh:
                starts[s] = end
            elif math.isnan(starts[s].heading):
                starts[s].heading = heading
            styles[s].top_speed = max(styles[s].top_speed, speed)
            if near:
                segments[s].last_near = time
            segments[s].closest_rival = min(segments[s].closest_rival, apart[m])
            labels[m] = latest[opinions[0, m]] = s
    return labels, count


@dataclass(frozen=True)
class Pieces:
    """All that is known of a run's pieces, in order of their start. Arrays are per piece."""

    segment: Ints
    """Its number among all segments."""
    starts: Records
    ends: Records
    styles: Records
    stretch: Ints
    """The segment of the doubtful stretch that follows it, or −1."""
    stretch_ends: Records
    """The last message of that stretch, or else of the piece itself."""
    closest_rival: Floats
    resumed_by: Ints
    """The piece with which its track goes on after that stretch, or −1."""
    contact: Any
    """A sparse matrix: for how many scans the stretches after two pieces were each other's nearest rivals."""
    opinions: int
    further: int

    def __len__(self) -> int:
        return len(self.segment)

    @classmethod
    def apart(cls, starts: Records, ends: Records, styles: Records, further: int) -> "Pieces":
        """Pieces that are each a whole track, and have no doubt before or after them."""
        number, none = np.arange(len(starts)), np.full(len(starts), -1)
        starts["opinion"][:, 0] = ends["opinion"][:, 0] = number
        contact = sparse.csr_array((len(starts), len(starts)), dtype=np.float32)
        return cls(
            number, starts, ends, styles, none, ends, np.full(len(starts), np.inf), none, contact, 1, further
        )


class PieceCutter:
    """Takes tracks batch by batch, and keeps nothing per message."""

    def __init__(self, rule: CuttingRule) -> None:
        self._rule, self.segments, self._messages = CuttingRule(*map(float, rule)), 0, 0
        self._tables = _Tables(*(np.zeros(0, kind) for kind in (SEGMENT, END, END, STYLE, np.int64)))
        self._contacts: list[tuple[Ints, Ints]] = [(np.empty(0, np.int64), np.empty(0, np.int64))]
        self._opinions = self._further = 0

    def add(self, heard: Observations, estimates: Floats, opinions: Ints) -> Ints:
        """Per message, its segment. ``opinions`` has a row of labels per tracker, and the first is cut."""
        self._make_room(len(estimates), int(opinions[0].max(initial=-1)) + 1)
        nearest, rival, apart = _rivals(
            heard, estimates, (2.0 if self._rule.settling_s else _LEAVING_DOUBT) * self._rule.doubt_m
        )
        nearest, apart = np.sqrt(nearest), np.sqrt(apart)
        labels, self.segments = _cut(
            heard,
            estimates,
            opinions,
            nearest,
            apart,
            self._tables,
            self.segments,
            self._messages,
            self._rule,
        )
        self._messages += len(labels)
        self._opinions, self._further = len(opinions), min(heard.further.shape[1], MOST_FURTHER)
        near = np.flatnonzero(self._tables.segments["doubtful"][labels] & (rival >= 0))
        self._contacts.append(np.unique(labels[near] << 32 | labels[rival[near]], return_counts=True))
        return labels

    def _make_room(self, messages: int, tracks: int) -> None:
        *tables, latest = self._tables
        if self.segments + messages > len(tables[0]):
            tables = [
                np.concatenate((table, np.zeros(len(table) // 2 + messages, table.dtype))) for table in tables
            ]
        if tracks > len(latest):
            latest = np.concatenate((latest, np.full(2 * tracks - len(latest), -1)))
        self._tables = _Tables._make([*tables, latest])

    def pieces(self) -> Pieces:
        segments, starts, ends, styles = (table[: self.segments] for table in self._tables[:4])
        doubtful, previous = segments["doubtful"], segments["previous"]
        sure = np.flatnonzero(~doubtful)
        piece_of = np.cumsum(~doubtful) - 1
        piece_of[doubtful] = piece_of[previous[doubtful]]  # a stretch counts to the piece before it
        stretch, resumed_by = np.full((2, len(sure)), -1)
        stretch[piece_of[doubtful]] = np.flatnonzero(doubtful)
        resuming = sure[previous[sure] >= 0]
        resumed_by[piece_of[previous[resuming]]] = piece_of[resuming]

        keys, scans = map(np.concatenate, zip(*self._contacts, strict=True))
        pairs = piece_of[keys >> 32], piece_of[keys & 0xFFFFFFFF]
        contact = sparse.csr_array((scans.astype(np.float32), pairs), shape=(len(sure), len(sure)))
        last = np.where(stretch >= 0, stretch, sure)
        return Pieces(
            sure,
            starts[sure],
            ends[sure],
            styles[sure],
            stretch,
            ends[last],
            segments["closest_rival"][last],
            resumed_by,
            contact + contact.T,
            self._opinions,
            self._further,
        )
