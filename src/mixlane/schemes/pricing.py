"""Settling one price for a whole trace.

Distortion usually falls smoothly as the price rises, and one search meets the goal. It jumps where the
best cut or the best points change abruptly. If the goal lies inside a jump, three remedies follow in turn,
and each keeps the entropy exact:

1. Spread the scans' prices by a millionth, so that scans that are alike cross the jump one by one.
2. Keep the cut of either side, and move the price of the points and the draw.
3. Keep the points too, and move the price of the draw alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mixlane.progress import silent
from mixlane.schemes.mechanism import Mechanism, Prices
from mixlane.schemes.protocol import Work, state_weights
from mixlane.theory.compiled import Floats
from mixlane.theory.search import PROHIBITIVE, Found, find_price
from mixlane.traffic.table import GOLDEN, Scans

LOWEST_PRICE = 1e-9
"""Merges vehicles that are kilometres apart, and still prefers the nearer of two partners."""
NEARLY_ALL = 0.9991
_SAMPLE_ROWS = 1 << 17
_LARGER_SAMPLE = 12
"""One scan in so many."""
_SPREAD = 1e-6
_NEAR_MISS = 0.012


@dataclass(frozen=True)
class Tariff:
    cut: float
    points: float
    draw: float
    spread: float = 0.0

    @classmethod
    def flat(cls, price: float, spread: float = 0.0) -> "Tariff":
        return cls(price, price, price, spread)

    def prices(self, scans: Scans) -> Prices:
        factor = 1.0 + self.spread * ((scans.first_row + scans.starts[:-1]) * GOLDEN % 1.0)
        return Prices(self.cut * factor, self.points * factor, self.draw * factor)


@dataclass(frozen=True)
class Goal:
    """At most this distortion per message, or else at least this entropy per message."""

    cost: float | None
    nats: float | None

    def strain(self, cost: float, nats: float) -> float:
        """How much of the goal these figures per message use, as a share. It must stay below 1."""
        return cost / self.cost if self.cost is not None else (self.nats or 0.0) / max(nats, 1e-300)

    def met_closely(self, cost: float, nats: float) -> bool:
        return NEARLY_ALL <= self.strain(cost, nats) < 1.0 - 1e-12


@dataclass(frozen=True)
class Settled:
    tariff: Tariff
    cost: float
    nats: float
    """Both per message."""
    guessed: bool = False
    """The figures are those of a nearby tariff. Whoever uses this one must check that it meets the goal."""


def _scan_totals(mechanism: Mechanism, tariff: Tariff, tau: float, scans: Scans) -> Floats:
    state = scans.state * state_weights(tau, scans.state.shape[1])
    plan = mechanism.plan(state, scans.starts, tariff.prices(scans))
    return np.array([np.add.reduceat(values, scans.starts[:-1]) for values in (plan.cost, plan.nats)])


class _Search:
    """Prices are turned by a dial, which is the price for a budget and its inverse for a target in bits.

    Either way the goal's strain falls as the dial rises.
    """

    def __init__(self, work: Work, mechanism: Mechanism, tau: float, goal: Goal) -> None:
        self._work, self._mechanism, self._tau, self._goal = work, mechanism, tau, goal
        self.tried: dict[Tariff, Settled] = {}

    def turned(self, value: float) -> float:
        return value if self._goal.nats is None else 1.0 / value

    def at(self, tariff: Tariff) -> Settled:
        if tariff not in self.tried:
            chunks = self._work.chunks(f"Settling the price, pass {len(self.tried) + 1}")
            totals = self._work.pool.map(partial(_scan_totals, self._mechanism, tariff, self._tau), chunks)
            cost, nats = np.concatenate(list(totals), axis=1).sum(axis=1) / len(self._work.trace)
            self.tried[tariff] = Settled(tariff, float(cost), float(nats))
        return self.tried[tariff]

    def strain(self, result: Settled) -> float:
        return self._goal.strain(result.cost, result.nats)

    def miss(self, price: float) -> float:
        """The logarithm of the strain, less that of the middle of what is close enough."""
        return math.log(max(self.strain(self.at(Tariff.flat(price))), 1e-300) / math.sqrt(NEARLY_ALL))

    def corrected(self, price: float, slope: float) -> float:
        """One Newton step, unless it would be too long to trust."""
        step = -self.miss(price) / slope
        return self.turned(self.turned(price) * math.exp(step)) if abs(step) < 0.5 else price

    def guess(self, price: float, slope: float) -> Settled | None:
        """Correct a price that nearly meets the goal, and leave the check to the pass that sends."""
        for _ in range(2):
            result, better = self.at(Tariff.flat(price)), self.corrected(price, slope)
            if self._goal.met_closely(result.cost, result.nats):
                return result
            if abs(self.miss(price)) < _NEAR_MISS and LOWEST_PRICE < better != price:
                return replace(result, tariff=Tariff.flat(better), guessed=True)
            price = max(better, LOWEST_PRICE)
        return None

    def run(
        self,
        tariff: Callable[[float], Tariff],
        start: float,
        slack: tuple[float, float],
        slope: float = -1.0,
        prices: tuple[float, float] = (LOWEST_PRICE, PROHIBITIVE),
        resolution: float = _SPREAD / 10,
    ) -> Found:
        """Search one family of tariffs. The result's ``price`` and ``overspending`` are prices again."""
        low, high = sorted(map(self.turned, prices))
        found = find_price(
            lambda dial: self.strain(self.at(tariff(self.turned(dial)))),
            1.0,
            start=self.turned(start),
            slope=slope,
            slack=slack,
            resolution=resolution,
            bounds=(low, high),
        )
        beyond = found.overspending and self.turned(found.overspending)
        return replace(found, price=self.turned(found.price), overspending=beyond)

    def close_enough(self) -> list[Settled]:
        return [result for result in self.tried.values() if self._goal.met_closely(result.cost, result.nats)]

    def bridge(self, one: float, other: float, slack: tuple[float, float]) -> None:
        """Try the remedies for a jump between two prices."""
        around = min(one, other) / (1.0 + _SPREAD), max(one, other)
        found = self.run(partial(Tariff.flat, spread=_SPREAD), one, slack, prices=around, resolution=1e-13)
        if self.close_enough():
            return
        sides = [Tariff.flat(price, _SPREAD) for price in (found.price, found.overspending) if price]
        for side in sides:
            self.run(partial(_with_cut, side), side.points, slack)
        if self.close_enough():
            return
        for tariff in (
            sorted(self.tried, key=lambda tried: abs(self.strain(self.at(tried)) - 1.0))[:2] + sides
        ):
            # Far above the points' own price, the permanent could underflow.
            self.run(
                partial(_with_points, tariff), tariff.draw, slack, prices=(LOWEST_PRICE, 4 * tariff.points)
            )


