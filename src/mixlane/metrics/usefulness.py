"""What published messages still tell a traffic engineer, measured against the input."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.metrics.braking import braking_events, count_matched
from mixlane.metrics.cell_traffic import CELL_KEY, CELL_M, cell_table, visits
from mixlane.results import Usefulness
from mixlane.traffic.rows import Rows
from mixlane.traffic.sorting import Sorted, sorted_rows
from mixlane.traffic.spool import Spool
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
_SUMS = ("senders", "count", "speed", "messages")
_CELL_COLUMNS = (*CELL_KEY, *_SUMS, "near_end", *(f"{name}_sent" for name in _SUMS))


def geh(flow: Floats, true_flow: Floats) -> Floats:
    """The GEH statistic of two flows in vehicles per hour: √(2 (M − C)² / (M + C))."""
    return np.sqrt(2.0 * (flow - true_flow) ** 2 / (flow + true_flow))


def _near_trip_end(step_s: float, trim_m: float, span: tuple[float, float]) -> pl.Expr:
    """Per visit. A trip that the start or end of the recording cuts off has no end there."""
    path_m = pl.col("speed") * step_s
    from_start, to_end = path_m.cum_sum() - path_m, path_m.cum_sum(reverse=True) - path_m
    first, last = pl.col("first_time"), pl.col("last_time")
    starts, ends = first.first().over("sender") > span[0], last.last().over("sender") < span[1]
    return (starts & (from_start < trim_m).over("sender")) | (ends & (to_end < trim_m).over("sender"))


def _near_border(cell: pl.Series, lines: Sequence[float], gap_m: float) -> Bools:
    centre, reach = cell.to_numpy() * CELL_M, CELL_M / 2.0 + LONGEST_GAP * gap_m
    ordered = np.sort(np.asarray(lines, np.float64))
    return np.asarray(np.searchsorted(ordered, centre - reach) < np.searchsorted(ordered, centre + reach))


def _share(chosen: Bools) -> float | None:
    return float(chosen.mean()) if len(chosen) else None


class Layout(NamedTuple):
    """How the input was timed, and how the published messages were cut and timed."""

    true_step_s: float
    step_s: float
    periods: Sequence[float]
    """Their edges, in rising order."""
    span: tuple[float, float]
    """The first and the last true time."""
    gap_m: float
    trim_m: float
    days: Ints | int = 1
    """Per period, how many days are pooled in it."""


class Measured(NamedTuple):
    """Sums over some vehicles. Those over other vehicles can be added."""

    cells: Sorted
    """_CELL_COLUMNS, by period and column."""
    speeds: Ints
    """A histogram of the input's, and in a second row one of the published messages."""
    braking: Ints
    """The input's events, those that were kept, and those that were invented."""


def measure(true: Rows, sent: Rows, layout: Layout, spool: Spool | None = None) -> Measured:
    """Measure all published messages of some vehicles against their input.

    Both have ``sender,vehicle_index,time,true_time,x,y,vx,vy``, with each sender's rows together and in
    order. ``time`` is on the published clock.
    """
    edges = np.asarray(layout.periods, np.float64)
    true, sent = (own | {"speed": np.sqrt(own["vx"] ** 2 + own["vy"] ** 2)} for own in (true, sent))
    near_end = _near_trip_end(layout.true_step_s, layout.trim_m, layout.span)
    true_cells = cell_table(
        visits(true, edges).with_columns(near_end=near_end),
        layout.true_step_s,
        near_end=pl.col("sender").filter("near_end").n_unique(),
    )
    sent_cells = cell_table(visits(sent, edges), layout.step_s).rename(
        {name: f"{name}_sent" for name in _SUMS}
    )
    cells = true_cells.join(sent_cells, CELL_KEY, "full", coalesce=True).cast(pl.Float64).fill_null(0.0)
    bins = (
        np.minimum(own["speed"] * _FINE_BINS_PER_BIN / SPEED_BIN_MPS, _FINE_BINS - 1) for own in (true, sent)
    )
    events, published = braking_events(true, layout.true_step_s), braking_events(sent, layout.step_s)
    return Measured(
        sorted_rows([{name: cells[name].to_numpy() for name in _CELL_COLUMNS}], *CELL_KEY[:2], spool),
        np.array([np.bincount(own.astype(np.int64), minlength=_FINE_BINS) for own in bins]),
        np.array(
            [len(events), count_matched(events, published), len(published) - count_matched(published, events)]
        ),
    )


