"""Figures as words and table cells, the same on the terminal and on the page."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from mixlane.results import MARGIN, Comparison

Result = Mapping[str, Any]
NOT_MEASURED = "not measured"
COOPERATIVE, OUTSIDER, ROADSIDE = "cooperative_", "outsider_", "roadside_"
"""Put before a key of the plain warnings, each gives that of one receiver."""
OWN_SCHEMES = "mixlane's own schemes are swap, joint and fleet."
_MOST_LISTED = 3


def shown_rows(summary: Comparison) -> list[dict[str, Any]]:
    """A row for each setting of a comparison: its means over the repeats, or its only run."""
    return summary.get("means", summary["results"])


def repeats_note(summary: Comparison) -> str:
    """Say what the figures of a comparison with repeats are. Empty if it has none."""
    if "means" not in summary:
        return ""
    return (
        f"Each figure is the mean of {summary['settings']['repeats']} repeats, and ± is its 95% confidence "
        "interval over their random draws. All repeats have the same traffic."
    )


def share(value: float | None) -> str:
    """A percentage that is 0% or 100% only if it is so exactly."""
    if value is None:
        return NOT_MEASURED
    if 0.0 < value < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < value < 1.0 else f"{value:.1%}".replace(".0%", "%")


def bits(value: float | None) -> str:
    if value is None:
        return NOT_MEASURED
    return "0" if value < 1e-9 else "<0.001" if value < 0.001 else f"{value:.3f}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(names: Sequence[str]) -> str:
    """Names as a short list of alternatives, each one once."""
    *others, last = dict.fromkeys(names)
    if len(others) >= _MOST_LISTED:
        return f"{', '.join(others[: _MOST_LISTED - 1])} or {len(others) + 2 - _MOST_LISTED} others"
    return f"{', '.join(others)} or {last}" if others else last


def interval(result: Result) -> str:
    """The 95% confidence interval of the share of trips followed, rounded outward. Empty if it has none."""
    low, high = result.get("followed_end_to_end_low"), result.get("followed_end_to_end_high")
    if low is None or high is None:
        return ""
    return f"{math.floor(round(100 * low, 6))} to {math.ceil(round(100 * high, 6))}%"


def metres(value: float | None) -> str:
    if value is None:
        return NOT_MEASURED
    return f"{value:.3g} m" if value < 999 else f"{value:,.0f} m"


def duration(seconds: float) -> str:
    """In the largest unit of which it is a whole number."""
    size, unit = next((one for one in ((3600, "h"), (60, "min")) if seconds % one[0] == 0), (1, "s"))
    return f"{seconds / size:,g} {unit}"


def moves_no_message(result: Result) -> bool:
    """Whether a run's groups send true states, and only draw the senders. That cannot hinder a tracker."""
    return bool(result["promises_bits"] and result.get("pull") == 0.0)


def keeps_places(result: Result) -> bool:
    """Whether a run's points stop short of merging. Its bits must then come with the trips followed."""
    return bool(result["promises_bits"] and result.get("pull", 1.0) < 1.0)


def adoption_note(result: Result) -> str:
    adoption = result.get("adoption", 1.0)
    return f" ({share(adoption)} adoption)" if adoption < 1.0 else ""


def run_name(result: Result) -> str:
    at = f" at {metres(result['rms_budget'])}" if result["has_budget"] else ""
    return result["scheme"] + at + adoption_note(result)


def _plus_or_minus(margin: float | None, decimals: int) -> str:
    """Empty for a margin that is absent, or too small to show."""
    return f" ±{margin:.{decimals}f}" if margin and round(margin, decimals) else ""


def share_of(result: Result, key: str) -> str:
    """A run's share, or a mean over repeats with its margin in percentage points."""
    return share(result.get(key)) + _plus_or_minus(100 * (result.get(key + MARGIN) or 0.0), 1)


def bits_of(result: Result, key: str) -> str:
    return bits(result[key]) + _plus_or_minus(result.get(key + MARGIN), 3)


