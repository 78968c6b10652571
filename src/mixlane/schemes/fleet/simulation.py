"""Every car of a trace following the rules of :mod:`mixlane.theory.fleet`, scan by scan."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane._numeric.elementary import squared_distance
from mixlane.schemes.fleet.radio import ANSWER, BEACON, Radio, arrives
from mixlane.theory.fleet import (
    REMEMBERED_SCANS,
    VIEW_M,
    Pacing,
    View,
    admit,
    choose_leader,
    draw_points,
    plan_group,
    remaining_entropy,
    scramble,
    seconds_to_mid_epoch,
    wished_price,
)
from mixlane.theory.group import Workspace, new_workspace
from mixlane.traffic.levels import HEADROOM, STEEP_GRADE
from mixlane.traffic.neighbours import fill_grid, look_around, new_grid
from mixlane.traffic.table import Scans

TRUE_STATE = -1
"""In place of a point's number: the car sends its true state."""
_NEVER = -(1 << 62)
_VIEW_MARGIN_M = 10.0
"""An older beacon may put a car this much nearer than its latest does."""
_CAR = np.dtype(
    [
        ("token", np.int64),
        ("balance", np.float64),
        ("scans", np.int64),  # in which it has had a state
        ("latest", np.int64),  # the last of those
        ("row", np.int64),  # its row in that scan
        ("leader", np.int64),  # as a vehicle's index
        ("epoch", np.int64),  # for which it chose that leader
        ("level", np.float64),
        ("beacon_scan", np.int64, (REMEMBERED_SCANS,)),  # its last beacons, by scan modulo their number
        ("beacon_price", np.float64, (REMEMBERED_SCANS,)),
        ("beacon_state", np.float64, (REMEMBERED_SCANS, 4)),
    ]
)
_Cars = NDArray[np.void]


class Rules(NamedTuple):
    """All that the cars' decisions depend on, besides the traffic."""

    largest: int
    max_shift: float
    pull: float
    tau: float
    epoch: int
    """In scans."""
    pacing: Pacing
    radio: Radio


class Outcome(NamedTuple):
    """What the fleet did, per row. Only ``point`` and ``nats`` depend on the secret draws."""

    partition: Ints
    """The first member of the row's group, which is the row itself if it has none."""
    points: Floats
    """A group stores its points in its members' rows, which says nothing of who sends which."""
    price: Floats
    cost: Floats
    """The expected squared error."""
    point: Ints
    """The row that holds the point which this row sends, or TRUE_STATE."""
    nats: Floats


class _Group(NamedTuple):
    """Working space for one leader. All but ``work`` have an entry per member."""

    work: Workspace
    rows: Ints
    prices: Floats
    balances: Floats
    costs: Floats
    draws: Floats
    chosen: Ints
    answered: NDArray[np.bool_]


@inline
def _on_one_level(car: Any, other: Any, squared_gap: float) -> bool:
    return not (car.level - other.level) ** 2 > max(HEADROOM**2, STEEP_GRADE**2 * squared_gap)


@inline
def _foresee(target: Floats, row: int, car: Any, heard_in: int, scan: int, rules: Rules) -> None:
    """Carry a car's beacon on to the middle of the epoch."""
    slot = heard_in % REMEMBERED_SCANS
    ahead = seconds_to_mid_epoch(heard_in, scan, rules.epoch, rules.pacing.rate) / rules.tau
    for axis in range(2):
        target[row, 2 + axis] = car.beacon_state[slot, 2 + axis]
        target[row, axis] = car.beacon_state[slot, axis] + ahead * car.beacon_state[slot, 2 + axis]


@inline
def _last_heard(car: Any, other: Any, scan: int, radio: Radio) -> int:
    """The latest remembered scan in which ``car`` got a beacon of ``other`` on its own level, or _NEVER."""
    for earlier in range(scan - 1, scan - 1 - REMEMBERED_SCANS, -1):
        slot = earlier % REMEMBERED_SCANS
        if car.beacon_scan[slot] == earlier and other.beacon_scan[slot] == earlier:
            gap = (car.beacon_state[slot, 0] - other.beacon_state[slot, 0]) ** 2
            gap += (car.beacon_state[slot, 1] - other.beacon_state[slot, 1]) ** 2
            if arrives(radio, BEACON, earlier, other.token, car.token, gap):
                return earlier if _on_one_level(car, other, gap) else _NEVER
    return _NEVER


