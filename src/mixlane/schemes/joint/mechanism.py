"""The joint mechanism at given prices: which groups form, which points they send, and at what cost.

The *price* β is the entropy, in nats, that one m² of squared error must buy. A *partition* gives each row the
first row of its group. A group's *gain* is its entropy less β times its distortion.
"""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from mixlane._numeric import components
from mixlane._numeric.compiled import Bools, Floats, Ints, kernel
from mixlane.schemes.joint import groups, mixing, partitions
from mixlane.schemes.joint.mixing import UNMIXED, GroupSettings, Placement
from mixlane.schemes.records import Within
from mixlane.schemes.settings import LARGEST_GROUP
from mixlane.theory.allocation import confusion_cap
from mixlane.traffic.levels import on_one_level, without_groups_across_levels
from mixlane.traffic.neighbours import Edges, near_pairs

_AFFINITY_SCALE_M = 10.0
"""The distance that the local search counts as near. It is fixed, so that no price changes its result."""
_EQUAL_GAIN = 1e-12
"""Gains closer than this differ only by rounding. The earlier candidate then wins."""
_NO_DRAWS = np.empty(0)


def widest_gap(max_shift: float, pull: float) -> float:
    """How far apart two vehicles that mix can be. Only a full pull reaches beyond the shift limit."""
    return 2.0 * max_shift if pull == 1.0 else max_shift


class ScanPrices(NamedTuple):
    """Per scan, the price at each of the mechanism's three steps.

    They are usually equal. :mod:`mixlane.schemes.joint.pricing` says when they differ.
    """

    cut: Floats
    """For cutting the scan into groups."""
    points: Floats
    """For placing each group's points."""
    draw: Floats
    """For drawing who sends which point."""


class GroupLayout(NamedTuple):
    """The groups and their points, per row. Both are slow to find, and the draw's price changes neither."""

    partition: Ints
    points: Floats
    inward: Floats


@dataclass(frozen=True)
class Plan:
    """The groups, their points and what they yield. Arrays are per row. Only ``sender`` depends on draws."""

    partition: Ints
    placed: Placement
    price: Floats
    """The price of the draw."""
    nu: Floats
    """At the first row of a pair, the probability ν that the two swap points."""
    cost: Floats
    """The expected squared error."""
    nats: Floats
    """The row's share of its group's entropy."""
    sender: Ints
    """The row that sends this row's point. It is empty in a plan that was made without draws."""

    @property
    def layout(self) -> GroupLayout:
        return GroupLayout(self.partition, self.placed.points, self.placed.inward)


class _Choice(NamedTuple):
    partition: Ints
    placed: Placement
    pair_points: Floats
    """The points that would be sent if all groups were pairs."""