def bits_error(result: Result) -> float:
    """The margin of the measured bits per message over repeats, or a single run's standard error."""
    if (margin := result.get(f"entropy_bits_per_message_measured{MARGIN}")) is not None:
        return margin
    return result["entropy_bits_standard_error"] / max(result.get("member_messages", result["messages"]), 1)


def measured_bits(result: Result) -> str:
    """With its error. Marked with ≥ where large clusters were estimated, which errs low."""
    if result["entropy_bits_measured"] is None:
        return NOT_MEASURED
    figure = bits(result["entropy_bits_per_message_measured"])
    if figure[0] == "<":
        return figure
    return "≥" * bool(result["entropy_estimated_share"]) + figure + _plus_or_minus(bits_error(result), 3)


def missed_warnings(result: Result, receiver: str = "") -> str:
    due = result.get(f"{receiver}warnings_due", result["warnings_due"])
    return share_of(result, f"{receiver}warnings_missed_share") if due != 0 else "none due"


class TableColumn(NamedTuple):
    title: str
    meaning: str
    cell: Callable[[Result], str]


def _share_of(key: str) -> Callable[[Result], str]:
    return lambda result: share_of(result, key)


def _metres_of(key: str) -> Callable[[Result], str]:
    return lambda result: metres(result.get(key)) + _plus_or_minus(result.get(key + MARGIN), 2)


def _followed_with_interval(result: Result) -> str:
    bounds = interval(result)
    return share_of(result, "followed_end_to_end") + (f"\n({bounds})" if bounds else "")


def _with_members(plain: TableColumn, cooperative: TableColumn) -> TableColumn:
    """The plain receiver's column, with the cooperative receiver's figure added where it differs."""

    def cell(result: Result) -> str:
        own, members = plain.cell(result), cooperative.cell(result)
        return own if members == own else f"{own}\n(co-op {members})"

    return plain._replace(cell=cell)


def _anonymity_set(result: Result) -> str:
    if (size := result["anonymity_set_size"]) is None:
        return NOT_MEASURED
    return f"{size:.2f}" + _plus_or_minus(result.get(f"anonymity_set_size{MARGIN}"), 2)


_SCHEME = TableColumn("Scheme", "With its error budget.", run_name)
_PROMISED = TableColumn(
    "Promised",
    "The bits that an all-knowing eavesdropper lacks about a message's sender, as an exact mean.",
    lambda result: bits_of(result, "entropy_bits_per_message") if result["promises_bits"] else "-",
)
_MEASURED = TableColumn(
    "Measured",
    "The bits that it lacked in the actual draws. For a single run, ± is one standard error.",
    measured_bits,
)
_MIN_ENTROPY = TableColumn(
    "Min-entropy",
    "The bits per message that it lacks if only its one best guess at all senders counts.",
    lambda result: bits_of(result, "min_entropy_bits_per_message"),
)
_ANONYMITY_SET = TableColumn(
    "Anonymity set", "The effective number of possible senders of a message.", _anonymity_set
)
_GUESSED = TableColumn(
    "Guessed", "Senders that this eavesdropper names correctly.", _share_of("senders_guessed")
)
_FOLLOWED = TableColumn(
    "Followed",
    "Trips on whose place the strongest tracker has the same track at their first and last message.",
    _share_of("followed_end_to_end"),
)
_TRACEABLE = TableColumn(
    "Traceable",
    "Trips whose place one track holds without a break for over 90% of their time.",
    lambda result: (
        NOT_MEASURED if result["followed_end_to_end"] is None else share_of(result, "traceability_by_place")
    ),
)
_RMS = TableColumn("RMS", "The expected error of a message's whole state.", _metres_of("rms_expected"))
_GOSPA = TableColumn(
    "GOSPA",
    "How far the positions sent lie from the true ones, whoever sent which. Silence counts as an error too.",
    _metres_of("gospa_m"),
)
_ACCURATE = TableColumn(
    "Within 1.5 m", "Messages that lie this close to their sender.", _share_of("within_1_5_m")
)
_SILENT = TableColumn(
    "Silent", "The share of time in which a scheme keeps a vehicle from sending.", _share_of("silent_share")
)
_PLAIN_RECEIVER = (
    TableColumn(
        "Missed",
        "Collision warnings that were due and not given, to a car that goes by the others' messages alone.",
        missed_warnings,
    ),
    TableColumn(
        "False",
        "Moments at which a vehicle in no danger got a collision warning from the messages.",
        _share_of("warnings_false_share"),
    ),
)


