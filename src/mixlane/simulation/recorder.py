"""Stepping SUMO, varying its drivers' desired speeds, and turning its states into messages."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mixlane.progress import Progress
from mixlane.simulation import traci
from mixlane.simulation.gauss_markov import GaussMarkov
from mixlane.simulation.scenario import STEP_S
from mixlane.simulation.traci import Connection, Events, States, Variable

# docs/simulate.md gives the reasons for these values.
GNSS_CORRELATION_S, GNSS_SMOOTHING_S = 60.0, 3.0
WANDER_SHARE, WANDER_CORRELATION_S, WANDER_SMOOTHING_S = 0.05, 30.0, 5.0

_STEPS_PER_SECOND = round(1 / STEP_S)
_NEAR_MAX_SPEED = 0.7
"""From this share of its type's maximum speed on, that maximum wanders too, or it would be an exact cap."""
_JUMP_M = 5.0
"""A step that is this much longer than the vehicle's speed explains counts as a jump."""
_BATCH_ROWS = 1 << 17
_DECIMALS = 3
_NUMBERS = ("time", "x", "y", "vx", "vy", "length", "width")

_VEHICLE = np.dtype(
    [
        ("trip", object),  # the `vehicle` of its messages
        ("trips", int),
        ("last_step", int),  # of its last message
        ("position", float, 2),  # true, at its last message
        ("parked", bool),
        ("size", float, 2),
        ("speed_factor", float),  # the scenario's, about which the driver wanders
        ("max_speed", float),
        ("near_max_speed", bool),
        ("wander", float, 2),
        ("gnss", float, (2, 2)),  # by axis: the errors of position and velocity
    ]
)
_NEVER = -2


@dataclass
class Counts:
    steps: int = 0
    messages: int = 0
    trips: int = 0
    most_at_once: int = 0
    teleports: int = 0
    parking_stops: int = 0
    jumps: int = 0
    persons: int = 0
    cut_short: bool = False
    """Whether the scenario had more traffic after the last step."""


