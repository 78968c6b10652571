"""Finding the one price at which a whole trace meets its goal: an error budget, or a target in bits.

Distortion usually falls smoothly as the price rises, so one root search meets the goal. But it jumps
where the best groups or the best points change abruptly. If the goal lies inside such a jump, three remedies
are tried in turn. The entropy stays exact under each.

1. Vary the price from scan to scan by a millionth, so that similar scans cross the jump one by one.
2. Keep the groups from one side of the jump, and search the price of the points and the draw.
3. Keep the points too, and search the price of the draw alone.

Finding groups and points is most of the work. A long trace has it done only once, at a price estimated from
samples. The third remedy then corrects the estimate's small error, and loses very little entropy.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane._numeric.search import PROHIBITIVE, Found, find_price
from mixlane.progress import silent
from mixlane.schemes.joint.mechanism import GroupLayout, Mechanism, ScanPrices
from mixlane.schemes.records import Within
from mixlane.schemes.sending import Work, state_weights
from mixlane.traffic.spool import SpooledArrays
from mixlane.traffic.table import GOLDEN, Scans

LOWEST_PRICE = 1e-9
"""Merges vehicles that are kilometres apart, and still prefers the nearer of two partners."""
LEAST_USAGE = 0.9991
"""A goal is met closely if at least this share of it is used. That is 99.9%, with a margin for rounding."""
_MOST_USAGE = 1.0 - 1e-12
"""Just under 1, so that adding the errors up in another order cannot exceed the budget."""
_LOOSE_SLACK = 1e-9, 1.0 - LEAST_USAGE
"""The least and the most of the goal that a search on a large trace may leave unused."""
_LEAST_EXACT_SLACK, _PAIR_SLACK, _GROUP_SLACK = 1e-11, 1e-10, 1e-7
"""The same for a small trace. Pairs have a closed form, so they are solved more exactly than groups."""
_JUMP_SLACK, _JUMP_RESOLUTION = 1e-4, 1e-13
"""Inside a jump, this much of the goal may stay unused, and prices are resolved almost to the last bit."""
_SAMPLE_ROWS = 1 << 17
"""The first sample of a long trace. It is small enough to search on many times."""
_SAMPLE_SLACK, _SAMPLE_RESOLUTION = (-0.01, 0.01), 1e-3
"""A sample gives only an estimate, so a rough search on it will do."""
_LARGER_SAMPLE = 12
"""The second sample, which corrects the first one's estimate, takes one scan in this many."""
_SPREAD = 1e-6
"""The share by which the first remedy varies the price."""
_SLOPE_STEP = 1.03
"""Slopes are measured between two prices in this ratio, which is wide enough to average over small jumps."""
_LONGEST_NEWTON_STEP = 0.5
"""In the logarithm of the price. A slope says little about prices further away."""
_MOST_DRAW_RATIO = 4
"""Of the draw's price to that of the points. Far above it, the permanent could underflow."""
_USAGE_BONUS = 1e-5
"""Of two results whose entropies are within this share, the one that uses the budget up wins."""
_TINY = 1e-300
"""Stands in for 0 in a divisor or a logarithm."""
_DRAW_LEEWAY = 1.08
"""The factor by which the draw's price may correct an estimate. That loses under 0.1% of the entropy."""
Price = Annotated[float, Within(_TINY, sys.float_info.max)]


@dataclass(frozen=True)
class Prices:
    """The price at each of the mechanism's steps, as in ScanPrices. A summary stores these fields by name."""

    cut: Price
    points: Price
    draw: Price
    spread: Annotated[float, Within(0.0, 1.0)] = 0.0
    """Each scan's prices are raised by up to this share."""

    @classmethod
    def uniform(cls, price: float, spread: float = 0.0) -> "Prices":
        return cls(price, price, price, spread)

    def per_scan(self, scans: Scans) -> ScanPrices:
        factor = 1.0 + self.spread * ((scans.first_row + scans.starts[:-1]) * GOLDEN % 1.0)
        return ScanPrices(self.cut * factor, self.points * factor, self.draw * factor)


@dataclass(frozen=True)
class Goal:
    """What the prices must achieve per message: at most this distortion, or else at least this entropy."""

    cost: float | None
    nats: float | None

    def usage(self, cost: float, nats: float) -> float:
        """How much of the goal these figures per message use, as a share. It must stay below 1."""
        return cost / self.cost if self.cost is not None else (self.nats or 0.0) / max(nats, _TINY)

    def met_closely(self, cost: float, nats: float) -> bool:
        return LEAST_USAGE <= self.usage(cost, nats) < _MOST_USAGE


