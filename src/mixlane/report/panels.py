"""A comparison's four main figures, side by side: as curves against whatever was varied, or else as bars."""

import re
from collections.abc import Sequence
from html import escape
from typing import Any

from mixlane.report.charts import AXIS, COLOURS, FONT, MUTED, PERCENT, SYMBOLS, Figure, shortened
from mixlane.report.ranking import FOLLOWED
from mixlane.report.words import (
    NOT_MEASURED,
    Result,
    adoption_note,
    bits_error,
    keeps_places,
    measured_bits,
    run_name,
    share,
    shown_rows,
)
from mixlane.results import MARGIN, Comparison

_BITS, _MISSED = "entropy_bits_per_message_measured", "warnings_missed_share"
_PANELS = {
    _BITS: "Bits per message (more is better)",
    FOLLOWED: "Trips followed (fewer is better)",
    _MISSED: "Warnings missed (fewer is better)",
    "warnings_false_share": "False warnings (fewer is better)",
}
_ERROR_AXIS = "RMS error (m)"
_BAR_PX, _AROUND_BARS_PX = 42, 80
_PLOT_PX, _LEGEND_ROW_PX = 300, 20

Curves = dict[str, list[tuple[float, Result]]]
"""By name, each point's x and its run."""


def _curves(summary: Comparison) -> dict[str, Curves]:
    """By the title of an x axis, the curves along it. Runs on one curve differ in nothing else."""
    axes: dict[str, Curves] = {_ERROR_AXIS: {}}
    for run in shown_rows(summary):
        places = []
        if run["has_budget"] and run["rms_expected"] is not None:
            places.append((_ERROR_AXIS, run["scheme"] + adoption_note(run), run["rms_expected"]))
        named = {**run, "has_budget": run["has_budget"] and summary["settings"]["target_bits"] is None}
        for name, value in summary["schemes"][run["scheme"]].get("varied", {}).items():
            if isinstance(value, list) and len(value) == 2 and value[0] == value[1]:
                places.append((name, _without(run_name(named), f"{name}={value}"), value[0]))  # a fixed range
            elif type(value) in (int, float):
                places.append((name, _without(run_name(named), f"{name}={value}"), value))
        places.append(("adoption", run_name(named | {"adoption": 1.0}), run.get("adoption", 1.0)))
        for axis, curve, x in places:
            axes.setdefault(axis, {}).setdefault(curve, []).append((x, run))
    drawn = {
        axis: {name: sorted(points, key=lambda p: p[0]) for name, points in curves.items() if len(points) > 1}
        for axis, curves in axes.items()
    }
    return {axis: curves for axis, curves in drawn.items() if curves}


def _without(name: str, setting: str) -> str:
    """Take one ``parameter=value`` out of the brackets in a run's name."""
    own = re.escape(setting)
    return re.sub(rf" \({own}\)|(?<=\(){own}, |, {own}(?=[,)])", "", name, count=1)


def _error(run: Result, key: str) -> float:
    if run[key] is None:
        return 0.0
    return bits_error(run) if key == _BITS else run.get(key + MARGIN) or 0.0


def _caveat(run: Result, key: str) -> str:
    """Bits that come with no protection from tracking are never shown without that."""
    return f"{share(run[FOLLOWED])} followed" if key == _BITS and keeps_places(run) else ""


def _curve(index: int, name: str, points: Sequence[tuple[float, Result]], key: str) -> dict[str, Any]:
    colour, promised = COLOURS[index % len(COLOURS)], points[0][1]["promises_bits"]
    measured = [(x, run) for x, run in points if run[key] is not None]
    if caveated := [run for _, run in measured if _caveat(run, key)]:
        worst = max(caveated, key=lambda run: run[FOLLOWED] or 0.0)
        pull_varies = any(run["pull"] != worst["pull"] for _, run in measured)
        name += f": {_caveat(worst, key)}" + f" at pull {worst['pull']:g}" * pull_varies
    return {
        "name": escape(name, quote=False) + ("" if measured else f" ({NOT_MEASURED})"),
        "x": [x for x, _ in measured] or [None],
        "y": [run[key] for _, run in measured] or [None],
        "error_y": _error_bars([run for _, run in measured], key, colour),
        "mode": "lines+markers",
        "line": {"color": colour, "width": 3 if promised else 1.5},
        "marker": {"symbol": SYMBOLS[index % len(SYMBOLS)], "size": 7},
        "cliponaxis": False,
        "zorder": int(promised),
    }


