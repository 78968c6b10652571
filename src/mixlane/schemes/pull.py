"""What ``joint``, ``fleet`` and live vehicles share about the *pull*.

The pull says how far a group's points go: from the true states at 0 to the best points at 1.
"""

from typing import Any

from mixlane._numeric.compiled import Floats
from mixlane.errors import number

FULL_PULL = 1.0


def checked_pull(pull: float, scheme: str) -> float:
    return number(f"The parameter pull of {scheme}", pull, 0.0, FULL_PULL)


def without_full_pull(entries: dict[str, Any]) -> dict[str, Any]:
    """Entries for a run's summary, which names the pull only if it is below 1."""
    return {name: value for name, value in entries.items() if (name, value) != ("pull", FULL_PULL)}


def unweighted_points(points: Floats, true: Floats, weights: Floats, pull: float) -> Floats:
    """Turn each row's point from metres back into a state.

    With no pull that is the row's ``true`` state itself, whose last bit the weights could have changed.
    """
    return true if pull == 0.0 else points / weights


def tracking_caveats(pull: float | None) -> list[str]:
    """What must be said beside the bits of a pull below 1."""
    if pull == 0.0:
        return [
            "The messages are the true states, so the tracks are the true ones, and a tracker follows as "
            "many trips as under the scheme none. The bits are doubt about which vehicle transmitted a "
            "message, and not about whose state it holds."
        ]
    if pull is not None and pull < FULL_PULL:
        return [
            f"At a pull of {pull:g} no points merge, so they keep the vehicles apart. Expect a good tracker "
            "to follow nearly as many trips as under the scheme none."
        ]
    return []
