"""Entropy, tracking and safety against error, as Plotly figures."""

from typing import Any

from mixlane.report.words import Result
from mixlane.schemes.settings import DISTORTING_SCHEMES

STYLES = {
    "joint": ("#d55e00", "circle"),
    "gaussian": ("#0072b2", "square"),
    "laplace": ("#56b4e9", "diamond"),
    "geo-ind": ("#009e73", "triangle-up"),
    "none": ("#222222", "x-thin-open"),
    "periodic": ("#777777", "circle-open"),
    "silent-period": ("#cc79a7", "square-open"),
    "slow": ("#9a7400", "diamond-open"),
}
"""Colours that colour-blind readers can tell apart, each with a symbol of its own."""
_PANELS = {
    "entropy_bits_per_message_measured": "Bits per message (more is better)",
    "followed_end_to_end": "Vehicles followed end to end (fewer is better)",
    "warnings_missed_share": "Collision warnings missed (fewer is better)",
    "warnings_false_share": "Time with a false warning (less is better)",
}


def _series(scheme: str, results: list[Result], key: str) -> dict[str, Any]:
    colour, symbol = STYLES.get(scheme, ("#555555", "cross"))
    curve = scheme in DISTORTING_SCHEMES
    series: dict[str, Any] = {
        "name": scheme,
        "x": [result["rms_expected"] for result in results],
        "y": [result[key] for result in results],
        "mode": "lines+markers" if curve else "markers",
        "line": {"color": colour, "width": 3 if scheme == "joint" else 1.5},
        "marker": {
            "color": colour,
            "symbol": symbol,
            "size": 7 if curve else 11,
            "line": {"width": 2 * (not curve)},
        },
        "cliponaxis": False,
        "zorder": int(scheme == "joint"),
    }
    if key.startswith("entropy") and curve:
        errors = [result["entropy_bits_standard_error"] / max(result["messages"], 1) for result in results]
        series["error_y"] = {"array": errors, "color": colour, "thickness": 1}
    return series


def charts(results: list[Result]) -> list[dict[str, Any]]:
    """Schemes that send true states are single points at zero error."""
    by_scheme: dict[str, list[Result]] = {}
    for result in results:
        by_scheme.setdefault(result["scheme"], []).append(result)
    figures = []
    for key, title in _PANELS.items():
        axis = {"rangemode": "tozero", "gridcolor": "#e8e6e1", "zeroline": False, "fixedrange": True}
        axis |= {"automargin": True, "ticklabelstandoff": 6}
        shares = {} if key.startswith("entropy") else {"tickformat": ".1~%"}
        if key == "warnings_missed_share" and not results[0]["warnings_due"]:
            title = "Collision warnings missed (none was due)"
        layout = {
            "title": {"text": title, "x": 0.02, "font": {"size": 15}},
            "xaxis": axis | {"title": {"text": "RMS error (m)"}, "rangemode": "normal"},
            "yaxis": axis | shares,
            "legend": {"orientation": "h", "yref": "container", "y": 0.01, "font": {"size": 11}},
            "margin": {"l": 50, "r": 16, "t": 44, "b": 40},
            "font": {"family": "system-ui, sans-serif", "color": "#222"},
        }
        figures.append({"data": [_series(*own, key) for own in by_scheme.items()], "layout": layout})
    return figures
