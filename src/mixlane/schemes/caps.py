"""The context-aware privacy scheme: silence when it is likely to confuse, and only for as long."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane.errors import InputError
from mixlane.schemes.rules import CHANGE, KEEP, SILENT, PseudonymRule, Records, Rows, tick
from mixlane.schemes.sending import TIME_TOLERANCE_S
from mixlane.traffic.neighbours import fill_grid, look_around, new_grid

_RECORD = np.dtype(
    [
        ("slot", np.float64),  # in which it last decided
        ("since", np.float64),  # when its pseudonym or its silence began
        ("sent_at", np.float64),
        ("sent", np.float64, (4,)),  # its last message
        ("silent", np.bool_),
    ],
    align=True,
)
_MISSED_SLOTS = 2
"""Neighbours take a vehicle for silent once they have missed it for this many slots."""
_CHANCE = 0.5
"""That a vehicle takes an opportunity to fall silent or to resume."""
_POSITION_VARIANCE, _VELOCITY_VARIANCE, _PROCESS_NOISE = 7.0, 2.0, 1.0
"""Of the tracker that each vehicle imagines, in m², m²/s² and m²/s³."""


class _Limits(NamedTuple):
    shortest_lifetime: float
    longest_lifetime: float
    shortest_silence: float
    longest_silence: float
    initial_age: tuple[float, float]
    neighbours: int
    radius: float
    gate: float
    slot: float


@inline
def _misfit(state: Floats, row: int, track: Any, time: float) -> float:
    """The squared miss, in standard deviations, between a state and where a last message points."""
    age, misfit = time - track.sent_at, 0.0
    position_variance = _POSITION_VARIANCE + _VELOCITY_VARIANCE * age**2 + _PROCESS_NOISE * age**3 / 3.0
    velocity_variance = _VELOCITY_VARIANCE + _PROCESS_NOISE * age
    for axis in range(2):
        misfit += (state[row, axis] - track.sent[axis] - age * track.sent[2 + axis]) ** 2 / position_variance
        misfit += (state[row, 2 + axis] - track.sent[2 + axis]) ** 2 / velocity_variance
    return misfit


@kernel
def _missed(rows: Rows, scan: int, records: Records, slot: float) -> tuple[Records, Ints, Floats]:
    """The vehicles that their neighbours miss: copies of their records, their rows and likely places."""
    first, stop = rows.starts[scan], rows.starts[scan + 1]
    time, count = rows.time[first], 0
    missed, places = np.empty(stop - first, np.int64), np.empty((stop - first, 2))
    for row in range(first, stop):
        own = records[rows.vehicle[row]]
        age = time - own.sent_at
        if own.silent and not rows.begins[row] and age >= _MISSED_SLOTS * slot - TIME_TOLERANCE_S:
            for axis in range(2):
                places[count, axis] = own.sent[axis] + age * own.sent[2 + axis]
            missed[count] = row
            count += 1
    return records[rows.vehicle[missed[:count]]], missed[:count], places[:count]


@kernel
def _decide(rows: Rows, records: Records, limits: _Limits) -> Ints:
    actions, grid, state = np.full(len(rows.time), KEEP), new_grid(len(rows.time)), rows.state
    for scan in range(len(rows.starts) - 1):
        time = rows.time[rows.starts[scan]]
        slot = tick(time, limits.slot)
        tracks, missed, places = _missed(rows, scan, records, limits.slot)
        mask = fill_grid(grid, places, 0, len(places), limits.radius)
        for row in range(rows.starts[scan], rows.starts[scan + 1]):
            own = records[rows.vehicle[row]]
            if rows.begins[row]:
                youngest, oldest = limits.initial_age
                own.since = time - youngest - (oldest - youngest) * rows.draw[row]
                own.slot, own.silent = slot, False
            others, best_fit = 0, np.inf
            if own.slot != slot and rows.draw[row] < _CHANCE:
                for i in range(look_around(grid, mask, places, state[row, 0], state[row, 1], limits.radius)):
                    if missed[grid.found[i]] != row:
                        others += 1
                        best_fit = min(best_fit, _misfit(state, row, tracks[grid.found[i]], time))
            own.slot, lasted = slot, time - own.since + TIME_TOLERANCE_S
            if own.silent:
                confusable = others > 0 and _misfit(state, row, own, time) > min(best_fit, limits.gate)
                if lasted >= (limits.shortest_silence if confusable else limits.longest_silence):
                    actions[row], own.silent, own.since = CHANGE, False, time
            elif not rows.begins[row]:
                in_company = others >= limits.neighbours
                if lasted >= (limits.shortest_lifetime if in_company else limits.longest_lifetime):
                    own.silent, own.since = True, time
            if own.silent:
                actions[row] = SILENT
            else:
                own.sent_at = time
                for axis in range(4):
                    own.sent[axis] = state[row, axis]
    return actions


@dataclass(frozen=True, kw_only=True)
class ContextAware(PseudonymRule):
    """Silent when a neighbour is, until the two could be confused, and then under a new pseudonym.

    Source: the scheme CAPS of PREXT (Emara, IEEE VNC 2016), with the settings of its demo. PREXT's vehicles
    judge confusion with a Kalman tracker. These extrapolate last messages at constant velocity.
    """

    name = "caps"
    record = _RECORD

    lifetime_s: tuple[float, float] = (60.0, 180.0)
    silence_s: tuple[float, float] = (3.0, 13.0)
    initial_age_s: tuple[float, float] = (0.0, 30.0)
    neighbours: int = 1
    radius_m: float = 50.0
    gate: float = 30.0
    slot_s: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lifetime_s[1] == 0.0:
            raise InputError(f"The parameter lifetime_s of {self.name} ends at 0. Give a longer lifetime.")

    def decide(self, rows: Rows, records: Records, rng: np.random.Generator) -> Ints:
        limits = _Limits(
            *self.lifetime_s,
            *self.silence_s,
            initial_age=self.initial_age_s,
            neighbours=self.neighbours,
            radius=self.radius_m,
            gate=self.gate,
            slot=self.slot_s,
        )
        return _decide(rows, records, limits)
