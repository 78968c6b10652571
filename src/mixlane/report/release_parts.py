"""What the two pages of a release share. All of it is aggregate, because the datasheet is public."""

import numpy as np

from mixlane.report import markup, words
from mixlane.report.words import Result

FOLLOWED = (
    "A trip counts as followed if the attacker's joins lead from its first published piece to its last, or "
    "to the last of another trip of the same vehicle. A joint is where one piece of a trip ends and the next "
    "begins."
)
_LEAST_EVENTS = 20
"""A smaller count of events could stand for a single trip."""
_LEAST_TAIL_SHARE = 0.02
"""The fastest speeds are pooled into one bar that holds at least this share, so that no top speed shows."""
_TICKS = 5
_SETTINGS = {
    "cell_m": "About how far apart the borders are, in metres",
    "window_s": "The length of a period, in seconds",
    "days": "What is kept of the day",
    "trim_m": "The most that is trimmed from an end of a trip, in metres",
    "least_vehicles": "A path that fewer vehicles take is rare, and a piece needs as many in its period",
    "ids": "What the recording's ids were taken to name",
}
_REPLAY_SETTINGS = {
    "gap_m": "From this many metres to 1.5 times as many are dropped on each side of a border",
    "speed_swap": "How far speeds may differ among vehicles that swap them: the spread of their logarithm",
    "lane_swap_m": "The same for positions across the road, in metres",
    "rate_noise": "The spread of the random part of the replay rate",
    "shift_m": "The spread of each piece's random shift, in metres per axis",
}
_FIX_SETTINGS = {
    "single_fixes": "Whether each fix is a piece",
    "position_step_m": "Positions are rounded to this many metres",
    "speed_step_mps": "Speeds are rounded to this many metres per second",
}


def days(summary: Result) -> str:
    """Say what is kept of the day."""
    zone = summary["provenance"]["timezone"]
    clock = f"local time ({zone})" if zone else "the recording's clock, or UTC if that was Unix time"
    return {
        "seconds": "Times are on the recording's clock.",
        "date": "Each piece keeps its date.",
        "weekday": f"All weekdays are pooled into one, and all weekend days into another, by {clock}.",
        "pooled": f"All days are pooled into one, by {clock}.",
    }[summary["time_kind"]]


def how_low(shortfall: float | None) -> str:
    if shortfall is None:
        return words.NOT_MEASURED
    percent = round(100 * shortfall)
    return (
        f"about {abs(percent)}% too {'low' if percent > 0 else 'high'}" if percent else "right to within 1%"
    )


def sighting(result: Result) -> str:
    """How far a vehicle is followed from one sighting."""
    return f"{words.metres(result['sighting_median_m'])}\n95% under {words.metres(result['sighting_p95_m'])}"


def followed(result: Result) -> str:
    """A table cell: the share of trips followed, with its confidence interval set small."""
    return f"{words.share(result['followed_end_to_end'])}\n{words.interval(result)}"


def protection(summary: Result) -> str:
    homes, extending = summary["homes_found"], summary["homes_found_by_extending"]
    rows = [
        (
            "Trips followed by the strongest attacker tried, with the 95% confidence interval",
            followed(summary),
        ),
        ("The target of this release", f"at most {words.share(summary['max_followed'])}"),
        (
            "If it learns the true time of half the pieces",
            words.share(summary["followed_with_half_the_times"]),
        ),
        ("By chance: drawing lots where each trip goes on", words.share(summary["followed_by_chance"])),
        ("Joints made right", words.share(summary["joints_right"])),
        ("How far a vehicle is followed from one sighting, in the median", sighting(summary)),
        ("Vehicles whose usual trip end is found", "none has one" if homes is None else f"{homes:.0%}"),
        *([] if homes is None else [("The same, by one who extends trimmed trips", f"{extending:.0%}")]),
    ]
    return markup.table(("Attack", "Result"), rows, marked=[0]) + markup.paragraph(
        f"{FOLLOWED} The attacker knows the method, and was trained on this very data with some of the true "
        "links. Its score comes from links that it was not shown.",
        "quiet",
    )


def trip_lengths(row: Result) -> str:
    """The range of durations of a row of ``by_trip_length``."""
    if row["to_s"] is None:
        return f"{row['from_s'] / 60:g} min or more"
    return f"{row['from_s'] / 60:g} to {row['to_s'] / 60:g} min"


