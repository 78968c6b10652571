"""One group in one scan: the leader's plan, a member's check of it, and the bits that it earned."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane._numeric.elementary import LN2
from mixlane.live.earth import State, from_metres, in_metres
from mixlane.live.protocol.messages import Absurd, Answer, Beacon, Seat, SendStatus
from mixlane.live.settings import VehicleSettings
from mixlane.theory.fleet import admit, assess, draw_points, plan_group, remaining_entropy
from mixlane.theory.group import Workspace, new_workspace

Draws = Callable[[int], Floats]
"""Returns so many secret numbers, uniform from 0 to 1."""
CAM_ROUNDING_M = 0.01
_FARTHEST_MEMBER_M = 120.0
"""From its leader. Within twice this distance, the earth is flat to a millimetre per shift limit."""
_LEAST_CHANCE = 1e-12
"""A less likely point is taken for a lie."""
_SAME_POINT_M = 1e-6
"""Two machines may turn degrees into metres with this much difference."""
_MOST_BITS_PER_MISS = math.log2(math.e)


def lead(own: State, followers: Mapping[int, Beacon], settings: VehicleSettings, draws: Draws) -> Answer:
    """A leader's answer to the beacons that named it, which are listed by their senders' tokens."""
    near = {
        token: beacon.state
        for token, beacon in followers.items()
        if beacon.state and own.gap(beacon.state) <= _FARTHEST_MEMBER_M
    }
    tokens, roster = np.array(list(near), np.int64), np.empty(settings.group_size, np.int64)
    size = admit(in_metres([*near.values(), own], own), tokens, len(near), settings.group_size, roster)
    if not size:
        return Answer()
    members = tokens[roster[:size]].tolist()
    states, beacons = [near[token] for token in members], [followers[token] for token in members]
    prices, balances = np.array([b.price for b in beacons]), np.array([b.balance for b in beacons])
    max_shift = max(min(beacon.max_shift for beacon in beacons) - CAM_ROUNDING_M, 0.0)
    work, chosen = new_workspace(size, len(own)), np.arange(size)
    work.states[:] = in_metres(states, states[0])
    mixing = (
        size > 1 and plan_group(work, size, prices, balances, max_shift, settings.pull, np.empty(size)) > 0.0
    )
    if mixing:
        draw_points(work, size, draws(size), chosen)
    points = map(tuple, (work.points if mixing else work.states).tolist())
    seats = map(Seat, members, states, prices.tolist(), points, chosen.tolist())
    return Answer(tuple(seats), mixing, max_shift)


def _loaded(answer: Answer) -> tuple[Workspace, Floats]:
    """A workspace with the answer's states and points, and its prices."""
    states = [seat.state for seat in answer.seats]
    work = new_workspace(len(states), len(states[0]))
    work.states[:], work.points[:] = in_metres(states, states[0]), [seat.point for seat in answer.seats]
    return work, np.array([seat.price for seat in answer.seats])


class Share(NamedTuple):
    """A member's part in an answer that it has checked."""

    answer: Answer
    points: list[State]
    """All of the group's."""
    partners: list[State]
    """The true states of the other members."""
    own_point: State
    cost: float
    nu: float
    """The probability that it does not send its likeliest point."""
    price: float


def checked_share(answer: Answer, seat: int, beacon: Beacon, pull: float) -> Share:
    """The share of the member in this ``seat``, who sent ``beacon``. Raises Absurd if it must not take part.

    The member computes its expected error itself, so no leader can break its budget or its shift limit. An
    honest answer passes whatever was drawn, so a refusal says nothing of the draw.

    With no pull, the points must be the members' states, and it sends one of those to the last bit.
    """
    own, origin, size = answer.seats[seat], answer.seats[0].state, len(answer.seats)
    if own.state != beacon.state or size < 2 or own.state.gap(origin) > 2.0 * _FARTHEST_MEMBER_M:
        raise Absurd
    (work, prices), costs = _loaded(answer), np.full(size, np.nan)
    assess(work, size, prices, answer.max_shift, costs)
    points = from_metres(work.points, origin) if pull else [one.state for one in answer.seats]
    chances = work.marginals[seat].tolist()
    possible = (point for point, chance in zip(points, chances, strict=True) if chance != 0.0)
    if not (
        costs[seat] <= beacon.balance
        and (pull or np.abs(work.points - work.states).max() <= _SAME_POINT_M)
        and abs(sum(chances) - 1.0) < 1e-6
        and all(work.marginals[k, one.sends] > _LEAST_CHANCE for k, one in enumerate(answer.seats))
        and all(point.possible and own.state.gap(point) <= beacon.max_shift for point in possible)
    ):
        raise Absurd
    partners = [one.state for one in answer.seats if one is not own]
    return Share(
        answer, points, partners, points[own.sends], float(costs[seat]), 1.0 - max(chances), own.price
    )


def _bits_among(answer: Answer, sent: Sequence[bool]) -> float:
    (work, prices), chosen = _loaded(answer), np.array([seat.sends for seat in answer.seats])
    return remaining_entropy(work, len(chosen), prices, answer.max_shift, chosen, np.array(sent)) / LN2


def counted_bits(answer: Answer, statuses: Sequence[SendStatus]) -> float:
    """The group's bits, given what became of each member's CAM. They can be negative.

    Only punctual members count. A miss also casts doubt on other scans: a car that is too slow for early
    moments is not the sender of an early CAM. If it misses with probability q, its punctual scans give away
    at most log₂ 1/(1 − q) bits each, which is under log₂ e per miss. And in a group of K, the order matters
    in at most K·q of the scans, which bounds the loss where there is little to lose. Each miss is charged the
    lesser bound, so the total is a lower bound on average.
    """
    bits = _bits_among(answer, [status is SendStatus.ON_TIME for status in statuses])
    if misses := statuses.count(SendStatus.MISSED):
        senders = [status is not SendStatus.FELL_BACK for status in statuses]
        bits -= misses * min(_MOST_BITS_PER_MISS, (sum(senders) - 1) * _bits_among(answer, senders) + bits)
    return bits