@dataclass(frozen=True)
class PriceTrial:
    """The distortion and the entropy, both per message, that some prices give on the whole trace."""

    prices: Prices
    cost: float
    nats: float


def _scan_totals(
    mechanism: Mechanism, prices: Prices, tau: float, scans: Scans
) -> tuple[Floats, GroupLayout | None]:
    """Distortion and entropy per scan, and the layout unless the chunk came with it."""
    state = scans.state * state_weights(tau, scans.state.shape[1])
    plan = mechanism.plan(
        state, scans.starts, prices.per_scan(scans), scans.cached, scans.extras.get("level")
    )
    totals = np.array([np.add.reduceat(values, scans.starts[:-1]) for values in (plan.cost, plan.nats)])
    return totals, None if scans.cached else plan.layout


class _PriceSearch:
    """Root searches on one trace, which remember every outcome.

    The *search value* is the price for an error budget, and its inverse for a target in bits. Either way,
    the share of the goal that is used falls as the search value rises. A *family* is a function that turns
    one number into Prices, and so decides which of the three prices a search moves.
    """

    def __init__(self, work: Work, mechanism: Mechanism, tau: float, goal: Goal) -> None:
        self._work, self._mechanism, self._tau, self._goal = work, mechanism, tau, goal
        self.tried: dict[Prices, PriceTrial] = {}
        self._laid_out: Prices | None = None

    def search_value(self, value: float) -> float:
        """Turns a price into a search value, and a search value back into a price."""
        return value if self._goal.nats is None else 1.0 / value

    def forget_other_layouts(self, prices: Prices) -> None:
        """Empty the work's cache, unless the layout in it is the one that these prices give."""
        if self._laid_out != (laid_out := replace(prices, draw=0.0)):
            self._work.cache.clear()
            self._laid_out = laid_out

    def at(self, prices: Prices) -> PriceTrial:
        if prices not in self.tried:
            self.forget_other_layouts(prices)
            total = partial(_scan_totals, self._mechanism, prices, self._tau)
            totals = self._work.passing(total, f"Settling the price, pass {len(self.tried) + 1}")
            cost, nats = np.concatenate(totals, axis=1).sum(axis=1) / len(self._work.trace)
            self.tried[prices] = PriceTrial(prices, float(cost), float(nats))
        return self.tried[prices]

    def usage(self, result: PriceTrial) -> float:
        return self._goal.usage(result.cost, result.nats)

    def log_error(self, prices: Prices) -> float:
        """ln(usage / ideal usage). The ideal lies midway between the least that is accepted and 1."""
        return math.log(max(self.usage(self.at(prices)), _TINY) / math.sqrt(LEAST_USAGE))

    def slope(self, family: Callable[[float], Prices], price: float) -> float:
        """The derivative of the log error by the logarithm of the search value, within one family."""
        rise = abs(self.log_error(family(price)) - self.log_error(family(price * _SLOPE_STEP)))
        return -rise / math.log(_SLOPE_STEP) if rise > 0.0 else -1.0

    def newton_step(self, price: float, slope: float) -> float:
        """One Newton step, unless it would be too long to trust."""
        step = -self.log_error(Prices.uniform(price)) / slope
        return (
            max(self.search_value(self.search_value(price) * math.exp(step)), LOWEST_PRICE)
            if abs(step) < _LONGEST_NEWTON_STEP
            else price
        )

    def run(
        self,
        family: Callable[[float], Prices],
        start: float,
        slack: tuple[float, float],
        slope: float = -1.0,
        bounds: tuple[float, float] = (LOWEST_PRICE, PROHIBITIVE),
        resolution: float = _SPREAD / 10,
    ) -> Found:
        """Search one family of prices. The result holds prices, not search values."""
        low, high = sorted(map(self.search_value, bounds))
        found = find_price(
            lambda value: self.usage(self.at(family(self.search_value(value)))),
            1.0,
            start=self.search_value(start),
            slope=slope,
            slack=slack,
            resolution=resolution,
            bounds=(low, high),
        )
        beyond = found.overspending and self.search_value(found.overspending)
        return replace(found, price=self.search_value(found.price), overspending=beyond)

    def close_enough(self) -> list[PriceTrial]:
        return [result for result in self.tried.values() if self._goal.met_closely(result.cost, result.nats)]

    def search_jump(self, one: float, other: float, slack: tuple[float, float]) -> None:
        """Try the remedies for a jump between two prices."""
        around = min(one, other) / (1.0 + _SPREAD), max(one, other)
        found = self.run(
            partial(Prices.uniform, spread=_SPREAD), one, slack, bounds=around, resolution=_JUMP_RESOLUTION
        )
        if self.close_enough():
            return
        sides = [Prices.uniform(price, _SPREAD) for price in (found.price, found.overspending) if price]
        for side in sides:
            self.run(partial(_keeping_groups, side), side.points, slack)
        if self.close_enough():
            return
        nearest = sorted(self.tried, key=lambda tried: abs(self.usage(self.at(tried)) - 1.0))[:2]
        for prices in nearest + sides:
            bounds = LOWEST_PRICE, _MOST_DRAW_RATIO * prices.points
            self.run(partial(_keeping_points, prices), prices.draw, slack, bounds=bounds)

    def best(self, start: float, slope: float = -1.0) -> PriceTrial:
        """The best outcome within the goal, by a full search from the price ``start``."""
        exact = _PAIR_SLACK if self._mechanism.group_size == 2 else _GROUP_SLACK
        slack = (_LEAST_EXACT_SLACK, exact) if self._mechanism.far_sighted else _LOOSE_SLACK
        found = self.run(Prices.uniform, start, slack, slope)
        if found.overspending is None:
            return self.at(Prices.uniform(found.price))
        if not self.close_enough():
            self.search_jump(found.price, found.overspending, (slack[0], max(slack[1], _JUMP_SLACK)))
        return max((r for r in self.tried.values() if self.usage(r) < _MOST_USAGE), key=self._merit)

    def _merit(self, result: PriceTrial) -> float:
        """Rate a result. Higher is better: less error for a target in bits, and else more entropy."""
        if self._goal.nats is not None:
            return -result.cost
        return result.nats * (1.0 + _USAGE_BONUS * (self.usage(result) >= LEAST_USAGE))

    def from_estimate(self, price: float, slope: float, draw_slope: float) -> PriceTrial:
        """Keep the layout of a price that nearly meets the goal, and move the price of the draw a little."""
        for _ in range(2):
            draw, leeway = self.newton_step(price, draw_slope), (price / _DRAW_LEEWAY, price * _DRAW_LEEWAY)
            if not self.close_enough() and draw != price and leeway[0] < draw < leeway[1]:
                self.run(
                    partial(_keeping_points, Prices.uniform(price)), draw, _LOOSE_SLACK, draw_slope, leeway
                )
            if close := self.close_enough():
                return close[-1]
            price = self.newton_step(price, slope)
        return self.best(price, slope)


