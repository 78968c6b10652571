"""Saying why nothing is released, with the true cause and what would help."""

from collections.abc import Sequence
from typing import NamedTuple

from mixlane.auditing.controls import why_blind
from mixlane.errors import ReleaseRefused, argument
from mixlane.releasing import reasons
from mixlane.releasing.homes import FOUND_M
from mixlane.releasing.trips import Survey
from mixlane.report.words import share
from mixlane.results import TrackingResult

LEAST_TRIPS = 200
"""With fewer in the output, our attacker learns too little to stand for a real one."""
_MORE = "Record more vehicles on the same roads"


class Failure(NamedTuple):
    """An attack that some settings did not pass."""

    result: TrackingResult
    by_lots: float


def too_few(vehicles: int, trips: int, where: str) -> ReleaseRefused:
    return ReleaseRefused(
        f"It takes {LEAST_TRIPS} vehicles or trips to train an attacker that can vouch for a release, and "
        f"{where} {trips:,} trips of {vehicles:,} vehicles. {_MORE}, or for more days."
    )


def too_little_kept(survey: Survey, kept: float, dropped: dict[str, int], days: str) -> ReleaseRefused:
    """Name the reason that dropped the most rows."""
    reason = max(dropped, key=dropped.__getitem__)
    alone = (
        f"{_MORE}{'' if days in ('auto', 'pooled') else ', or pool days with ' + argument('days', 'auto')}."
    )
    if not survey.census.ids_last:
        alone += (
            f" Ids were taken to be per trip. If each names a vehicle, add {argument('ids', 'vehicles')}."
        )
    stand = "The vehicles mostly stand still", "Record them while they drive."
    cause, remedy = {
        reasons.ALONE: ("The cars are alone, even in the longest periods", alone),
        reasons.RARE_PATH: ("The cars are alone on their roads", alone),
        reasons.PARKED: stand,
        reasons.STOPPED: ("The vehicles stop for minutes where few others do", f"{_MORE}, or longer drives."),
        reasons.BETWEEN_GAPS: (
            f"The trips are broken by gaps that are longer than {argument('max_gap')}",
            f"Read them with a larger {argument('max_gap')}.",
        ),
    }.get(
        reason, ("The traffic is too thin or its trips too short", f"{_MORE}, or a longer stretch of road.")
    )
    return ReleaseRefused(
        f"{cause}: at best {kept:.0%} of the messages could be kept, and most of the others lie {reason}. "
        f"{remedy}"
    )


def homes_found(found: float, trim_m: float, target: float) -> ReleaseRefused:
    return ReleaseRefused(
        f"The usual trip end of {share(found)} of the vehicles is found within {FOUND_M:g} m, even with up "
        f"to {trim_m:,.0f} m trimmed. The target is {share(target)}. {_MORE}, or raise "
        f"{argument('max_followed')}."
    )


def followed(failures: Sequence[Failure], target: float) -> ReleaseRefused:
    """Explain the failure that came nearest to the target."""
    result, by_lots = min(failures, key=lambda one: one.result["followed_end_to_end_high"] or 2.0)
    figure, high = result["followed_end_to_end"], result["followed_end_to_end_high"]
    remedy = f"{_MORE}, or raise {argument('max_followed')}."
    if figure is None or high is None or high <= target:
        return ReleaseRefused(
            f"The attack vouches for nothing on this traffic: {why_blind(result)}. A low share of trips "
            "followed would only show that it is blind. Record fixes more often."
        )
    if figure <= target:
        return ReleaseRefused(
            f"At best {share(figure)} of {result['trips']:,} trips are followed. With so few trips the true "
            f"share may be {share(high)}, above the target of {share(target)}. Record more trips, or raise "
            f"{argument('max_followed')}."
        )
    cause = f" The cars are nearly alone: drawing lots follows {share(by_lots)}." if by_lots > target else ""
    return ReleaseRefused(
        f"No settings keep the share of trips followed under {share(target)}. The best gave "
        f"{share(figure)}.{cause} {remedy}"
    )
