"""The comparison report: one HTML page that holds its own scripts and data."""

import re
from collections.abc import Sequence
from html import escape
from string import Template
from typing import Any

from mixlane.comparing.sweep import Sweep
from mixlane.metrics.collision_warnings import COLLISION_M, WARNING_S
from mixlane.report import charts, ranking, words
from mixlane.report.aims import QUESTION
from mixlane.report.findings import NOTES, VERDICT, subject
from mixlane.report.markup import asset, document, paragraph, section, table, terms
from mixlane.report.panels import panels
from mixlane.report.per_vehicle import cover, map_data
from mixlane.report.words import Result, TableColumn
from mixlane.results import Comparison

_METRES = re.compile(r"(?<=\d) m$")
_TRADE_OFF = (
    "Lower and further left is better. Nothing beats the filled points: no other run is better on one axis "
    "without being worse on the other. Bars are 95% confidence intervals. A label such as "
    "“none +3” means that three more schemes share the point. The table below lists them all."
)
_SINGLE_BARS = "Error bars are one standard error of the measured bits."
_REPEATED_BARS = "Error bars are 95% confidence intervals over the repeats."
_RECEIVERS = (
    "There are three receivers. A member of a group uses its partners' true states in place of their "
    "messages (co-op). An outsider is a car that is no member: it is measured only below full adoption. A "
    "roadside unit has nothing but messages. The first two columns are for every car if it went by the "
    "messages alone. Under a scheme with no groups, all cars get those warnings."
)
_COOPERATIVE = (
    "The same for a member of the scheme that uses its partners' true states. The figure before it is for "
    "one that ignores them."
)
_LISTENERS = (
    "An attacker with few listeners hears only part of the traffic. Each scheme is shown at the budget that "
    "leaves the fewest trips followed."
)


def page(summary: Comparison, done: Sweep | None = None) -> str:
    """Render the report: the private one with ``done``, and else one with no true position or vehicle id."""
    from plotly.offline import get_plotlyjs

    results, found = words.shown_rows(summary), dict(summary["findings"])
    notes = found.pop(NOTES, None)
    figures: dict[str, list[charts.Figure]] = {}
    data: dict[str, Any] = {"charts": figures}
    trackers = words.tracker_columns(results)
    parts = [
        *_opening(summary),
        paragraph(found.pop(VERDICT), "verdict"),
        terms(found.items(), "findings"),
        terms([(NOTES, notes)] if notes else []),
        _trade_off(results, figures),
        _all_runs(summary),
        section("Trips followed by each tracker", _explained_table(trackers, ranking.by_followed(results))),
        _listeners(results, figures),
        *_panels(summary, figures),
    ]
    scripts = [get_plotlyjs(), asset("charts.js")]
    if done:
        chosen = results.index(dict(subject(results)))
        if (drawn := map_data(done.scene, [run.shift for run in done.examples], results, chosen))["runs"]:
            data["map"] = drawn
            scripts.append(asset("map.js"))
            parts.append(section("True and sent positions", asset("map.html")))
        if (vehicles := done.examples[chosen].vehicles) is not None:
            parts.append(section("Who got no cover", cover(results[chosen], vehicles), folded=True))
    parts += [*_details(summary), _assumptions(summary)]
    private = "true positions and vehicle ids" if done else None
    return document("mixlane comparison", "\n".join(parts), private=private, data=data, scripts=scripts)


def _opening(summary: Comparison) -> list[str]:
    title, traffic = "What each defence buys on this traffic", paragraph(_traffic(summary), "quiet")
    if not (aims := summary.get("aims")):
        return [f"<h1>{title}</h1>", traffic]
    cards = "".join(
        f"<section>{section(aim, terms(own.items(), 'answer'))}</section>" for aim, own in aims.items()
    )
    return [f"<h1>{QUESTION}</h1>", traffic, f'<div class="aims">{cards}</div>', section(title)]


def _chart(name: str, kind: str = "chart") -> str:
    """The place of the chart ``name``, with the button that saves it."""
    button = f'<button id="{name}-save">Save as SVG</button>'
    return f'<figure><div id="{name}" class="{kind}"></div>{button}</figure>'


def _traffic(summary: Comparison) -> str:
    read = summary["input"]
    text = f"{read['vehicles']:,} vehicles, {read['messages']:,} messages, {read['duration_s']:,.0f} s "
    text += f"at {read['rate_hz']:g} Hz"
    if left_out := sum(read["left_out"].values()):
        text += f", {left_out:,} input rows left out"
    text += f". {words.OWN_SCHEMES} A range in brackets is a 95% confidence interval."
    return f"{text} {words.repeats_note(summary)}".strip()


