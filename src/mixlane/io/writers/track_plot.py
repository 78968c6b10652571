"""A drawing of the tracks as SVG, alone or in a page, in which a wrong axis shows at a glance."""

import math
from collections.abc import Iterator
from html import escape
from pathlib import Path

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError, argument
from mixlane.files import write_whole
from mixlane.traffic.table import TOP_SPEED, Trace, Traffic

_MARK = "<!-- tracks drawn by mixlane -->"
_MOST_VEHICLES, _MOST_POINTS = 300, 60_000
_WIDTH, _HEIGHT, _LEFT, _TOP = 560, 420, 120, 84
"""The drawing area and its top left corner, in the drawing's own units."""
_STYLE = (
    "svg{width:100%;max-width:960px;height:auto} text{font-size:10px} .title{font-size:14px} "
    "@media (max-width:640px){text{font-size:18px} .title{font-size:22px}}"
)
"""The drawing fits the screen. On a narrow one its text is set larger, so that it stays readable."""
_PAGE = (
    '<!doctype html><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    "<title>Tracks</title>"
)
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def check_plot_path(path: Path) -> None:
    """Refuse an ending that cannot be written, and any file but an earlier plot."""
    if path.suffix.lower() not in (".svg", ".html", ".htm"):
        raise InputError(f"{argument('plot')} is {str(path)!r}. Give a name that ends in .svg or .html.")
    if path.exists():
        with path.open("rb") as file:
            if _MARK.encode() not in file.read(200):
                raise InputError(f"{path} exists and is not a plot of mixlane's. Choose another name.")


def _some_tracks(trace: Trace) -> pl.DataFrame:
    """Rows of evenly chosen vehicles, in every few scans if there would be too many."""
    every = math.ceil(len(trace.names) / _MOST_VEHICLES)
    stride = math.ceil(len(trace) / every / _MOST_POINTS)
    seen, parts = np.zeros(len(trace.names), np.int64), []
    for scans in trace.chunks(1 << 18):
        columns = {
            "vehicle": scans.vehicle,
            "time": scans.row_time,
            **dict(zip(("x", "y", "vx", "vy"), scans.state.T, strict=False)),
        }
        rows = pl.DataFrame(columns).filter(pl.col("vehicle") % every == 0)
        number = rows.select(pl.int_range(pl.len()).over("vehicle")).to_series().to_numpy()
        parts.append(rows.filter((seen[rows["vehicle"].to_numpy()] + number) % stride == 0))
        seen += np.bincount(scans.vehicle, minlength=len(seen))
    return pl.concat(parts).sort("vehicle", "time")


def _ticks(low: float, high: float, step: float) -> Floats:
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step + 0.0


class _Canvas:
    """Metres to pixels, at one scale for both axes and with y upward."""

    def __init__(self, x: Floats, y: Floats) -> None:
        self._scale = 0.9 * min(_WIDTH / max(np.ptp(x), 10), _HEIGHT / max(np.ptp(y), 10))
        self._left = (x.min() + x.max() - _WIDTH / self._scale) / 2
        self._top = (y.min() + y.max() + _HEIGHT / self._scale) / 2

    def x(self, metres: Floats) -> Floats:
        return _LEFT + (metres - self._left) * self._scale

    def y(self, metres: Floats) -> Floats:
        return _TOP + (self._top - metres) * self._scale

    def grid(self) -> Iterator[str]:
        least = 100 / self._scale
        step = next(
            s for factor in (1, 2, 5, 10) if (s := factor * 10 ** math.floor(math.log10(least))) >= least
        )
        xs = _ticks(self._left, self._left + _WIDTH / self._scale, step)
        for metres, x in zip(xs, self.x(xs), strict=True):
            yield f'<path d="M{x:.1f} {_TOP}v{_HEIGHT}" stroke="#e4e4e4"/>'
            yield f'<text x="{x:.1f}" y="{_TOP + _HEIGHT + 18}" text-anchor="middle">{metres:,.10g}</text>'
        ys = _ticks(self._top - _HEIGHT / self._scale, self._top, step)
        for metres, y in zip(ys, self.y(ys), strict=True):
            yield f'<path d="M{_LEFT} {y:.1f}h{_WIDTH}" stroke="#e4e4e4"/>'
            yield f'<text x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end">{metres:,.10g}</text>'


def _track(rows: pl.DataFrame, canvas: _Canvas, name: str, colour: str) -> str:
    """A line that breaks at jumps, with a dot at its start and an arrow for the last velocity."""
    time, east, north = (rows[column].to_numpy() for column in ("time", "x", "y"))
    joined = np.append(False, np.hypot(np.diff(east), np.diff(north)) <= TOP_SPEED * np.diff(time))
    x, y = canvas.x(east), canvas.y(north)
    line = "".join(f"{'L' if on else 'M'}{a:.1f} {b:.1f}" for on, a, b in zip(joined, x, y, strict=True))
    shapes = (
        f'<path d="{line}" fill="none" stroke="{colour}"/><circle cx="{x[0]:.1f}" cy="{y[0]:.1f}" r="3"/>'
    )
    vx, vy = rows["vx"][-1], rows["vy"][-1]
    if vx or vy:
        turn = f"translate({x[-1]:.1f} {y[-1]:.1f}) rotate({-math.degrees(math.atan2(vy, vx)):.0f})"
        shapes += f'<path d="M9 0L0 4V-4z" transform="{turn}"/>'
    label = escape("".join(c if c.isprintable() else "?" for c in name))
    return f'<g fill="{colour}" opacity="0.8"><title>{label}</title>{shapes}</g>'


def _svg(trace: Trace) -> str:
    rows = _some_tracks(trace)
    canvas, tracks = _Canvas(rows["x"].to_numpy(), rows["y"].to_numpy()), rows.partition_by("vehicle")
    title = f"Tracks of {len(tracks):,} of {len(trace.names):,} vehicles"
    notes = ["A dot marks the start of a track, and an arrow its last velocity."]
    if place := trace.traffic.summary["place"]:
        notes.append(f"They start at latitude {place['lat']:.4f}, longitude {place['lon']:.4f}.")
    east, north = (" (east)", " (north)") if trace.geo else ("", "")
    width, height = _LEFT + _WIDTH + 40, _TOP + _HEIGHT + 50
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="10">',
        f"<style>{_STYLE}</style>",
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="10" y="26" class="title">{title}</text>',
        *(f'<text x="10" y="{48 + 20 * line}">{note}</text>' for line, note in enumerate(notes)),
        *canvas.grid(),
        *(
            _track(track, canvas, trace.names[track["vehicle"][0]], _COLOURS[number % len(_COLOURS)])
            for number, track in enumerate(tracks)
        ),
        f'<text x="{_LEFT + _WIDTH / 2}" y="{height - 10}" text-anchor="middle">x in metres{east}</text>',
        f'<text transform="translate(18 {_TOP + _HEIGHT / 2}) rotate(-90)" text-anchor="middle">'
        f"y in metres{north}</text></svg>",
    ]
    return "\n".join(parts)


def write_track_plot(traffic: Traffic, path: Path) -> None:
    check_plot_path(path)
    page = "" if path.suffix.lower() == ".svg" else _PAGE
    write_whole(path, f"{page}{_MARK}\n{_svg(Trace(traffic))}\n")
