"""Where each trip was at each time, kept on disk until the trackers have joined their tracks."""

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane.metrics.trips import Sightings, TripIndex
from mixlane.traffic.observations import GroundTruth
from mixlane.traffic.spool import Spool
from mixlane.traffic.trips import TripCutter

_REPLAYED = pl.Schema(
    {"true_time": pl.Float64(), "true_x": pl.Float32(), "true_y": pl.Float32()}
    | dict.fromkeys(("trip", "vehicle_index"), pl.Int32())
)


class TripLog(Protocol):
    def add(self, batch: GroundTruth) -> None: ...

    @property
    def vehicle(self) -> Ints:
        """Per trip."""

    @property
    def duration(self) -> Floats:
        """Per trip, in seconds."""

    def sightings(self) -> Iterator[tuple[Sightings, range]]:
        """In the order of true time, each with the numbers of the messages that it refers to."""

    def trip_and_time(self, messages: Ints) -> tuple[Ints, Floats]:
        """For some messages, the trip at whose place each lies, and a number that rises with true time."""

    def along_m(self, messages: Ints) -> Floats:
        """For some messages, how far along that trip each lies."""


class RealTimeLog:
    """For messages that are sent at the time of their true state."""

    def __init__(self, vehicles: int, pause_s: float) -> None:
        self._trips, self._along_m = TripIndex(vehicles, pause_s), Spool(np.float32)
        self._spools = {name: Spool(np.float64 if name == "time" else np.int32) for name in Sightings._fields}
        self._marks = [dict.fromkeys(self._spools, 0)]

    def add(self, batch: GroundTruth) -> None:
        sightings, along_m = self._trips.sightings(batch)
        self._along_m.append(along_m)
        for name, values in sightings._asdict().items():
            self._spools[name].append(values)
        self._marks.append({name: len(spool) for name, spool in self._spools.items()})

    @property
    def vehicle(self) -> Ints:
        return self._trips.vehicle

    @property
    def duration(self) -> Floats:
        return self._trips.last_time - self._trips.first_time

    def sightings(self) -> Iterator[tuple[Sightings, range]]:
        for first, stop in zip(self._marks, self._marks[1:], strict=False):
            parts = {name: spool.read(first[name], stop[name]) for name, spool in self._spools.items()}
            yield Sightings(**parts), range(first["owner"], stop["owner"])

    def trip_and_time(self, messages: Ints) -> tuple[Ints, Floats]:
        return self._spools["owner"].take(messages), messages.astype(np.float64)

    def along_m(self, messages: Ints) -> Floats:
        return self._along_m.take(messages)


class ReplayLog:
    """For messages that were moved in time. Each is at the place of its own sender, and of no other."""

    def __init__(self) -> None:
        self._parts: list[pl.DataFrame] = []

    def add(self, batch: GroundTruth) -> None:
        self._parts.append(batch.key.select(_REPLAYED.names()).cast(_REPLAYED))

    @cached_property
    def _messages(self) -> pl.DataFrame:
        """With trips numbered from 0, so that those that were dropped whole leave no holes."""
        table = pl.concat([pl.DataFrame(schema=_REPLAYED), *self._parts], rechunk=True)
        return table.with_columns((pl.col("trip").rank("dense") - 1).cast(pl.Int32))

    @cached_property
    def _trips(self) -> pl.DataFrame:
        time = pl.col("true_time")
        return (
            self._messages.group_by("trip")
            .agg(pl.first("vehicle_index"), duration=time.max() - time.min())
            .sort("trip")
        )

    @cached_property
    def _true_order(self) -> Ints:
        return self._messages.select(pl.arg_sort_by("true_time")).to_series().to_numpy().astype(np.int32)

    @property
    def vehicle(self) -> Ints:
        return self._trips["vehicle_index"].to_numpy()

    @property
    def duration(self) -> Floats:
        return self._trips["duration"].to_numpy()

    def sightings(self) -> Iterator[tuple[Sightings, range]]:
        order = self._true_order
        trip, time = self.trip_and_time(order)
        yield Sightings(time, trip, np.arange(len(order) + 1, dtype=np.int32), order, trip), range(len(order))

    def trip_and_time(self, messages: Ints) -> tuple[Ints, Floats]:
        return self._messages["trip"].to_numpy()[messages], self._messages["true_time"].to_numpy()[messages]

    def along_m(self, messages: Ints) -> Floats:
        return self._along_m[messages]

    @cached_property
    def _along_m(self) -> Floats:
        time, x, y, trip, _ = (column.to_numpy()[self._true_order] for column in self._messages)
        cutter, along_m = TripCutter(len(self.vehicle), np.inf), np.empty(len(time))
        along_m[self._true_order] = cutter.add(time, trip, np.column_stack((x, y)).astype(np.float64)).along_m
        return along_m
