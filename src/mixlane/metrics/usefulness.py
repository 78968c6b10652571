"""What published messages still tell a traffic engineer, measured against the input."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.metrics.braking import BrakingEvents, count_matched
from mixlane.metrics.cell_traffic import CELL_KEY, CELL_M, CellTraffic, PublishedTime, cell_table
from mixlane.results import Usefulness
from mixlane.traffic.table import TOP_SPEED
from mixlane.traffic.trips import SPARSE_STEP_S

BUSY_VEHICLES = 20
"""A cell is busy, in one direction and period, if at least this many trips of the input pass."""
GOOD_GEH = 5.0
LONGEST_GAP = 1.5
"""The most path that is dropped on each side of a border, in units of ``gap_m``."""
TRIP_END_SHARE = 0.1
"""A cell is near trip ends if more than this share of its vehicles are near an end of their trip."""
SPEED_BIN_MPS = 1.0
_FINE_BINS_PER_BIN = 100
"""The distance between two speed distributions is taken on finer bins than those reported."""
_FINE_BINS = round(TOP_SPEED / SPEED_BIN_MPS) * _FINE_BINS_PER_BIN
_SCHEMA = pl.Schema(
    {"sender": pl.Int64(), "vehicle_index": pl.Int64()}
    | dict.fromkeys(("time", "true_time", "x", "y", "vx", "vy"), pl.Float64())
)


class _Survey:
    """All that is measured on one set of messages, batch by batch."""

    def __init__(self, batches: Iterable[pl.DataFrame], step_s: float) -> None:
        self.cells, self.braking = CellTraffic(), BrakingEvents(step_s)
        self.speeds: Ints = np.zeros(_FINE_BINS, np.int64)
        self._add(pl.DataFrame(schema=_SCHEMA))  # so that no batch at all gives empty tables
        for batch in batches:
            self._add(batch.select(_SCHEMA.names()).cast(_SCHEMA))
        self.messages = int(self.speeds.sum())

    def _add(self, batch: pl.DataFrame) -> None:
        speed = (pl.col("vx") ** 2 + pl.col("vy") ** 2).sqrt()
        messages = batch.sort("sender", maintain_order=True).with_columns(speed=speed)
        self.cells.add(messages)
        self.braking.add(messages)
        fine_bin = np.minimum(
            messages["speed"].to_numpy() * _FINE_BINS_PER_BIN / SPEED_BIN_MPS, _FINE_BINS - 1
        )
        self.speeds += np.bincount(fine_bin.astype(np.int64), minlength=_FINE_BINS)

    @property
    def speed_shares(self) -> Floats:
        return self.speeds / max(self.messages, 1)


def geh(flow: Floats, true_flow: Floats) -> Floats:
    """The GEH statistic of two flows in vehicles per hour: √(2 (M − C)² / (M + C))."""
    return np.sqrt(2.0 * (flow - true_flow) ** 2 / (flow + true_flow))


def _near_trip_end(step_s: float, trim_m: float) -> pl.Expr:
    """Per visit. A trip that the start or end of the recording cuts off has no end there."""
    path_m = pl.col("speed") * step_s
    from_start, to_end = path_m.cum_sum() - path_m, path_m.cum_sum(reverse=True) - path_m
    first, last = pl.col("first_time"), pl.col("last_time")
    starts, ends = first.first().over("sender") > first.min(), last.last().over("sender") < last.max()
    return (starts & (from_start < trim_m).over("sender")) | (ends & (to_end < trim_m).over("sender"))


def _near_border(cell: pl.Series, lines: Sequence[float], gap_m: float) -> Bools:
    centre, reach = cell.to_numpy() * CELL_M, CELL_M / 2.0 + LONGEST_GAP * gap_m
    ordered = np.sort(np.asarray(lines, np.float64))
    return np.asarray(np.searchsorted(ordered, centre - reach) < np.searchsorted(ordered, centre + reach))


def _share(chosen: Bools) -> float | None:
    return float(chosen.mean()) if len(chosen) else None


class Layout(NamedTuple):
    """How the published messages were cut and timed."""

    step_s: float
    periods: Sequence[float]
    """Their edges, in rising order."""
    borders: Mapping[str, Sequence[float]]
    """The lines ``"x"`` and ``"y"`` at which trips are cut."""
    gap_m: float
    trim_m: float
    clock: PublishedTime | None = None
    days: Ints | int = 1
    """Per period, how many days are pooled in it."""


class SurveyedInput:
    """Trips that are surveyed once, so that several sets of messages can be measured against them.

    All batches hold ``sender,vehicle_index,time,true_time,x,y,vx,vy``, with each sender's rows in time order.
    ``rows`` is the size of the whole input.
    """

    def __init__(self, batches: Iterable[pl.DataFrame], step_s: float, rows: int) -> None:
        self._step_s, self._rows, self._true = step_s, rows, _Survey(batches, step_s)

    def compare(self, published: Iterable[pl.DataFrame], layout: Layout) -> tuple[Usefulness, pl.DataFrame]:
        """Return the figures that docs/release.md explains, and the published messages' table of cells."""
        true, step_s, edges = self._true, self._step_s, np.asarray(layout.periods, np.float64)
        sent = _Survey(published, layout.step_s)
        cells = cell_table(sent.cells.visits(edges), layout.step_s)
        visits = true.cells.visits(edges, layout.clock).with_columns(
            near_end=_near_trip_end(step_s, layout.trim_m)
        )
        busy = (
            cell_table(visits, step_s, near_end=pl.col("sender").filter("near_end").n_unique())
            .filter(pl.col("senders") >= BUSY_VEHICLES)
            .join(cells, on=CELL_KEY, how="left", suffix="_sent")
            .fill_null(0)
            .sort(CELL_KEY)
        )
        hours = (np.diff(edges) * layout.days)[busy["period"].to_numpy()] / 3600.0
        counts, true_counts = busy["count_sent"].to_numpy(), busy["count"].to_numpy()
        is_good = geh(counts / hours, true_counts / hours) < GOOD_GEH
        is_away = (
            (busy["near_end"] <= TRIP_END_SHARE * busy["senders"]).to_numpy()
            & ~_near_border(busy["column"], layout.borders["x"], layout.gap_m)
            & ~_near_border(busy["row"], layout.borders["y"], layout.gap_m)
        )
        speed_error = (busy["mean_speed_sent"] / busy["mean_speed"] - 1.0).abs().fill_nan(0.0).to_numpy()

        bins = int(np.flatnonzero(true.speeds + sent.speeds)[-1]) // _FINE_BINS_PER_BIN + 1
        true_shares, sent_shares = (
            survey.speed_shares.reshape(-1, _FINE_BINS_PER_BIN).sum(axis=1)[:bins] for survey in (true, sent)
        )
        moved_shares = np.abs(np.cumsum(true.speed_shares - sent.speed_shares)).sum()
        distance = float(moved_shares) * SPEED_BIN_MPS / _FINE_BINS_PER_BIN
        true_events, sent_events = true.braking.events(), sent.braking.events()
        invented = len(sent_events) - count_matched(sent_events, true_events)
        shows_braking = layout.step_s <= SPARSE_STEP_S
        figures: Usefulness = {
            "messages_input": self._rows,
            "messages_kept": sent.messages,
            "kept_share": min(sent.messages * round(layout.step_s / step_s) / self._rows, 1.0),
            "cell_m": CELL_M,
            "busy_vehicles": BUSY_VEHICLES,
            "busy_cells": len(busy),
            "busy_cells_away": int(is_away.sum()),
            "mean_speed_error": float(np.median(speed_error)) if len(busy) else None,
            "count_shortfall": float(1.0 - counts.sum() / true_counts.sum()) if len(busy) else None,
            "geh_under_5_share": _share(is_good),
            "geh_under_5_share_away": _share(is_good[is_away]),
            "speed_bin_mps": SPEED_BIN_MPS,
            "speed_shares_input": true_shares.tolist(),
            "speed_shares_published": sent_shares.tolist(),
            "speed_distance_mps": distance if sent.messages else None,
            "hard_braking_input": len(true_events) if shows_braking else None,
            "hard_braking_kept": count_matched(true_events, sent_events) if shows_braking else None,
            "hard_braking_invented": invented if shows_braking else None,
        }
        return figures, cells
