"""Which runs of a comparison nothing beats."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mixlane.report.words import COOPERATIVE, Result, moves_no_message

FOLLOWED = "followed_end_to_end"


class Cost(NamedTuple):
    name: str
    axis: str
    of: Callable[[Result], float | None]
    is_share: bool = True


def _wrong_warnings(receiver: str) -> Callable[[Result], float | None]:
    def total(result: Result) -> float | None:
        missed, false = (result.get(f"{receiver}warnings_{kind}_share") for kind in ("missed", "false"))
        return None if missed is None or false is None else missed + false

    return total


PLAIN = Cost("missed plus false warnings", "Warnings missed + false", _wrong_warnings(""))
MEMBERS = Cost(
    "members' missed plus false", "Warnings missed + false, for members", _wrong_warnings(COOPERATIVE)
)
GOSPA = Cost("position error (GOSPA)", "GOSPA (m)", lambda result: result.get("gospa_m"), is_share=False)


def costs(results: Sequence[Result]) -> list[Cost]:
    """The ways to count the cost, with the main one first.

    Where no warning is ever due, silence misses none, and would seem free. GOSPA then comes first.
    """
    warnings = [PLAIN, MEMBERS] if any(map(members_gain, results)) else [PLAIN]
    return [*warnings, GOSPA] if any(result["warnings_due"] for result in results) else [GOSPA, *warnings]


def members_gain(result: Result) -> bool:
    """Whether the cooperative receiver's warnings differ from the plain receiver's."""
    return MEMBERS.of(result) not in (None, PLAIN.of(result))


def point(result: Result, cost: Cost) -> tuple[float, float] | None:
    """The run's cost and its share of trips followed, if both are measured."""
    paid, followed = cost.of(result), result[FOLLOWED]
    return None if paid is None or followed is None else (paid, followed)


def betters(result: Result, results: Sequence[Result], cost: Cost) -> list[Result]:
    """The runs that beat this one: no worse in cost or in trips followed, and better in one of them.

    A run that fails its audit beats none.
    """
    own = point(result, cost)
    return [
        other
        for other in results
        if own
        and other["consistent"]
        and (theirs := point(other, cost))
        and theirs != own
        and theirs[0] <= own[0]
        and theirs[1] <= own[1]
    ]


def no_defence(results: Sequence[Result]) -> Result | None:
    """The run that changes nothing, or else one that gives a tracker the same true tracks."""
    alike = [run for run in results if run["changes_nothing"] or moves_no_message(run)]
    measured = (run for run in alike if run[FOLLOWED] is not None)
    return min(
        measured, key=lambda run: (not run["changes_nothing"], -run.get("adoption", 1.0)), default=None
    )


def _bound(result: Result, side: str) -> float:
    """One end of the confidence interval of a run's share of trips followed."""
    bound = result.get(f"{FOLLOWED}_{side}")
    return result[FOLLOWED] if bound is None else bound


def could_equal(best: Result, other: Result) -> bool:
    """Whether the confidence interval of the best run reaches the other's share of trips followed."""
    return bool(other[FOLLOWED] <= _bound(best, "high"))


def clearly_fewer(result: Result, other: Result) -> bool:
    """Whether fewer trips are followed in one run than in the other, with intervals that do not meet."""
    return _bound(result, "high") < _bound(other, "low")


def hinders_tracking(result: Result, results: Sequence[Result]) -> bool:
    """Whether clearly fewer trips are followed than with no defence, or than all if that was not tried."""
    if moves_no_message(result):
        return False
    baseline = no_defence(results)
    return clearly_fewer(result, baseline) if baseline else _bound(result, "high") < 1.0


def is_unbeaten(result: Result, results: Sequence[Result], cost: Cost) -> bool:
    """Whether a run passed its audit and nothing beats it. Merely equalling no defence does not count."""
    own = point(result, cost)
    baseline = no_defence(results)
    if baseline and result is not baseline and (moves_no_message(result) or point(baseline, cost) == own):
        return False
    return bool(result["consistent"] and own and not betters(result, results, cost))


def by_followed(results: Sequence[Result]) -> list[Result]:
    """Sort runs by trips followed, fewest first, and then by cost. Runs with no figure come last."""
    cost = costs(results)[0]

    def rank(result: Result) -> tuple[float, ...]:
        return tuple(
            float("inf") if value is None else value for value in (result[FOLLOWED], cost.of(result))
        )

    return sorted(results, key=rank)