def _keeping_groups(prices: Prices, price: float) -> Prices:
    return replace(prices, points=price, draw=price)


def _keeping_points(prices: Prices, price: float) -> Prices:
    return replace(prices, draw=price)


class _PriceEstimate(NamedTuple):
    price: float
    slope: float
    draw_slope: float
    """``slope`` holds when all three prices move together, and this one when only the draw's does."""


def _estimate(work: Work, mechanism: Mechanism, tau: float, goal: Goal, start: float) -> _PriceEstimate:
    """Search a small sample of scans for the price, and correct that price on a larger sample."""

    def sample(rows: int) -> _PriceSearch:
        quiet = replace(work, trace=work.trace.sample(rows), progress=silent, cache=SpooledArrays())
        return _PriceSearch(quiet, mechanism, tau, goal)

    small, rows = sample(_SAMPLE_ROWS), len(work.trace) // _LARGER_SAMPLE
    price = small.run(Prices.uniform, start, _SAMPLE_SLACK, resolution=_SAMPLE_RESOLUTION).price
    draw_slope = small.slope(partial(_keeping_points, Prices.uniform(price)), price)
    slope = small.slope(Prices.uniform, price)
    larger = sample(rows) if rows > 2 * _SAMPLE_ROWS else small
    return _PriceEstimate(larger.newton_step(price, slope), slope, draw_slope)


def find_prices(work: Work, mechanism: Mechanism, tau: float, goal: Goal) -> PriceTrial:
    """The prices that meet the goal most closely, or the lowest price if the goal lies beyond it.

    The work's cache is left with their layout, or empty.
    """
    search = _PriceSearch(work, mechanism, tau, goal)
    start = 0.1 / math.sqrt(goal.cost or 4.0)  # a first guess: 0.1 over the RMS budget, or else over 2 m
    if goal.cost == 0.0 or goal.nats == 0.0:
        outcome = search.at(Prices.uniform(PROHIBITIVE))
    elif len(work.trace) > 2 * _SAMPLE_ROWS:
        outcome = search.from_estimate(*_estimate(work, mechanism, tau, goal, start))
    else:
        outcome = search.best(start)
    search.forget_other_layouts(outcome.prices)
    return outcome
