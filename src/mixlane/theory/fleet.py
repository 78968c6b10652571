"""The rules by which the cars of a fleet form groups, set their prices and draw, each from what it hears.

The scheme ``fleet`` and the live vehicle both follow these functions. A state is in metres throughout.

1. In every scan each car broadcasts a *beacon*: its state, its balance, its :func:`wished_price`, and the
   leader that it has chosen. A car is known by its *token*, a random number.
2. Once an *epoch*, each car cuts its neighbourhood into groups, and :func:`choose_leader` names its own
   group's leader. Neighbours hear nearly the same beacons, so they nearly always agree.
3. In every scan a leader takes those who named it (:func:`admit`), computes their points
   (:func:`plan_group`), and draws who sends which (:func:`draw_points`).

A car names one leader, so no car is ever in two groups, whatever is lost. No point depends on a
logarithm or a power, whose last bit can differ between machines.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints, inline, kernel
from mixlane._numeric.elementary import squared_distance
from mixlane.theory.group import Workspace, compute_marginals, compute_weights, optimise_points
from mixlane.theory.permanent import sample
from mixlane.theory.profile import Profile

EPOCH_S = 1.0
REMEMBERED_SCANS = 3
"""A neighbour counts if one of its last so many beacons arrived, so a lost one seldom changes a group."""
VIEW_M = 40.0
MOST_IN_VIEW = 20
"""A car's neighbourhood is itself and its nearest neighbours: this many in all, within VIEW_M."""
LOWEST_PRICE, HIGHEST_PRICE = 1e-9, 1e9

_USUAL_PRICE_AT_1_M = 0.035
_RESERVE_S = 20.0
_PLENTY = 5.0
"""These three shape :func:`wished_price`. They come from a coarse search on simulated and real traffic, in
which the bits changed by only a few per cent over a factor of two in any of them."""
_HORIZON = 3.0
"""Two cars with β·distance² above this do not seek a group. They would swap once in over 400 scans."""
_SHIFT_ALLOWANCE = 1.1
"""Nor do those further apart than this many shift limits. They may be nearer for part of the epoch."""
_TIE_SHARE, _SAME_STATE_M2 = 0.02, 1e-6
"""Each pair's distance is changed by up to this share, by its tokens. Cars in an evenly spaced queue then
agree on which gaps are the shortest, although each rounds differently and sees only a part of the queue."""
_TOLERANCE = 1e-4
"""The search for points stops when a step gains fewer nats than this."""
_FIRST_RAISE, _MOST_RAISES = 1.15, 8
_LEAST_NATS = 1e-5
_PAYABLE_SHARE = 1.0 - 1e-9
"""Of a balance. The rest covers rounding, when a member checks its cost on another machine."""


class Pacing(NamedTuple):
    """How a car earns and spends its budget."""

    income: float
    """The squared error that it earns in each scan, in m²."""
    usual_price: float
    """The price that it wishes for when its savings are just the reserve that it aims for."""
    rate: float
    """Scans a second."""


def pacing_for(rms: float, rate: float, profile: Profile | None = None) -> Pacing:
    """The pacing for a budget. The usual price suits city traffic, or else the gaps of ``profile``."""
    if rms == 0.0:
        return Pacing(0.0, HIGHEST_PRICE, float(rate))
    price = _USUAL_PRICE_AT_1_M / rms if profile is None else profile.price(2.0 * rms**2)
    return Pacing(float(rms) ** 2, min(max(price, LOWEST_PRICE), HIGHEST_PRICE), float(rate))


def epoch_scans(rate: float) -> int:
    """The length of an epoch. Epochs begin at the scans whose number is a multiple of it."""
    return max(round(EPOCH_S * rate), 1)


@inline
def wished_price(pacing: Pacing, balance: float, scans: int) -> float:
    """The price that a car with this balance wishes for, after driving for this many scans.

    It aims for a reserve that grows with its trip, up to _RESERVE_S of income. Bits are cheapest at an even
    price, so near that reserve the wish changes only slowly. It falls fast once savings are plentiful, since
    they are lost when the trip ends.
    """
    if not balance > 0.0:
        return HIGHEST_PRICE
    horizon = _RESERVE_S * pacing.rate
    saved = balance / (pacing.income * horizon * scans / (scans + horizon))
    price = pacing.usual_price / math.sqrt(math.sqrt(saved)) / (1.0 + (saved / _PLENTY) ** 2)
    return min(max(price, LOWEST_PRICE), HIGHEST_PRICE)