def _receiver_columns(title: str, receiver: str, who: str) -> tuple[TableColumn, TableColumn]:
    return (
        TableColumn(
            f"{title} missed", f"Missed, for {who}.", lambda result: missed_warnings(result, receiver)
        ),
        TableColumn(f"{title} false", "False, for the same.", _share_of(f"{receiver}warnings_false_share")),
    )


_COOPERATIVE_RECEIVER = _receiver_columns(
    "Co-op",
    COOPERATIVE,
    "a member of the scheme, which uses its partners' true states and not their messages",
)
_OUTSIDER = _receiver_columns("Outsider", OUTSIDER, "a car that is no member of the scheme")
_ROADSIDE = _receiver_columns("Roadside", ROADSIDE, "a roadside unit, which knows no true state at all")

# The terminal's tables.
PRIVACY_COLUMNS = (_SCHEME, _PROMISED, _MEASURED, _GUESSED, _FOLLOWED, _TRACEABLE)
SAFETY_COLUMNS = (_SCHEME, _ACCURATE, _SILENT, *_PLAIN_RECEIVER, *_COOPERATIVE_RECEIVER)
COLUMNS = PRIVACY_COLUMNS + SAFETY_COLUMNS[1:]
BRIEF_COLUMNS = (_SCHEME, _MEASURED._replace(title="Measured bits"), _FOLLOWED, _SILENT, *_PLAIN_RECEIVER)

# The page's tables.
HEADLINE_COLUMNS = (
    _SCHEME,
    _FOLLOWED._replace(cell=_followed_with_interval),
    _SILENT,
    *map(_with_members, _PLAIN_RECEIVER, _COOPERATIVE_RECEIVER),
)
RECEIVER_COLUMNS = (_SCHEME, *_PLAIN_RECEIVER, *_COOPERATIVE_RECEIVER, *_OUTSIDER, *_ROADSIDE)
ENTROPY_COLUMNS = (_SCHEME, _PROMISED, _MEASURED, _MIN_ENTROPY, _ANONYMITY_SET, _GUESSED, _FOLLOWED)
TRACEABILITY_COLUMNS = (_SCHEME, _FOLLOWED, _TRACEABLE)
ERROR_COLUMNS = (_SCHEME, _RMS, _GOSPA, _ACCURATE)

_TRACKER_MEANINGS = {
    "kalman": "Follows each vehicle at a constant velocity.",
    "informed": "Also knows the scheme, and that cars keep their lanes.",
    "learned-motion": "Learns from other trips how tracks join up, without driving style.",
    "learned": "The same with driving style, which may mark simulated drivers more than real ones.",
}


def listener_columns(results: Sequence[Result]) -> list[TableColumn]:
    """The scheme, and then the trips followed with each number of listeners."""

    def column(count: int) -> TableColumn:
        def cell(result: Result) -> str:
            rows = {row["listeners"]: row for row in result.get("by_listeners") or ()}
            return share_of(rows.get(count, {}), "followed_end_to_end")

        return TableColumn(counted(count, "listener"), "", cell)

    counts = {row["listeners"] for result in results for row in result.get("by_listeners") or ()}
    return [_SCHEME, *map(column, sorted(counts))]


def tracker_columns(results: Sequence[Result]) -> list[TableColumn]:
    """The scheme, and then the trips that each tracker followed."""
    keys = dict.fromkeys(key for result in results for key in result if key.startswith("followed_by_"))
    names = {key: key.removeprefix("followed_by_") for key in keys if not key.endswith(MARGIN)}
    return [
        _SCHEME,
        *(TableColumn(name, _TRACKER_MEANINGS.get(name, ""), _share_of(key)) for key, name in names.items()),
    ]