def settings(summary: Result) -> str:
    def shown(value: object) -> str:
        return {True: "yes", False: "no"}[value] if isinstance(value, bool) else str(value).removesuffix(".0")

    values, meanings = (
        summary["parameters"],
        _SETTINGS | (_FIX_SETTINGS if summary["own_fixes"] else _REPLAY_SETTINGS),
    )
    rows = ((text, f"{shown(values[name])}\n{name}") for name, text in meanings.items())
    return markup.table(("Meaning", "Setting"), rows)


def _braking(useful: Result) -> list[tuple[str, str]]:
    events = useful["hard_braking_input"]
    if events is None:
        return [("Hard braking", "cannot be seen at this rate of fixes")]
    if events < _LEAST_EVENTS:
        return [("Hard braking events in the input", f"fewer than {_LEAST_EVENTS}")]
    return [
        ("Hard braking events of the input that are kept", f"{useful['hard_braking_kept'] / events:.0%}"),
        ("Events invented, per 100 in the input", f"{100 * useful['hard_braking_invented'] / events:.0f}"),
    ]


def usefulness(summary: Result) -> str:
    useful = summary["usefulness"]
    distance = useful["speed_distance_mps"]

    def of_cells(figure: str, cells: str = "busy_cells") -> str:
        return f"{figure}\nof {words.counted(useful[cells], 'cell')}" if useful[cells] else "no such cell"

    good, good_away = (words.share(useful[f"geh_under_5_share{where}"]) for where in ("", "_away"))
    rows = [
        ("Messages kept", f"{summary['kept_share']:.0%}"),
        (
            "Error of the mean speed in the median busy cell",
            of_cells(words.share(useful["mean_speed_error"])),
        ),
        ("The sum of the busy cells' counts", how_low(useful["count_shortfall"])),
        ("Busy cells with a good count", of_cells(good)),
        ("The same, away from borders and trip ends", of_cells(good_away, "busy_cells_away")),
        (
            "Distance between the distributions of speed",
            words.NOT_MEASURED if distance is None else f"{distance:.2f}\u00a0m/s",
        ),
        *_braking(useful),
    ]
    meanings = {
        "Busy cell": f"A {useful['cell_m']:g} m square, in one direction and one period, that at least "
        f"{useful['busy_vehicles']} trips of the input pass.",
        "Good count": "It matches the input's with a GEH under 5, on hourly flows "
        "of one day. That is the usual test of traffic models.",
        "Distance": "How far speeds must move, on average, to turn one distribution into the other.",
        "Hard braking": "A loss of speed of at least 0.4 g over one second.",
    }
    step = (
        round(summary["parameters"]["speed_step_mps"] / useful["speed_bin_mps"])
        if summary["own_fixes"]
        else 1
    )
    table = markup.table(("Against the input", "Result"), rows)
    return table + markup.terms(meanings.items()) + speed_chart(useful, step)


def speed_chart(useful: Result, step: int) -> str:
    """Both histograms as plain elements, which need no script and keep their text legible at any width.

    A bar holds ``step`` bins, around the value to which published speeds were rounded.
    """
    fine = np.array([useful["speed_shares_input"], useful["speed_shares_published"]])
    shares = np.array([np.bincount((np.arange(len(own)) + step // 2) // step, own) for own in fine])
    tails = shares[:, ::-1].cumsum(axis=1)[:, ::-1]
    last = max(int((tails[0] >= _LEAST_TAIL_SHARE).sum()) - 1, 0)
    bars = np.column_stack((shares[:, :last], tails[:, last]))
    width, tallest = step * useful["speed_bin_mps"], bars.max()
    columns = []
    for index, (true, sent) in enumerate(bars.T):
        tick = f"{index * width:g}" if index % _TICKS == 0 else ""
        heights = "".join(
            f'<i class="{kind}" style="height:{share / tallest:.0%}"></i>'
            for kind, share in (("true", true), ("sent", sent))
        )
        columns.append(f"<div>{heights}<span>{tick}</span></div>")
    return (
        f'<div class="bars" role="img" aria-label="Histograms of speed">{"".join(columns)}</div>'
        '<p class="quiet">Messages by speed in m/s: <span class="true">■</span> input, '
        f'<span class="sent">■</span> published. The tallest bar is {tallest:.0%} of the messages. '
        "The last pair holds all speeds from "
        f"{max(last * step - step // 2, 0) * width / step:g}\u00a0m/s.</p>"
    )


def release_style() -> str:
    return f"<style>{markup.asset('release.css')}</style>"