@kernel
def _choose_leaders(cars: _Cars, choosing: Ints, recent: Ints, scan: int, rules: Rules) -> None:
    """Let each of the ``choosing`` cars name a leader among the ``recent`` ones that it has heard."""
    places, grid = np.empty((len(recent), 4)), new_grid(len(recent))
    for i in range(len(recent)):
        _foresee(places, i, cars[recent[i]], cars[recent[i]].latest, scan, rules)
    radius = VIEW_M + _VIEW_MARGIN_M
    mask = fill_grid(grid, places, 0, len(recent), radius)
    view = View(np.empty((len(recent), 4)), np.empty(len(recent)), np.empty(len(recent), np.int64))
    vehicles = np.empty(len(recent), np.int64)
    for own in choosing:
        car = cars[own]
        count: Any = np.int64(0)  # a plain 0 would compile `choose_leader` twice
        _foresee(view.states, 0, car, car.latest, scan, rules)
        found = look_around(grid, mask, places, view.states[0, 0], view.states[0, 1], radius)
        for i in range(-1, found):
            other = own if i < 0 else recent[grid.found[i]]
            heard_in = _last_heard(car, cars[other], scan, rules.radio)
            if heard_in != _NEVER and (i < 0 or other != own):
                _foresee(view.states, count, cars[other], heard_in, scan, rules)
                view.prices[count] = cars[other].beacon_price[heard_in % REMEMBERED_SCANS]
                view.tokens[count], vehicles[count] = cars[other].token, other
                count += 1
        chosen = choose_leader(view, count, rules.largest, rules.max_shift) if count > 1 else 0
        car.leader, car.epoch = vehicles[chosen], scan // rules.epoch


@inline
def _share_out(group: _Group, size: int, nats: float, shares: Floats) -> None:
    """Share the entropy among those who sent points, by the Gini impurity of the point that each sends."""
    marginals, senders, total = group.work.marginals, 0, 0.0
    for k in range(size):
        senders += group.answered[k]
    place = 0
    for k in range(size):
        if group.answered[k]:
            for j in range(senders):
                shares[group.rows[k]] += marginals[place, j] * max(1.0 - marginals[place, j], 0.0)
            total += shares[group.rows[k]]
            place += 1
    for k in range(size):
        shares[group.rows[k]] *= nats / total if total > 0.0 else 0.0


@kernel
def _mix(
    cars: _Cars,
    vehicle: Ints,
    state: Floats,
    draws: Floats,
    leader: Any,
    group: _Group,
    size: int,
    rules: Rules,
    out: Outcome,
) -> None:
    """Plan and draw for one group, and charge the members whom the leader's answer reaches."""
    work, rows = group.work, group.rows
    for k in range(size):
        group.prices[k], group.balances[k] = out.price[rows[k]], cars[vehicle[rows[k]]].balance
        group.draws[k] = draws[rows[k]]
        for axis in range(state.shape[1]):
            work.states[k, axis] = state[rows[k], axis]
    nats = plan_group(work, size, group.prices, group.balances, rules.max_shift, rules.pull, group.costs)
    if nats == 0.0:
        return
    draw_points(work, size, group.draws, group.chosen)
    everyone = True
    for k in range(size):
        row, car = rows[k], cars[vehicle[rows[k]]]
        out.partition[row], out.price[row] = rows[0], group.prices[k]
        for axis in range(state.shape[1]):
            out.points[row, axis] = work.points[k, axis]
        gap = squared_distance(state, row, state, leader.row, 2)
        group.answered[k] = arrives(rules.radio, ANSWER, leader.latest, leader.token, car.token, gap)
        everyone &= group.answered[k]
        if group.answered[k]:
            out.point[row], out.cost[row] = rows[group.chosen[k]], group.costs[k]
            car.balance -= group.costs[k]
    if not everyone:
        nats = remaining_entropy(work, size, group.prices, rules.max_shift, group.chosen, group.answered)
    if nats > 0.0:
        _share_out(group, size, nats, out.nats)


