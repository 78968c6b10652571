"""Reading a run's messages beside its key, in batches of whole scans."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats
from mixlane.errors import InputError
from mixlane.io.writers.cams import SIZE_COLUMNS
from mixlane.runs.adoption import MEMBER
from mixlane.runs.derived_columns import derived_columns
from mixlane.runs.folder import TRUE_COLUMNS
from mixlane.runs.run import Run, batches, long_tables_of, path_of, place_of
from mixlane.schemes.custom import scheme_of
from mixlane.schemes.run_info import RunInfo
from mixlane.traffic.crowds import refuse_crowds
from mixlane.traffic.observations import GroundTruth, observe, state_array
from mixlane.traffic.table import STATE_COLUMNS, Scans

_BATCH_ROWS = 1 << 16
_REMEDY = "Restore the run's files, or make the run again."


class _TableReader:
    """Takes rows off the front of a table that arrives in pieces."""

    def __init__(self, run: Run, table: str, needed: list[str]) -> None:
        self.place, self._pieces = place_of(run, table), batches(run, table)
        self.ahead, self.taken = next(self._pieces), 0
        for name in needed:
            if name not in self.ahead or not self.ahead[name].dtype.is_numeric():
                raise InputError(f"{self.place} has no column of numbers named {name!r}. {_REMEDY}")
        self._needed = needed

    def read_on(self) -> bool:
        piece = next(self._pieces, None)
        if piece is not None:
            self.ahead = pl.concat([self.ahead, piece])
        return piece is not None

    def take(self, rows: int) -> pl.DataFrame:
        while len(self.ahead) < rows and self.read_on():
            pass
        front, self.ahead = self.ahead.head(rows), self.ahead.slice(rows)
        in_range = (pl.col(name).abs() < (np.inf if name == "price" else 1e15) for name in self._needed)
        usable = front.select(pl.all_horizontal(in_range).fill_null(False)).to_series()
        if not usable.all():
            row = self.taken + int(usable.not_().arg_true()[0]) + 1
            raise InputError(f"{self.place}, row {row:,}: a value is missing or out of range. {_REMEDY}")
        self.taken += len(front)
        return front

    def time_after(self, rows: int) -> float:
        """The time of the row with so many before it, or infinity."""
        while len(self.ahead) <= rows and self.read_on():
            pass
        return float(self.ahead["time"][rows] or 0.0) if len(self.ahead) > rows else np.inf

    def take_until(self, time: float) -> pl.DataFrame:
        """The rows up to and including ``time``."""
        while not (self.ahead["time"].tail(1) > time).any() and self.read_on():
            pass
        later = (self.ahead["time"] > time).arg_true()
        return self.take(later[0] if len(later) else len(self.ahead))


def read_ground_truth(run: Run) -> Iterator[GroundTruth]:
    """The run in batches of whole scans."""
    truth = ["time", "vehicle_index", *TRUE_COLUMNS[:4]]
    scheme = scheme_of(run.info)
    scheme.disclosure(run.info)  # refuses a summary that lacks what this scheme always writes
    key = _TableReader(run, "key", [*truth, *scheme.key_columns, *[MEMBER] * (run.info.adoption is not None)])
    sizes = SIZE_COLUMNS if run.info.publish_size else ()
    messages = _TableReader(run, "messages", ["time", *STATE_COLUMNS[:4], *sizes])
    truths = [key, *(_TableReader(run, table, truth) for table in long_tables_of(run.info)[2:])]
    first_row, last_time = 0, -np.inf
    while min(cursor.time_after(0) for cursor in truths) < np.inf:
        until = min(cursor.time_after(_BATCH_ROWS) for cursor in truths)
        parts = [cursor.take_until(until) for cursor in truths]
        for part, cursor in zip(parts, truths, strict=True):
            if not part["time"].is_sorted() or (part["time"] <= last_time).any():
                raise InputError(f"{cursor.place} is not in time order. {_REMEDY}")
        if not any(map(len, parts)):
            raise InputError(f"{key.place} is not in time order. {_REMEDY}")
        heard = messages.take(len(parts[0]))
        if len(heard) < len(parts[0]):
            break
        batch = _ground_truth(run, heard, parts, first_row)
        refuse_crowds(path_of(run, "key"), batch.truth.time, batch.truth.starts, batch.truth.state)
        refuse_crowds(path_of(run, "messages"), batch.heard.time, batch.heard.starts, batch.heard.state)
        first_row, last_time = first_row + len(batch.truth), until
        yield batch
    if messages.time_after(0) < np.inf or not messages.taken == key.taken == run.info.messages:
        raise InputError(
            f"{messages.place} and {key.place} do not both have the {run.info.messages:,} rows that "
            f"the summary counts. {_REMEDY}"
        )
    if not first_row and not run.info.moved_in_time:  # which may have dropped everything
        raise InputError(f"{key.place} holds no true state. {_REMEDY}")


def _ground_truth(run: Run, heard: pl.DataFrame, parts: list[pl.DataFrame], first_row: int) -> GroundTruth:
    key, info = parts[0], run.info
    rows = pl.concat(parts, how="diagonal_relaxed")
    time, vehicle = rows["time"].cast(pl.Float64).to_numpy(), rows["vehicle_index"].to_numpy()
    replayed = info.moved_in_time  # then a vehicle may be in two places at once
    order = np.arange(len(time)) if replayed else np.lexsort((vehicle, time))
    truth = Scans.from_rows(time[order], vehicle[order], state_array(rows, TRUE_COLUMNS)[order], first_row)
    repeated = (np.diff(truth.vehicle) == 0) & (np.diff(time[order]) == 0)
    if (repeated.any() and not replayed) or vehicle.min() < 0 or vehicle.max() >= info.vehicles:
        raise InputError(f"{place_of(run, 'key')} has an unknown or repeated vehicle_index. {_REMEDY}")
    sender = np.empty_like(order)
    sender[order] = np.arange(len(order))
    starts = np.append(np.searchsorted(time[: len(key)], truth.time), len(key))
    marked = _marked(heard, time[: len(key)], truth.state.shape[1], info)
    if info.time_kind:
        due = derived_columns(time[: len(key)], state_array(heard, STATE_COLUMNS), info.time_kind)
        for column in due:
            given = heard.get_column(column.name, default=None)
            marked |= given is None or given.dtype != column.dtype or given.ne_missing(column).to_numpy()
        heard = heard.drop(due.columns, strict=False)
    if info.format == "pcap":  # the station id is a pseudonym only if the scheme keeps it
        named = "pseudonym" in meant_columns(info)
        heard = heard.rename({"station": "pseudonym"}) if named else heard.drop("station")
    return GroundTruth(heard, observe(heard, truth.time, starts), truth, sender[: len(key)], marked, key)


def meant_columns(info: RunInfo) -> tuple[str, ...]:
    """The further columns that the scheme meant to publish."""
    return (scheme_of(info).public_columns or ()) if info.columns is None else tuple(info.columns)


def _marked(heard: pl.DataFrame, time: Floats, width: int, info: RunInfo) -> Bools:
    """Per message, whether its time, latitude, longitude or further columns could name its sender."""
    if info.format == "pcap":  # times are rounded, and may be moved to a fixed date
        stamp = heard["time"].to_numpy()
        return stamp != stamp[np.searchsorted(time, time)]
    marked = heard["time"].to_numpy() != time
    standard = {"time", *STATE_COLUMNS[:width], *(("lat", "lon") if info.crs else ())}
    heard = heard.drop(meant_columns(info), strict=False)
    if set(heard.columns) != standard or heard.null_count().sum_horizontal().item():
        return np.ones(len(heard), np.bool_)
    if info.geo:
        place = info.geo.to_lat_lon(heard["x"].to_numpy(), heard["y"].to_numpy())
        marked |= ~(np.abs(np.column_stack(place) - heard.select("lat", "lon").to_numpy()) < 1e-12).all(
            axis=1
        )
    return marked