@dataclass(frozen=True)
class Mechanism:
    """Plans a scan's groups and points at given prices. A summary stores these fields, for the replay."""

    group_size: Annotated[int, Within(2, LARGEST_GROUP)]
    phi: Annotated[float, Within(0.0, 1.0)]
    max_shift: Annotated[float, Within(0.0, 1e15)]
    tolerance: Annotated[float, Within(1e-15, 1.0)]
    """The search for a group's points stops when a step gains fewer nats than this."""
    horizon: Annotated[float, Within(1.0, 1e4)]
    """Vehicles with βΔ² above this are not joined into larger groups. They would gain about exp(−βΔ²)."""
    far_sighted: bool
    """Whether to list neighbours beyond the horizon too. The candidate partitions then suit every price."""
    pull: Annotated[float, Within(0.0, 1.0)] = 1.0
    """How far the points go, from the true states at 0 to the best points at 1."""

    @property
    def group_settings(self) -> GroupSettings:
        return GroupSettings(
            self.group_size, self.max_shift, confusion_cap(self.phi), self.tolerance, float(self.pull)
        )

    def plan(
        self,
        state: Floats,
        starts: Ints,
        prices: ScanPrices,
        layout: tuple[Any, ...] = (),
        level: Floats | None = None,
        draws: Floats = _NO_DRAWS,
    ) -> Plan:
        """Form the groups, place their points, and compute each row's expected error and entropy.

        ``state`` is in metres throughout: position, velocity·τ and acceleration·τ²/2.

        To save time, pass the ``layout`` of an earlier plan that differed only in the price of the draw.
        ``level`` is each row's height, if some vehicles pass above others. ``draws`` are a secret uniform
        number per row, and decide who sends which point.
        """
        if layout:
            partition, points, inward = layout
            placed = Placement(*components.members(partition), points, inward)
        else:
            partition, placed = self._lay_out(state, starts, prices, level)
        price = np.repeat(prices.draw, np.diff(starts))
        cost, nats, nu = mixing.assess_pairs(state, placed, price, self.group_settings)
        sender = mixing.draw_pairs(placed, nu, draws) if len(draws) else np.empty(0, np.int64)
        if self.group_size > 2:
            out = groups.Assessment(cost, nats, draws, sender)
            groups.assess_groups(state, placed, price, self.group_settings, out)
        return Plan(partition, placed, price, nu, cost, nats, sender)

    def _lay_out(
        self, state: Floats, starts: Ints, prices: ScanPrices, level: Floats | None
    ) -> tuple[Ints, Placement]:
        sizes = np.diff(starts)
        cut_price, points_price = np.repeat(prices.cut, sizes), np.repeat(prices.points, sizes)
        reach = np.full(len(sizes), np.inf) if self.far_sighted else np.sqrt(self.horizon / 2 / prices.cut)
        edges = on_one_level(
            near_pairs(state, starts, widest_gap(self.max_shift, self.pull), reach), state, level
        )
        pairs = components.join(len(state), edges.a, edges.b, 2)
        if self.group_size == 2:
            return pairs, self._place_pairs(state, pairs, cut_price, points_price, np.empty(0))
        partition, placed, pair_points = self._best_partition(state, edges, pairs, cut_price, level)
        if not np.array_equal(prices.cut, prices.points):
            gain, wanted = np.zeros(len(state)), np.ones(len(state), np.bool_)
            placed = self._place_pairs(state, partition, cut_price, points_price, gain)
            groups.place_groups(state, placed, pair_points, wanted, points_price, self.group_settings, gain)
        return partition, placed

    def _place_pairs(
        self, state: Floats, partition: Ints, cut_price: Floats, points_price: Floats, gain: Floats
    ) -> Placement:
        placed = Placement(*components.members(partition), state.copy(), np.full(len(state), UNMIXED))
        mixing.place_pairs(state, placed, cut_price, points_price, self.group_settings, gain)
        return placed

    def _candidates(self, state: Floats, edges: Edges, price: Floats) -> list[Ints]:
        """Two partitions: one that joins nearest neighbours first, and that one after a local search."""
        greedy = components.join(len(state), edges.a, edges.b, self.group_size)
        improved = partitions.improve(state, edges, greedy, self.group_size, _AFFINITY_SCALE_M)
        # Each group is then split into the parts that neighbours within the horizon connect.
        near = 2.0 * price.take(edges.a) * edges.squared <= self.horizon
        if near.all():  # as is usual. The greedy groups are then connected already.
            return [greedy, self._connected_parts(improved, edges.a, edges.b)]
        return [self._connected_parts(group, edges.a[near], edges.b[near]) for group in (greedy, improved)]

    def _connected_parts(self, group: Ints, a: Ints, b: Ints) -> Ints:
        inside = np.flatnonzero(group.take(a) == group.take(b))
        return components.join(len(group), a.take(inside), b.take(inside), self.group_size)

    def _best_partition(
        self, state: Floats, edges: Edges, pairs: Ints, price: Floats, level: Floats | None
    ) -> _Choice:
        """In each region where the candidate partitions differ, take the one with the highest gain.

        Pairs are a candidate, so larger groups never do worse than pairs. The candidates are fixed and their
        gains are exact, so a larger budget cannot lead to a worse partition.
        """
        candidates = self._candidates(state, edges, price)
        options = [pairs, *(without_groups_across_levels(option, state, level) for option in candidates)]
        gains = np.zeros((len(options), len(state)))
        placed = [
            self._place_pairs(state, option, price, price, gain)
            for option, gain in zip(options, gains, strict=True)
        ]
        pair_points = placed[0].points
        for i in range(1, len(options)):  # a group that the candidate before has too is not placed again
            new = _differs(options[i], options[i - 1]) if i > 1 else np.ones(len(state), np.bool_)
            groups.place_groups(state, placed[i], pair_points, new, price, self.group_settings, gains[i])
            if i > 1:
                _copy_rows(placed[i].points, placed[i - 1].points, ~new)
                gains[i] = np.where(new, gains[i], gains[i - 1])

        # No candidate has a group that crosses a region's border, so each region can choose by itself.
        region = components.overlay(options)
        totals = np.array([np.bincount(region, gain, len(state)) for gain in gains])
        good_enough, winner = totals.max(axis=0) - _EQUAL_GAIN, np.zeros(len(state), np.int8)
        for i in range(1, len(options)):  # the first that is good enough
            winner += (winner == i - 1) & (totals[i - 1] < good_enough)
        winner = winner.take(region)
        partition, points, inward = pairs, pair_points.copy(), placed[0].inward
        for i in range(1, len(options)):
            won = winner == i
            partition, inward = np.where(won, options[i], partition), np.where(won, placed[i].inward, inward)
            _copy_rows(points, placed[i].points, won)
        return _Choice(partition, Placement(*components.members(partition), points, inward), pair_points)


MECHANISMS: dict[int, type[Mechanism]] = {1: Mechanism}
"""Each version of the mechanism that a stored run may name. The audit replays a run with its own version.

A change that moves any point, however slightly, needs a new row for :class:`Mechanism`. The old row then gets
a subclass that keeps the old computation.
"""
MECHANISM_VERSION = max(MECHANISMS)
"""The version of new runs."""


@kernel
def _copy_rows(target: Floats, source: Floats, wanted: Bools) -> None:
    """Copy the ``wanted`` rows, several times faster than NumPy's ``copyto`` does with a mask."""
    for row in range(len(wanted)):
        if wanted[row]:
            for axis in range(target.shape[1]):
                target[row, axis] = source[row, axis]


def _differs(partition: Ints, other: Ints) -> Bools:
    """Per row, whether its group in ``partition`` is not also a group in ``other``."""
    moved, touched = np.flatnonzero(partition != other), np.zeros(len(partition), np.bool_)
    touched[partition.take(moved)] = touched[other.take(moved)] = True
    return touched.take(partition)