def _error_bars(runs: Sequence[Result], key: str, colour: str) -> dict[str, Any]:
    errors = [_error(run, key) for run in runs]
    below = [min(error, run[key] or 0.0) for run, error in zip(runs, errors, strict=True)]
    return {"array": errors, "arrayminus": below, "visible": any(errors), "color": colour, "thickness": 1}


def _layout(key: str, runs: Sequence[Result]) -> dict[str, Any]:
    none_due = key == _MISSED and not any(run["warnings_due"] for run in runs)
    title = "Warnings missed (none was due)" if none_due else _PANELS[key]
    return {"title": {"text": title, "x": 0.02, "font": {"size": 15}}, "font": FONT}


def _value_axis(key: str, runs: Sequence[Result]) -> dict[str, Any]:
    """From zero. Figures that are all zero would otherwise get an axis of their rounding errors."""
    axis = AXIS | {"automargin": True, "rangemode": "tozero"} | ({} if key == _BITS else PERCENT)
    return axis if any((run[key] or 0.0) > 1e-6 for run in runs) else axis | {"range": [0, 1]}


def _curve_panel(axis: str, curves: Curves, key: str) -> Figure:
    runs = [run for points in curves.values() for _, run in points]
    x_axis = {"title": {"text": escape(axis, quote=False)}, "automargin": True}
    layout = _layout(key, runs) | {
        "xaxis": AXIS | x_axis | ({"rangemode": "tozero"} if axis == _ERROR_AXIS else {}),
        "yaxis": _value_axis(key, runs),
        "showlegend": True,
        "legend": {"orientation": "h", "yref": "container", "y": 0.01, "font": {"size": 11}, "maxheight": 1},
        "margin": {"l": 50, "r": 16, "t": 44, "b": 40},
        "height": _PLOT_PX + _LEGEND_ROW_PX * len(curves),
    }
    data = [_curve(index, name, points, key) for index, (name, points) in enumerate(curves.items())]
    return {"data": data, "layout": layout}


def _bar_panel(runs: Sequence[Result], key: str) -> Figure:
    """Each bar has its name and figure above it, where there is room on a phone too."""
    labels = []
    for row, run in enumerate(runs):
        figure = measured_bits(run) if key == _BITS else share(run[key])
        text = ", ".join(filter(None, (f"{shortened(run_name(run))}: {figure}", _caveat(run, key))))
        place = {"x": 0, "xref": "paper", "xanchor": "left", "y": row, "yanchor": "bottom", "yshift": 6}
        labels.append(place | {"text": escape(text, quote=False), "showarrow": False})
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": [run[key] for run in runs],
        "y": list(range(len(runs))),
        "width": 0.3,
        "error_x": _error_bars(runs, key, FONT["color"]),
        "marker": {"color": [COLOURS[0] if run["promises_bits"] else MUTED for run in runs]},
        "hoverinfo": "skip",
    }
    layout = _layout(key, runs) | {
        "xaxis": _value_axis(key, runs),
        "yaxis": AXIS | {"visible": False, "range": [len(runs) - 0.6, -0.7]},
        "annotations": labels,
        "margin": {"l": 16, "r": 24, "t": 44, "b": 36},
        "height": _AROUND_BARS_PX + _BAR_PX * len(runs),
    }
    return {"data": [bars], "layout": layout}


def _measured(runs: Sequence[Result]) -> list[str]:
    return [key for key in _PANELS if any(run[key] is not None for run in runs)]


def panels(summary: Comparison) -> dict[str, list[Figure]]:
    """By a section's title, its panels. There is a section for each number of which several were tried."""
    sections = {}
    for axis, curves in _curves(summary).items():
        title = "What an error budget buys" if axis == _ERROR_AXIS else f"Varying {axis}"
        drawn = [run for points in curves.values() for _, run in points]
        sections[title] = [_curve_panel(axis, curves, key) for key in _measured(drawn)]
    runs = shown_rows(summary)
    if sections or len(runs) == 1:
        return sections
    return {"What each scheme buys": [_bar_panel(runs, key) for key in _measured(runs)]}