def _with_cut(tariff: Tariff, price: float) -> Tariff:
    return replace(tariff, points=price, draw=price)


def _with_points(tariff: Tariff, price: float) -> Tariff:
    return replace(tariff, draw=price)


def _estimate(work: Work, mechanism: Mechanism, tau: float, goal: Goal, start: float) -> tuple[float, float]:
    """The price and the strain's slope there, from a small sample of scans, and then from a larger one."""

    def sample(rows: int) -> _Search:
        quiet = replace(work, trace=work.trace.sample(rows), progress=silent)
        return _Search(quiet, mechanism, tau, goal)

    small = sample(_SAMPLE_ROWS)
    price = small.run(Tariff.flat, start, (-0.01, 0.01), resolution=1e-3).price
    rise = abs(small.miss(price * 1.03) - small.miss(price))
    slope = -rise / math.log(1.03) if rise > 0.0 else -1.0
    rows = len(work.trace) // _LARGER_SAMPLE
    return (sample(rows) if rows > 2 * _SAMPLE_ROWS else small).corrected(price, slope), slope


def settle_price(work: Work, mechanism: Mechanism, tau: float, goal: Goal) -> Settled:
    """The tariff that meets the goal most closely, or the lowest price if the goal lies beyond it."""
    search = _Search(work, mechanism, tau, goal)
    if goal.cost == 0.0 or goal.nats == 0.0:
        return search.at(Tariff.flat(PROHIBITIVE))
    start, slope = 0.1 / math.sqrt(goal.cost or 4.0), -1.0
    if len(work.trace) > 2 * _SAMPLE_ROWS:
        start, slope = _estimate(work, mechanism, tau, goal, start)
        if work.may_guess and (guess := search.guess(start, slope)):
            return guess

    exact = 1e-10 if mechanism.group_size == 2 else 1e-7
    slack = (1e-11, exact) if mechanism.far_sighted else (1e-9, 1.0 - NEARLY_ALL)
    found = search.run(Tariff.flat, start, slack, slope)
    if found.overspending is None:
        return search.at(Tariff.flat(found.price))
    if not search.close_enough():
        search.bridge(found.price, found.overspending, (slack[0], max(slack[1], 1e-4)))

    def merit(result: Settled) -> float:
        """Using the budget up breaks ties, but is never worth a loss of entropy."""
        if goal.nats is not None:
            return -result.cost
        return result.nats * (1.0 + 1e-5 * (search.strain(result) >= NEARLY_ALL))

    return max((result for result in search.tried.values() if search.strain(result) < 1.0 - 1e-12), key=merit)