class Recorder:
    """Steps SUMO and turns its vehicles' states into messages. An arrived vehicle's record is reused."""

    def __init__(self, sumo: Connection, gnss_error: float, seed: np.random.SeedSequence) -> None:
        self.counts = Counts()
        self._sumo = sumo
        self._gnss = GaussMarkov(gnss_error / math.sqrt(2), GNSS_CORRELATION_S, GNSS_SMOOTHING_S, STEP_S)
        self._wander = GaussMarkov(WANDER_SHARE, WANDER_CORRELATION_S, WANDER_SMOOTHING_S, 1.0)
        self._gnss_rng, self._wander_rng = map(np.random.default_rng, seed.spawn(2))
        self._vehicles = np.zeros(0, _VEHICLE)
        self._slots: dict[bytes, int] = {}
        self._free_slots: list[int] = []
        self._persons: set[bytes] = set()

    def record(
        self, warm_up_s: float, duration_s: float, end_s: float, progress: Progress
    ) -> Iterator[pl.DataFrame]:
        """Batches of messages in order of time, which counts from the end of the warm-up if there is one."""
        events, states = self._first_step(warm_up_s, end_s, progress)
        steps = round(duration_s / STEP_S)
        trips, numbers, waiting = [], [], 0
        for step in range(steps):
            if step:
                events, states = self._sumo.step()
            self._follow_events(events, states, [] if step else self._sumo.vehicles())
            # SUMO's own outputs label a state with the time at which its step began.
            step_trips, step_numbers = self._messages(step, events.time - STEP_S - warm_up_s, states)
            trips.append(step_trips)
            numbers.append(step_numbers)
            waiting += len(step_trips)
            if step % _STEPS_PER_SECOND == 0:
                self._vary_desired_speeds()
                self._count_persons()
                progress("Simulating", step, steps)
            self.counts.cut_short = _goes_on(events, end_s)
            last = step == steps - 1 or not self.counts.cut_short
            if waiting >= _BATCH_ROWS or (last and waiting):
                yield _frame(trips, numbers)
                trips, numbers, waiting = [], [], 0
            if last:
                return

    def _first_step(self, warm_up_s: float, end_s: float, progress: Progress) -> tuple[Events, States]:
        """Run through the warm-up, and on until there is a vehicle to record."""
        begin = self._sumo.watch_events().time
        for second in range(1, round(warm_up_s) + 1):
            self._sumo.step(begin + second)
            progress("Filling the roads", second, warm_up_s)
        while True:
            events, states = self._sumo.step()
            if self._sumo.vehicles() or not _goes_on(events, end_s):
                return events, states
            self._count_persons()

    def _follow_events(self, events: Events, states: States, present: list[bytes]) -> None:
        """Forget the vehicles that arrived, and add the new ones to the records and to ``states``."""
        for name in events.arrived:
            if name in self._slots:
                self._free_slots.append(self._slots.pop(name))
        seen = dict.fromkeys([*present, *events.departed, *events.teleport_ended])
        new = [name for name in seen if name not in self._slots and name not in events.arrived]
        states |= self._sumo.watch_vehicles(new)
        for name in new:
            self._add_vehicle(name)

        self.counts.teleports += len(events.teleport_started)
        self.counts.parking_stops += len(events.parking_started)
        # A teleport can start and end within one step, and must end the trip all the same.
        self._vehicles["last_step"][self._known(events.teleport_started)] = _NEVER
        self._vehicles["parked"][self._known(events.parking_started)] = True
        self._vehicles["parked"][self._known(events.parking_ended)] = False

    def _known(self, names: list[bytes]) -> list[int]:
        return [self._slots[name] for name in names if name in self._slots]

    def _add_vehicle(self, name: bytes) -> None:
        if not self._free_slots:
            size = len(self._vehicles)
            self._vehicles = np.concatenate([self._vehicles, np.zeros(size + 1, _VEHICLE)])
            self._free_slots = list(range(size, len(self._vehicles)))
        slot = self._slots[name] = self._free_slots.pop()
        self._vehicles[slot] = np.zeros((), _VEHICLE)
        vehicle = self._vehicles[slot]
        vehicle["last_step"] = _NEVER
        vehicle["gnss"] = self._gnss.draw((2,), self._gnss_rng)
        *vehicle["size"], vehicle["speed_factor"], vehicle["max_speed"] = self._sumo.get(
            name, Variable.LENGTH, Variable.WIDTH, Variable.SPEED_FACTOR, Variable.MAX_SPEED
        )

    def _messages(
        self, step: int, time: float, states: States
    ) -> tuple[NDArray[np.object_], NDArray[np.float64]]:
        """This step's trip names, and beside them the columns in _NUMBERS."""
        vehicles, names = self._vehicles, list(states)
        records = traci.decode(states.values())
        slots = np.fromiter(map(self._slots.__getitem__, names), int, len(names))
        driving = np.flatnonzero(traci.on_road(records) & ~vehicles["parked"][slots])
        records, slots = records[driving], slots[driving]
        position = np.column_stack([records["x"], records["y"]])
        angle, speed = np.radians(records["angle"]), records["speed"]
        velocity = np.column_stack([speed * np.sin(angle), speed * np.cos(angle)])

        continuing = vehicles["last_step"][slots] == step - 1
        for index in driving[~continuing]:
            self._start_trip(names[index])
        moved = np.hypot(*(position - vehicles["position"][slots]).T)
        self.counts.jumps += int(np.count_nonzero(continuing & (moved > speed * STEP_S + _JUMP_M)))
        vehicles["last_step"][slots], vehicles["position"][slots] = step, position
        vehicles["near_max_speed"][slots] |= speed > _NEAR_MAX_SPEED * vehicles["max_speed"][slots]
        error = vehicles["gnss"][slots] = self._gnss.advance(vehicles["gnss"][slots], self._gnss_rng)

        self.counts.steps += 1
        self.counts.messages += len(slots)
        self.counts.most_at_once = max(self.counts.most_at_once, len(slots))
        times = np.full(len(slots), time)
        columns = [times, position + error[..., 0], velocity + error[..., 1], vehicles["size"][slots]]
        return vehicles["trip"][slots], np.column_stack(columns)

    def _start_trip(self, name: bytes) -> None:
        vehicle = self._vehicles[self._slots[name]]
        vehicle["trips"] += 1
        self.counts.trips += 1
        # SUMO allows no "|" in an id, so this name cannot be another vehicle's.
        suffix = f"|{vehicle['trips']}" if vehicle["trips"] > 1 else ""
        vehicle["trip"] = name.decode(errors="backslashreplace") + suffix

    def _vary_desired_speeds(self) -> None:
        """Move each driver's desired speed on by one second of its wander."""
        slots = list(self._slots.values())
        wander = self._wander.advance(self._vehicles["wander"][slots], self._wander_rng)
        self._vehicles["wander"][slots] = wander
        vehicles, scale = self._vehicles[slots], np.exp(wander[:, 0])
        factors, max_speeds = vehicles["speed_factor"] * scale, vehicles["max_speed"] * scale
        changes = []
        for index, name in enumerate(self._slots):
            changes.append((name, Variable.SPEED_FACTOR, factors[index]))
            if vehicles["near_max_speed"][index]:
                changes.append((name, Variable.MAX_SPEED, max_speeds[index]))
        self._sumo.set(changes)

    def _count_persons(self) -> None:
        persons = set(self._sumo.persons())
        self.counts.persons += len(persons - self._persons)
        self._persons = persons


def _goes_on(events: Events, end_s: float) -> bool:
    return events.expected_vehicles > 0 and events.time < end_s - STEP_S / 2


def _frame(trips: list[NDArray[np.object_]], numbers: list[NDArray[np.float64]]) -> pl.DataFrame:
    rounded = np.concatenate(numbers).round(_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
    frame = pl.DataFrame(rounded, schema=_NUMBERS, orient="row")
    return frame.insert_column(1, pl.Series("vehicle", np.concatenate(trips).tolist(), pl.String))
