"""Plotly figures of the trips followed in a comparison. charts.js draws them and places their ``labels``."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

from mixlane.report.ranking import FOLLOWED, Cost, by_followed, is_unbeaten
from mixlane.report.words import Result, adoption_note, interval, run_name, share

Figure = dict[str, Any]

_ACCENT, MUTED = "#c45500", "#66645f"
COLOURS = (_ACCENT, "#0072b2", "#00805d", "#a8508a", "#222222", "#8a6800", "#3a8fc0", "#777777")
"""Colour-blind readers can tell these apart. Each line also has a symbol or a label of its own."""
SYMBOLS = ("circle", "square", "diamond", "triangle-up", "star", "triangle-down", "cross", "hexagon", "x")
AXIS = {"gridcolor": "#e8e6e1", "zeroline": False, "fixedrange": True, "ticklabelstandoff": 4}
FONT = {"family": "system-ui, sans-serif", "color": "#222"}
PERCENT = {"tickformat": ".1~%"}
_LONGEST_LABEL = 40
_ROOM_BELOW = 0.2
"""The main chart shows this much below the lowest share, for its interval and for labels."""


def _by_scheme(results: Sequence[Result]) -> dict[str, list[Result]]:
    runs: dict[str, list[Result]] = {}
    for result in results:
        runs.setdefault(result["scheme"] + adoption_note(result), []).append(result)
    return runs


def shortened(name: str) -> str:
    """Cut the middle out of a long name. Its end has the values that tell it from the others."""
    if len(name) <= _LONGEST_LABEL:
        return name
    start = _LONGEST_LABEL // 4
    return f"{name[:start]}…{name[start + 1 - _LONGEST_LABEL :]}"


def _label(x: float, y: float, text: str, colour: str, *, bold: bool = False) -> dict[str, Any]:
    return {"x": x, "y": y, "text": shortened(text), "colour": colour, "bold": bold}


def _followed_layout(x_axis: dict[str, Any], lowest: float = 0.0) -> dict[str, Any]:
    """Lay out a chart of trips followed. Ranges and margins are fixed, so charts.js can locate each point."""
    y_axis = {"title": {"text": "Trips followed end to end"}, "range": [lowest - 0.03, 1.03]}
    return {
        "xaxis": AXIS | x_axis,
        "yaxis": AXIS | PERCENT | y_axis,
        "showlegend": False,
        "hovermode": "closest",
        "margin": {"l": 62, "r": 14, "t": 40, "b": 62, "autoexpand": False},
        "font": FONT,
    }


def _points(runs: Sequence[Result], cost: Cost, marker: dict[str, Any]) -> dict[str, Any]:
    """Runs as markers, each with the confidence interval of its share."""
    above, below = (
        [abs(run[FOLLOWED] - run.get(f"{FOLLOWED}_{side}", run[FOLLOWED])) for run in runs]
        for side in ("high", "low")
    )
    return {
        "x": [cost.of(run) for run in runs],
        "y": [run[FOLLOWED] for run in runs],
        "text": [escape(f"{run_name(r)}: {share(r[FOLLOWED])} {interval(r)}", quote=False) for r in runs],
        "hoverinfo": "text",
        "mode": "markers",
        "marker": marker,
        "error_y": {"array": above, "arrayminus": below, "color": "#c9c6bf", "thickness": 1.5, "width": 0},
    }


def trade_off(results: Sequence[Result], cost: Cost) -> Figure:
    """Trips followed against one kind of cost. A run for which either is not measured has no point."""
    paid = {id(run): value for run in results if (value := cost.of(run)) is not None}
    shown = [run for run in by_followed(results) if id(run) in paid and run[FOLLOWED] is not None]
    front = [run for run in shown if is_unbeaten(run, results, cost)]
    beaten = [run for run in shown if run not in front]
    steps = _points(front[::-1], cost, {"color": _ACCENT, "size": 11})
    steps |= {"mode": "lines+markers", "line": {"color": _ACCENT, "width": 1, "shape": "hv", "dash": "dot"}}
    hollow = {"color": "#fff", "size": 8, "line": {"color": MUTED, "width": 1.5}}

    # Every unbeaten run is named. A scheme with none is named once, at its lowest point.
    others = [runs[0] for runs in _by_scheme(shown).values() if not any(run in front for run in runs)]
    labels = []
    for named, colour in ((front, _ACCENT), (others, MUTED)):
        labels += [_label(paid[id(r)], r[FOLLOWED], run_name(r), colour, bold=named is front) for r in named]
    widest = max((paid[id(run)] for run in shown), default=0.0) or 0.01
    x_axis = {"title": {"text": cost.axis}, "range": [-0.04 * widest, 1.08 * widest]}
    lowest = min((run[FOLLOWED] for run in shown), default=0.0) - _ROOM_BELOW
    layout = _followed_layout(x_axis | (PERCENT if cost.is_share else {}), max(lowest, 0.0))
    return {"data": [_points(beaten, cost, hollow), steps], "layout": layout, "labels": labels}


def _heard(run: Result) -> list[Result]:
    measured = (row for row in run.get("by_listeners") or () if row[FOLLOWED] is not None)
    return sorted(measured, key=lambda row: row["listeners"])


def against_listeners(results: Sequence[Result]) -> Figure | None:
    """A line per scheme, for its run with the fewest trips followed. None if no listeners were given."""
    runs = [own[0] for own in _by_scheme([run for run in by_followed(results) if _heard(run)]).values()]
    if not runs:
        return None
    counts = sorted({row["listeners"] for run in runs for row in _heard(run)})
    place = {count: math.log2(max(count, 0.5)) for count in counts}
    data, labels = [], []
    for index, run in enumerate(runs):
        rows, colour = _heard(run), COLOURS[index % len(COLOURS)]
        x, y = [place[row["listeners"]] for row in rows], [row[FOLLOWED] for row in rows]
        text = [escape(f"{run_name(run)}: {share(value)}", quote=False) for value in y]
        line = {"color": colour, "width": 3 if run["promises_bits"] else 1.5}
        marker = {"symbol": SYMBOLS[index % len(SYMBOLS)], "size": 7}
        data.append(
            {
                "x": x,
                "y": y,
                "text": text,
                "hoverinfo": "text",
                "mode": "lines+markers",
                "line": line,
                "marker": marker,
            }
        )
        labels.append(_label(x[-1], y[-1], run_name(run), colour, bold=run["promises_bits"]))
    first, last = place[counts[0]], place[counts[-1]]
    span = last - first or 1.0
    x_axis = {
        "title": {"text": "Listeners (logarithmic scale)"},
        "range": [first - 0.05 * span, last + 0.75 * span],  # the labels need the room on the right
        "tickvals": list(place.values()),
        "ticktext": [f"{count:,}" for count in counts],
    }
    return {"data": data, "layout": _followed_layout(x_axis), "labels": labels}