@inline
def scramble(value: int) -> int:
    """A number below 2⁶³ that looks random: the output function of SplitMix64. It keeps no secret."""
    mixed = np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(1))  # type: ignore[return-value]


@inline
def as_share(scrambled: int) -> float:
    """A result of :func:`scramble` as a number from 0 to 1."""
    return scrambled * 2.0**-63


class View(NamedTuple):
    """The latest beacons that a car has heard, with its own in row 0."""

    states: Floats
    """Position and velocity·τ, as they will be in the middle of the epoch."""
    prices: Floats
    tokens: Ints


@inline
def seconds_to_mid_epoch(heard_in: int, scan: int, epoch: int, rate: float) -> float:
    """From the scan of a beacon to the middle of the epoch that ``scan`` lies in."""
    return (scan // epoch * epoch - heard_in + (epoch - 1) / 2.0) / rate


@inline
def _nearest(states: Floats, count: int, centre: int, radius: float, most: int, rows: Ints) -> int:
    """Fill ``rows`` with up to ``most`` rows within ``radius`` of row ``centre``, nearest first."""
    kept = 0
    for row in range(count):
        apart = squared_distance(states, centre, states, row, 2)
        if apart <= radius * radius:
            place = kept
            while place and squared_distance(states, centre, states, rows[place - 1], 2) > apart:
                if place < most:
                    rows[place] = rows[place - 1]
                place -= 1
            if place < most:
                rows[place], kept = row, min(kept + 1, most)
    return kept


@inline
def _bring_least_to(place: int, cost: Floats, ends: Ints, count: int) -> None:
    """One step of a selection sort, which suits a list that is short and seldom needed to its end."""
    least = place
    for other in range(place + 1, count):
        least = other if cost[other] < cost[least] else least
    cost[place], cost[least] = cost[least], cost[place]
    ends[place], ends[least] = ends[least], ends[place]


@kernel
def choose_leader(view: View, count: int, largest: int, max_shift: float) -> int:
    """The row of the leader of row 0, among the first ``count`` rows of the view.

    Pairs are joined, the cheapest to mix first, unless a group would exceed ``largest``. A group's leader is
    one of its cheapest pair. Views that differ at their edges still agree on that pair, and so on the leader.
    """
    states, prices, tokens = view
    rows = np.empty(MOST_IN_VIEW, np.int64)
    size = _nearest(states, count, 0, VIEW_M, MOST_IN_VIEW, rows)
    cost, ends, pairs = np.empty(size * size // 2), np.empty(size * size // 2, np.int64), 0
    reach = _SHIFT_ALLOWANCE * max_shift
    for i in range(size):
        for j in range(i):
            a, b = rows[i], rows[j]
            price = 2.0 * prices[a] * prices[b] / (prices[a] + prices[b])
            squared = squared_distance(states, a, states, b, 4)
            if price * squared <= _HORIZON and squared_distance(states, a, states, b, 2) <= reach * reach:
                jitter = 1.0 + _TIE_SHARE * as_share(scramble(tokens[a] ^ tokens[b]))
                cost[pairs], ends[pairs] = price * (squared + _SAME_STATE_M2) * jitter, i * MOST_IN_VIEW + j
                pairs += 1
    leader, members, cheapest = np.arange(size), np.ones(size, np.int64), np.full(size, np.inf)
    for pair in range(pairs):
        _bring_least_to(pair, cost, ends, pairs)
        one, other = leader[ends[pair] // MOST_IN_VIEW], leader[ends[pair] % MOST_IN_VIEW]
        if one != other and members[one] + members[other] <= largest:
            if (cheapest[other], tokens[rows[other]]) < (cheapest[one], tokens[rows[one]]):
                one, other = other, one
            members[one] += members[other]
            cheapest[one] = min(cheapest[one], cost[pair])
            for i in range(size):
                if leader[i] == other:
                    leader[i] = one
            if members[leader[0]] == largest:
                break
    return rows[leader[0]]


@kernel
def admit(states: Floats, tokens: Ints, count: int, largest: int, roster: Ints) -> int:
    """Fill ``roster`` with the rows of a leader's group, in the order of their tokens, and return its size.

    The first ``count`` rows are the cars that named the leader, and the next is the leader's own. If too many
    named it, the nearest are taken.
    """
    size = _nearest(states, count, count, math.inf, largest, roster)
    for i in range(size):
        for j in range(i, 0, -1):
            if tokens[roster[j]] < tokens[roster[j - 1]]:
                roster[j], roster[j - 1] = roster[j - 1], roster[j]
    return size


@inline
def _set_prices(work: Workspace, size: int, prices: Floats) -> float:
    """Express the members' prices as multiples of their harmonic mean, and return that mean."""
    total = 0.0
    for k in range(size):
        total += 1.0 / prices[k]
    for k in range(size):
        work.price_factors[k] = prices[k] * total / size
    return size / total


@kernel
def assess(work: Workspace, size: int, prices: Floats, max_shift: float, costs: Floats) -> float:
    """The entropy in nats for the workspace's states and points. Also fills in the members' ``costs``.

    A cost is an expected squared error. The result is NaN if the points cannot be shared out.
    """
    permanent = compute_weights(work, size, _set_prices(work, size, prices), max_shift)
    if not permanent > 0.0:
        return math.nan
    compute_marginals(work, size)
    nats = math.log(permanent)
    for k in range(size):
        costs[k] = 0.0
        for j in range(size):
            costs[k] += work.marginals[k, j] * work.squared_distances[k, j]
        nats += prices[k] * costs[k]
    return max(nats, 0.0)


@kernel
def plan_group(
    work: Workspace, size: int, prices: Floats, balances: Floats, max_shift: float, pull: float, costs: Floats
) -> float:
    """Place the points for the workspace's states, and return the entropy in nats, or 0 for no mixing.

    ``prices`` holds the members' wishes. Each member keeps its own, so a rich car moves further than a poor
    one. If a member could not pay, its price is raised in place, which draws the points toward it.
    """
    factor = _FIRST_RAISE
    for _ in range(_MOST_RAISES):
        for k in range(size):
            for axis in range(work.states.shape[1]):
                work.points[k, axis] = work.states[k, axis]
        optimise_points(work, size, _set_prices(work, size, prices), max_shift, _TOLERANCE, pull)
        nats, payable = assess(work, size, prices, max_shift, costs), True
        for k in range(size):
            if not costs[k] <= balances[k] * _PAYABLE_SHARE:
                payable = False
                prices[k] = min(prices[k] * factor, HIGHEST_PRICE)
        if payable:
            return nats if nats >= _LEAST_NATS else 0.0
        factor *= math.sqrt(factor)
    return 0.0


@kernel
def draw_points(work: Workspace, size: int, draws: Floats, chosen: Ints) -> None:
    """After :func:`plan_group`, draw each member's point into ``chosen``, from one uniform number each."""
    sample(work.weights, size, work.forward, draws, chosen)


@kernel
def remaining_entropy(
    work: Workspace, size: int, prices: Floats, max_shift: float, chosen: Ints, sent: Bools
) -> float:
    """The nats that are left if only some members ``sent`` their points. It overwrites the workspace.

    The eavesdropper sees which points are missing. What remains is the same mechanism on the other rows and
    columns of W. Afterwards the workspace holds those, in the order of the members.
    """
    points, kept_prices = work.best_points, np.empty(size)
    kept: Any = np.int64(0)  # a plain 0 would compile `assess` twice
    for k in range(size):
        if sent[k]:
            for axis in range(points.shape[1]):
                work.states[kept, axis], points[kept, axis] = (
                    work.states[k, axis],
                    work.points[chosen[k], axis],
                )
            kept_prices[kept] = prices[k]
            kept += 1
    for k in range(kept):
        for axis in range(points.shape[1]):
            work.points[k, axis] = points[k, axis]
    nats = assess(work, kept, kept_prices, max_shift, np.empty(size)) if kept > 1 else 0.0
    return nats if nats > 0.0 else 0.0