class Comparison:
    """Puts together the results of :func:`measure`. Only a block of cells is in memory at a time."""

    def __init__(self, parts: Sequence[Measured], layout: Layout) -> None:
        self._parts, self._layout = parts, layout

    def _cells(self) -> Iterator[pl.DataFrame]:
        """At least one block, in the order of CELL_KEY."""
        blocks = Sorted.joined(part.cells for part in self._parts).blocks()
        for rows in chain([next(blocks, dict.fromkeys(_CELL_COLUMNS, np.empty(0)))], blocks):
            cells = pl.DataFrame(rows).cast(dict.fromkeys(CELL_KEY, pl.Int64))
            yield cells.group_by(CELL_KEY).sum().sort(CELL_KEY)

    def published(self) -> Iterator[pl.DataFrame]:
        """The published messages' ``senders``, ``count`` and ``mean_speed`` per cell, in blocks."""
        for cells in self._cells():
            count = (
                pl.col("count_sent")
                if self._layout.step_s > SPARSE_STEP_S
                else pl.col("count_sent").cast(pl.Int64)
            )
            yield cells.filter(pl.col("senders_sent") > 0).select(
                *CELL_KEY,
                senders="senders_sent",
                count=count,
                mean_speed=pl.col("speed_sent") / pl.col("messages_sent"),
            )

    def _busy(self, cells: pl.DataFrame, borders: Mapping[str, Sequence[float]]) -> pl.DataFrame:
        layout, busy = self._layout, cells.filter(pl.col("senders") >= BUSY_VEHICLES)
        hours = (np.diff(layout.periods) * layout.days)[busy["period"].to_numpy()] / 3600.0
        at_a_border = _near_border(busy["column"], borders["x"], layout.gap_m)
        at_a_border |= _near_border(busy["row"], borders["y"], layout.gap_m)
        sent_speed = (pl.col("speed_sent") / pl.col("messages_sent")).fill_nan(0.0)
        return busy.select(
            pl.col("count", "count_sent"),
            speed_error=(sent_speed / (pl.col("speed") / pl.col("messages")) - 1.0).abs().fill_nan(0.0),
            good=geh(busy["count_sent"].to_numpy() / hours, busy["count"].to_numpy() / hours) < GOOD_GEH,
            away=(busy["near_end"] <= TRIP_END_SHARE * busy["senders"]).to_numpy() & ~at_a_border,
            # Pseudonyms count twice at a border, which would hide what is missing.
            summed=~(at_a_border & (layout.step_s <= SPARSE_STEP_S)),
        )

    def figures(self, borders: Mapping[str, Sequence[float]], rows: int) -> Usefulness:
        """Those that docs/release.md explains.

        ``borders`` has the lines ``"x"`` and ``"y"`` at which trips are cut. ``rows`` is the input's size.
        """
        layout, busy = self._layout, pl.concat(self._busy(cells, borders) for cells in self._cells())
        is_dense, summed = layout.step_s <= SPARSE_STEP_S, busy.filter("summed")
        speeds = np.sum([part.speeds for part in self._parts], axis=0)
        messages, shares = int(speeds[1].sum()), speeds / speeds.sum(axis=1, keepdims=True).clip(1)
        bins = int(np.flatnonzero(speeds.sum(axis=0))[-1]) // _FINE_BINS_PER_BIN + 1
        true_shares, sent_shares = shares.reshape(2, -1, _FINE_BINS_PER_BIN).sum(axis=2)[:, :bins]
        distance = float(np.abs(np.cumsum(shares[0] - shares[1])).sum()) * SPEED_BIN_MPS / _FINE_BINS_PER_BIN
        braking = np.sum([part.braking for part in self._parts], axis=0).tolist() if is_dense else [None] * 3
        return {
            "messages_input": rows,
            "messages_kept": messages,
            "kept_share": min(messages * round(layout.step_s / layout.true_step_s) / rows, 1.0),
            "cell_m": CELL_M,
            "busy_vehicles": BUSY_VEHICLES,
            "busy_cells": len(busy),
            "busy_cells_away": len(away := busy.filter("away")),
            "mean_speed_error": float(np.median(busy["speed_error"].to_numpy())) if len(busy) else None,
            "count_shortfall": 1.0 - float(summed["count_sent"].sum()) / float(summed["count"].sum())
            if len(summed)
            else None,
            "geh_under_5_share": _share(busy["good"].to_numpy()),
            "geh_under_5_share_away": _share(away["good"].to_numpy()),
            "speed_bin_mps": SPEED_BIN_MPS,
            "speed_shares_input": true_shares.tolist(),
            "speed_shares_published": sent_shares.tolist(),
            "speed_distance_mps": distance if messages else None,
            "hard_braking_input": braking[0],
            "hard_braking_kept": braking[1],
            "hard_braking_invented": braking[2],
        }