def _explained_table(
    columns: Sequence[TableColumn], results: Sequence[Result], marked: Sequence[int] = ()
) -> str:
    rows = ([_METRES.sub("\N{NO-BREAK SPACE}m", column.cell(run)) for column in columns] for run in results)
    meanings = terms((column.title, column.meaning) for column in columns[1:] if column.meaning)
    return table([column.title for column in columns], rows, marked) + meanings


def _trade_off(results: Sequence[Result], figures: dict[str, list[charts.Figure]]) -> str:
    costs = [cost for cost in ranking.costs(results) if any(ranking.point(run, cost) for run in results)]
    absent = [words.run_name(run) for run in results if not costs or not ranking.point(run, costs[0])]
    parts = []
    if costs:
        figures["trade-off"] = [charts.trade_off(results, cost) for cost in costs]
        options = "".join(f"<option>{escape(cost.name)}</option>" for cost in costs)
        parts = [
            f'<label class="controls">Cost <select id="trade-off-choice">{options}</select></label>',
            _chart("trade-off", "chart tall"),
            paragraph(_TRADE_OFF, "quiet"),
        ]
    if absent:
        parts.append(paragraph(f"Not shown, because a figure is not measured: {', '.join(absent)}.", "quiet"))
    return section("Trips followed against cost", *parts)


def _all_runs(summary: Comparison) -> str:
    ranked, cost = ranking.by_followed(words.shown_rows(summary)), ranking.costs(words.shown_rows(summary))[0]
    unbeaten = [row for row, run in enumerate(ranked) if ranking.is_unbeaten(run, ranked, cost)]
    return section(
        "All runs",
        paragraph(f"Fewest trips followed first. Nothing beats a marked run, counting {cost.name}.", "quiet"),
        _explained_table(words.HEADLINE_COLUMNS, ranked, unbeaten),
        terms([("Co-op", _COOPERATIVE)] if any(map(ranking.members_gain, ranked)) else []),
        terms(summary["out_of_reach"].items()),
    )


def _listeners(results: Sequence[Result], figures: dict[str, list[charts.Figure]]) -> str:
    if not (figure := charts.against_listeners(results)):
        return ""
    figures["listeners"] = [figure]
    every_run = _explained_table(words.listener_columns(results), ranking.by_followed(results))
    return section(
        "Trips followed against listeners",
        _chart("listeners", "chart tall"),
        paragraph(_LISTENERS, "quiet"),
        section("Every run, by the number of listeners", every_run, folded=True),
    )


def _panels(summary: Comparison, figures: dict[str, list[charts.Figure]]) -> list[str]:
    sections = []
    for title, own in panels(summary).items():
        named = {f"panel-{len(figures) + number}": [figure] for number, figure in enumerate(own)}
        figures |= named
        note = paragraph(_REPEATED_BARS if "means" in summary else _SINGLE_BARS, "quiet")
        sections.append(section(title, f'<div class="charts">{"".join(map(_chart, named))}</div>', note))
    return sections


def _details(summary: Comparison) -> list[str]:
    results = words.shown_rows(summary)
    receivers = paragraph(_RECEIVERS) + _explained_table(words.RECEIVER_COLUMNS, results)
    folded = {
        "Warnings for members, outsiders and the roadside unit": receivers,
        "Trips followed without a break": _explained_table(words.TRACEABILITY_COLUMNS, results),
        "Who sent it": _explained_table(words.ENTROPY_COLUMNS, results),
        "Errors": _explained_table(words.ERROR_COLUMNS, results),
        "The schemes": terms((name, facts["description"]) for name, facts in summary["schemes"].items()),
    }
    return [section(title, body, folded=True) for title, body in folded.items()]


def _assumptions(summary: Comparison) -> str:
    results, settings = words.shown_rows(summary), summary["settings"]
    numbers = {"warning_s": f"{WARNING_S:g}", "collision_m": f"{COLLISION_M:g}"}
    for key in ("tau", "max_shift", "group_size", "period"):
        used = {run[key] for run in results if isinstance(run.get(key), int | float)}
        given = settings[key] if isinstance(settings[key], list) else [settings[key]]
        numbers[key] = " or ".join(f"{value:g}" for value in sorted(used or given))
    chance = words.repeats_note(summary) or "Each figure comes from one random run."
    return section("Assumptions", Template(asset("assumptions.html")).substitute(numbers, chance=chance))
