"""The joint scheme with no view of the future: a profile sets the price, scan by scan."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mixlane._numeric import components
from mixlane._numeric.compiled import Floats, Ints
from mixlane._numeric.randomness import Randomness
from mixlane._numeric.search import PROHIBITIVE, find_price
from mixlane.errors import InputError
from mixlane.schemes.joint.mechanism import ScanPrices, widest_gap
from mixlane.schemes.joint.pricing import LOWEST_PRICE
from mixlane.schemes.joint.sender import mechanism_facts, mechanism_for, send_jointly
from mixlane.schemes.sending import Sent, Work, state_weights
from mixlane.schemes.settings import Settings
from mixlane.theory.budget import BudgetKeeper
from mixlane.theory.profile import Profile, checked_profile, histogram
from mixlane.traffic.crowds import refuse_crowded_trace
from mixlane.traffic.levels import on_one_level
from mixlane.traffic.neighbours import near_pairs
from mixlane.traffic.table import Scans, Trace

_SCANS_AHEAD = 100
"""Savings are spent over this many scans, or over as many as have passed if those are fewer."""
_PROFILE_SCANS = 600
"""In the forecast of gaps, the profile weighs as much as this many scans of the trace itself."""
_SLACK, _RESOLUTION = (1e-9, 0.02), 0.01
"""A scan's price is searched only roughly, because what it leaves unspent stays in the balance."""
_CHUNK_ROWS = 1 << 16


def _gaps(state: Floats, starts: Ints, widest_gap: float, level: Floats | None) -> Floats:
    """Per row, Δ² to its partner when scans are split into pairs. Infinite where it has none."""
    edges = near_pairs(state, starts, widest_gap, np.full(len(starts) - 1, np.inf))
    edges = on_one_level(edges, state, level)
    partition = components.join(len(state), edges.a, edges.b, 2)
    second, gaps = np.flatnonzero(partition != np.arange(len(state))), np.full(len(state), np.inf)
    gaps[second] = gaps[partition[second]] = 2.0 * np.square(state[second] - state[partition[second]]).sum(
        axis=1
    )
    return gaps


def learn_profile(trace: Trace, settings: Settings) -> Profile:
    """The profile of whole traffic, in which each message counts as one step."""
    refuse_crowded_trace(trace)
    weights = state_weights(settings.tau, trace.width)
    chunks = trace.chunks(_CHUNK_ROWS)
    counts = np.sum(
        [
            histogram(_gaps(c.state * weights, c.starts, 2.0 * settings.max_shift, c.extras.get("level")))
            for c in chunks
        ],
        axis=0,
    )
    if not counts[:-1].any():
        raise InputError(
            f"No two vehicles ever come within {2 * settings.max_shift:g} m of each other, so there is "
            "nothing to learn. Give trips of vehicles that drive together."
        )
    return Profile(counts)


class CausalSender:
    """Sends each scan at a price that its budget keeper can pay, so the budget holds wherever it ends."""

    sequential = True

    def __init__(self, work: Work, settings: Settings, pull: float) -> None:
        assert settings.rms is not None  # a profile is refused without it
        self._settings, self._scans = settings, 0
        self._mechanism = mechanism_for(settings, work, pull, thorough=False)
        profile = checked_profile(settings.profile)
        self._budget = BudgetKeeper(profile, _PROFILE_SCANS, settings.phi, income=settings.rms**2, pull=pull)

    def _price(self, state: Floats, gaps: Floats, level: Floats | None) -> float:
        """The price that the keeper suggests for one scan, raised if the balance cannot pay for it."""
        self._budget.earn(len(state))
        suggested = self._budget.price(gaps, len(state) * min(self._scans, _SCANS_AHEAD), rows_per_pair=2)
        self._scans += 1
        suggested, starts = max(suggested, LOWEST_PRICE), np.array([0, len(state)])

        def cost(price: float) -> float:
            prices = ScanPrices(*np.full((3, 1), price))
            return float(self._mechanism.plan(state, starts, prices, level=level).cost.sum())

        found = find_price(
            cost,
            self._budget.balance,
            start=suggested,
            slack=_SLACK,
            resolution=_RESOLUTION,
            bounds=(suggested, PROHIBITIVE),
        )
        self._budget.charge(found.cost)
        return found.price

    def _prices(self, scans: Scans) -> Iterator[float]:
        state = scans.state * state_weights(self._settings.tau, scans.state.shape[1])
        level = scans.extras.get("level")
        gaps = _gaps(state, scans.starts, widest_gap(self._settings.max_shift, self._mechanism.pull), level)
        for first, stop in zip(scans.starts[:-1], scans.starts[1:], strict=True):
            yield self._price(
                state[first:stop], gaps[first:stop], None if level is None else level[first:stop]
            )

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        price = np.array(list(self._prices(scans)))
        return send_jointly(
            scans, randomness, self._mechanism, self._settings.tau, ScanPrices(price, price, price)
        )

    def facts(self) -> dict[str, Any]:
        facts = mechanism_facts(self._mechanism, self._settings, None)
        facts["notes"].append("Prices were set causally from a profile, so some budget may be left over.")
        return facts | {"causal": True}
