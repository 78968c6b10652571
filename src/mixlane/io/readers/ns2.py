"""Mobility traces of ns-2 and ns-3, which order moves and do not list positions.

``$node_(0) set X_ 100`` places a node. ``$ns_ at 2 "$node_(0) setdest X Y SPEED"`` starts a straight move,
which ends on arrival or with the node's next order.
"""

import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError, argument
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.text import lines_of
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import ReadingLog, Table, frame_batches
from mixlane.traffic.cleaning import FREE_MESSAGES, MAX_GROWTH
from mixlane.traffic.rows import BLOCK_ROWS
from mixlane.traffic.scan_clock import TOP_RATE

MAX_ORDERS = 20_000_000
"""Orders may come in any sequence, so all are held in memory, at 32 bytes each."""
_NS2 = Dialect("ns-2 mobility", units={"time": "s", "position": "m"}, ids_per_file=True)
_LABELS = ("time", "vehicle", "x", "y", "vx", "vy")
_ORDER = re.compile(
    r"""\s*(?:\$ns_?\s+at\s+(?P<time>[^\s"]+)\s+["{]?\s*)?\\?\$node_?\((?P<node>[^()\s]+)\)\s+"""
    r"""(?:set\s+(?P<axis>[XYZ])_\s+(?P<value>[^\s"};]+)|setdest\s+(?P<x>\S+)\s+(?P<y>\S+)\s+(?P<speed>[^\s"};]+))"""
)
_AT_ONCE = math.inf
"""The speed of an order that places a node."""
_BEFORE_START = -math.inf
_MOMENT = 1e-6


def recognises(file: InputFile) -> bool:
    return bool(re.search(r"\$node_?\(\S+\)\s+(set\s+[XYZ]_|setdest)\s", file.start))


def _order(match: re.Match[str]) -> tuple[float, float, float, float]:
    """Time, x, y and speed. An axis that the order leaves alone is NaN."""
    numbers = {
        key: float(text) for key, text in match.groupdict().items() if text and key not in ("node", "axis")
    }
    if not all(abs(number) < 1e10 for number in numbers.values()) or numbers.get("speed", 0) < 0:
        raise ValueError(match[0])
    time = numbers.get("time", _BEFORE_START if match["axis"] else 0.0)
    if match["axis"]:
        x, y = (numbers["value"] if match["axis"] == axis else math.nan for axis in "XY")
        return time, x, y, _AT_ONCE
    return time, numbers["x"], numbers["y"], numbers["speed"]


def _orders(text: Iterator[str], log: ReadingLog) -> dict[str, Floats]:
    """By node, its orders in the sequence of their times."""
    orders: dict[str, array[float]] = defaultdict(lambda: array("d"))
    total = 0
    for line in lines_of(text):
        match = _ORDER.match(line)
        try:
            if match and match["axis"] != "Z":
                order = _order(match)
                orders[match["node"]].extend(order)
                total += 1
            elif not match and "setdest" in line and not line.lstrip().startswith("#"):
                raise ValueError(line)
        except ValueError:
            log.skipped["damaged order"] += 1
        if total > MAX_ORDERS:
            raise InputError(f"the trace has more than the limit of {MAX_ORDERS:,} orders. Split it by time.")
    tables = {node: np.frombuffer(values).reshape(-1, 4) for node, values in orders.items()}
    return {node: table[np.argsort(table[:, 0], kind="stable")] for node, table in tables.items()}


class _Move(NamedTuple):
    start: float
    duration: float
    x: float
    y: float
    vx: float
    vy: float


def _moves(orders: Floats, log: ReadingLog) -> Floats:
    """One row of :class:`_Move` per order that finds the node at a known place."""
    moves = [_Move(_BEFORE_START, 0.0, math.nan, math.nan, 0.0, 0.0)]
    for time, to_x, to_y, speed in orders.tolist():
        last = moves[-1]
        driven = min(time - last.start, last.duration) if last.duration else 0.0
        x, y = last.x + last.vx * driven, last.y + last.vy * driven
        if speed == _AT_ONCE:
            moves.append(
                _Move(time, 0.0, x if math.isnan(to_x) else to_x, y if math.isnan(to_y) else to_y, 0.0, 0.0)
            )
        elif math.isnan(distance := math.hypot(to_x - x, to_y - y)):
            log.skipped["move of a node that was never placed"] += 1
        elif distance < _MOMENT or speed < _MOMENT:
            moves.append(_Move(time, 0.0, x, y, 0.0, 0.0))
        else:
            moves.append(
                _Move(
                    time, distance / speed, x, y, (to_x - x) * speed / distance, (to_y - y) * speed / distance
                )
            )
    table = np.array(moves)
    return table[~np.isnan(table).any(axis=1)]


def _own_rate(nodes: dict[str, Floats]) -> float:
    """The rate at which the orders come, from 1 to 10 a second."""
    steps = np.concatenate(
        [[], *(np.diff(np.unique(moves[np.isfinite(moves[:, 0]), 0])) for moves in nodes.values())]
    )
    return float(np.clip(np.rint(1 / np.median(steps)), 1, TOP_RATE)) if len(steps) else 1.0


def _states(node: str, moves: Floats, time: Floats) -> pl.DataFrame:
    start, duration, x, y, vx, vy = moves[np.searchsorted(moves[:, 0], time + _MOMENT, side="right") - 1].T
    driven, moving = np.clip(time - start, 0, duration), time - start <= duration + _MOMENT
    columns = time, node, x + vx * driven, y + vy * driven, vx * moving, vy * moving
    return pl.DataFrame(dict(zip(_LABELS, columns, strict=True)))


def _frames(nodes: dict[str, Floats], rate: float) -> Iterator[pl.DataFrame]:
    """Yield each node's states from its first timed order to its last arrival, or else throughout."""
    spans = {
        node: (timed[0, 0], timed[-1, 0] + timed[-1, 1])
        for node, moves in nodes.items()
        if len(timed := moves[np.isfinite(moves[:, 0])])
    }
    whole = (
        min((start for start, _ in spans.values()), default=0.0),
        max((end for _, end in spans.values()), default=0.0),
    )
    scans = {}
    for node in nodes:
        start, end = spans.get(node, whole)
        scans[node] = math.ceil((start - _MOMENT / 2) * rate), math.floor((end + _MOMENT) * rate) + 1
    if sum(stop - first for first, stop in scans.values()) > FREE_MESSAGES + MAX_GROWTH * sum(
        map(len, nodes.values())
    ):
        raise InputError(
            f"at {rate:g} Hz, the moves would make far more messages than there are orders. "
            f"Lower {argument('rate')}."
        )
    for node, (first, stop) in scans.items():
        for at in range(first, stop, BLOCK_ROWS):
            yield _states(node, nodes[node], np.arange(at, min(at + BLOCK_ROWS, stop)) / rate)


def read(file: InputFile) -> list[Table]:
    """Return the nodes' states at the user's rate, or else at the rate of their orders."""
    orders = _orders(file.text(), file.log)
    nodes = {node: moves for node in orders if len(moves := _moves(orders[node], file.log))}
    frames = _frames(nodes, file.options.rate or _own_rate(nodes))
    return [Table("", Header(_LABELS, _NS2), frame_batches(frames))]