@kernel
def _drive(
    cars: _Cars,
    recent: Ints,
    known: int,
    numbers: Ints,
    starts: Ints,
    vehicle: Ints,
    state: Floats,
    level: Floats,
    draws: Floats,
    rules: Rules,
    work: Workspace,
    out: Outcome,
) -> int:
    """Run the scans with these ``numbers``.

    The first ``known`` entries of ``recent`` list the cars that were lately on the road, and it has room for
    one more per row. Returns their number after the last scan.
    """
    most, largest = len(vehicle), rules.largest
    floats, ints = np.empty((4, largest)), np.empty((3, largest), np.int64)
    roster, answered = ints[2], np.empty(largest, np.bool_)
    group = _Group(work, ints[0], floats[0], floats[1], floats[2], floats[3], ints[1], answered)
    first_follower, next_follower = np.empty(len(vehicle), np.int64), np.empty(len(vehicle), np.int64)
    listed, tokens, places = np.empty(most, np.int64), np.empty(most, np.int64), np.empty((most + 1, 2))
    for index, scan in enumerate(numbers):
        first, stop = starts[index], starts[index + 1]
        before, known, count = known, 0, 0
        for i in range(before):
            recent[known] = recent[i]
            known += cars[recent[i]].latest >= scan - REMEMBERED_SCANS
        for row in range(first, stop):
            car = cars[vehicle[row]]
            if car.latest < scan - REMEMBERED_SCANS:
                car.leader, car.epoch = vehicle[row], _NEVER
            elif car.epoch != scan // rules.epoch:
                listed[count] = vehicle[row]
                count += 1
        if count:
            _choose_leaders(cars, listed[:count], recent[:known], scan, rules)

        slot = scan % REMEMBERED_SCANS
        for row in range(first, stop):  # every car earns, and sends its beacon
            car = cars[vehicle[row]]
            if car.latest < scan - REMEMBERED_SCANS:
                recent[known] = vehicle[row]
                known += 1
            car.balance += rules.pacing.income
            car.scans, car.latest, car.row, car.level = car.scans + 1, scan, row, level[row]
            out.price[row] = wished_price(rules.pacing, car.balance, car.scans)
            car.beacon_scan[slot], car.beacon_price[slot] = scan, out.price[row]
            for axis in range(4):
                car.beacon_state[slot, axis] = state[row, axis]
            first_follower[row] = -1

        for row in range(first, stop):  # each leader lists the beacons that reach it and name it
            car = cars[vehicle[row]]
            leader = cars[car.leader]
            if leader.latest == scan:
                gap = squared_distance(state, row, state, leader.row, 2)
                heard = arrives(rules.radio, BEACON, scan, car.token, leader.token, gap)
                if heard and _on_one_level(car, leader, gap):
                    next_follower[row], first_follower[leader.row] = first_follower[leader.row], row

        for row in range(first, stop):
            follower, count = first_follower[row], 0
            while follower >= 0:
                listed[count], tokens[count] = follower, cars[vehicle[follower]].token
                places[count, 0], places[count, 1] = state[follower, 0], state[follower, 1]
                follower, count = next_follower[follower], count + 1
            if count > 1:
                places[count, 0], places[count, 1] = state[row, 0], state[row, 1]
                size = admit(places, tokens, count, largest, roster)
                for k in range(size):
                    group.rows[k] = listed[roster[k]]
                _mix(cars, vehicle, state, draws, cars[vehicle[row]], group, size, rules, out)
    return known


@kernel
def tokens_of(vehicles: int) -> Ints:
    """The token of each simulated vehicle. Tokens only break ties, so here they need not be secret."""
    tokens = np.empty(vehicles, np.int64)
    for vehicle in range(vehicles):
        tokens[vehicle] = scramble(vehicle)
    return tokens


class Simulation:
    """Takes a trace's scans in time order, and remembers each car's balance, leader and last beacons."""

    def __init__(self, rules: Rules, vehicles: int) -> None:
        self._rules, self._cars = rules, np.zeros(vehicles, _CAR)
        self._cars["token"] = tokens_of(vehicles)
        self._cars["latest"] = self._cars["beacon_scan"] = _NEVER
        self._recent: Ints = np.empty(0, np.int64)
        self._first_time: float | None = None

    def run(self, scans: Scans, state: Floats, level: Floats | None, draws: Floats) -> Outcome:
        """Drive the next scans. ``state`` is theirs in metres, and ``draws`` has a uniform number per row."""
        rows, rate = len(scans), self._rules.pacing.rate
        if self._first_time is None:
            self._first_time = float(scans.time[0])
        numbers = np.rint((scans.time - self._first_time) * rate).astype(np.int64)
        numbers += round(self._first_time * rate)
        price, cost, nats = np.zeros((3, rows))
        out = Outcome(np.arange(rows), state.copy(), price, cost, np.full(rows, TRUE_STATE), nats)
        heights = np.full(rows, math.nan) if level is None else np.array(level, np.float64)
        starts, vehicle = np.array(scans.starts, np.int64), np.array(scans.vehicle, np.int64)
        known, recent = len(self._recent), np.append(self._recent, np.empty(rows, np.int64))
        work = new_workspace(self._rules.largest, state.shape[1])
        known = _drive(
            self._cars, recent, known, numbers, starts, vehicle, state, heights, draws, self._rules, work, out
        )
        self._recent = recent[:known].copy()
        return out
