"""One vehicle's side of a step: what its budget allows, and the point that it sends."""

from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane.live.earth import State, wrapped
from mixlane.live.settings import PairSettings
from mixlane.theory.budget import BudgetKeeper
from mixlane.theory.pair import send_steps, step_distortion, total_bits

_PHI = 0.5
_HORIZON_S = 30.0
_ROUNDING = 1e-9


class PairPlan(NamedTuple):
    """How far a scan is mixed, as in :mod:`mixlane.theory.pair`. The default is not to mix."""

    pull: float = 0.0
    nu: float = 0.0

    @property
    def bits(self) -> float:
        return total_bits(np.array([self.nu]))


class Negotiator:
    """Makes one vehicle's offers from its budget, whoever its partner is, and settles on a plan with it."""

    def __init__(self, settings: PairSettings, scans: int | None) -> None:
        """Open the budget for a trip of ``scans`` scans, or for a stream if that is None."""
        self._max_shift, per_scan = settings.max_shift, 2.0 * settings.rms**2
        self._is_stream = scans is None
        self._scans_ahead = round(_HORIZON_S * settings.rate) if scans is None else scans
        funds, income = (0.0, per_scan) if scans is None else (per_scan * scans, 0.0)
        self.budget = BudgetKeeper(
            settings.profile, 1.0 + self._scans_ahead, _PHI, funds=funds, income=income
        )

    def begin_scan(self) -> None:
        if self._is_stream:
            self.budget.earn()
        else:
            self._scans_ahead = max(self._scans_ahead - 1, 0)

    def offer(self, own: State, other: State) -> PairPlan:
        """The most that this vehicle will mix now. Nothing is charged yet."""
        delta_sq = 2.0 * own.squared_error(other)
        pull, nu = self.budget.offer(delta_sq, self._scans_ahead, own.gap(other), self._max_shift)
        return PairPlan(pull, min(nu, pull))

    def agree(self, own: State, other: State, offer: PairPlan, answer: PairPlan) -> PairPlan | None:
        """The lesser of two offers, which both budgets allow, or None if the partner's is absurd.

        Taking the lesser involves no rounding, so both vehicles get the same plan on any processor.
        """
        if not 0.0 <= answer.nu <= answer.pull <= 0.5:
            return None
        plan = PairPlan(min(offer.pull, answer.pull), min(offer.nu, answer.nu))
        farthest = (1.0 - plan.pull) * own.gap(other) if plan.nu else 0.0
        return plan if farthest <= self._max_shift * (1.0 + _ROUNDING) else None

    def charge(self, own: State, other: State, plan: PairPlan) -> None:
        self.budget.charge(step_distortion(2.0 * own.squared_error(other), *plan))


class Assignment(NamedTuple):
    """The pair's two points, from one vehicle's side."""

    own: State
    partners: State
    slot: int
    """0 if this vehicle sends first, and 1 if it sends second."""


def assign_points(own: State, other: State, plan: PairPlan, draws: Floats, *, listening: bool) -> Assignment:
    """Draw who sends which point, and when. Both vehicles compute both points in exactly the same way."""
    alice, bob = (own, other) if listening else (other, own)
    bob = bob._replace(lon=alice.lon + wrapped(bob.lon - alice.lon))
    pull, nu = np.array([plan.pull]), np.array([plan.nu])
    messages, alice_first = send_steps(np.array([alice]), np.array([bob]), pull, nu, _PHI, draws)
    points = [State(lat, wrapped(lon), east, north) for lat, lon, east, north in messages[0].tolist()]
    slot = int(alice_first[0] != listening)
    return Assignment(points[slot], points[1 - slot], slot)
