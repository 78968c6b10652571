"""The joint mechanism at work on a trace that is known in advance, at one price for all of it."""

import math
from dataclasses import asdict
from typing import Any

from mixlane._numeric.elementary import LN2
from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError, argument
from mixlane.schemes.joint import mixing
from mixlane.schemes.joint.mechanism import MECHANISM_VERSION, Mechanism, ScanPrices
from mixlane.schemes.joint.pricing import LEAST_USAGE, LOWEST_PRICE, Goal, Prices, find_prices
from mixlane.schemes.pull import FULL_PULL, tracking_caveats, unweighted_points, without_full_pull
from mixlane.schemes.sending import Sent, Work, arrival_order, state_weights
from mixlane.schemes.settings import Settings
from mixlane.traffic.neighbours import has_neighbour
from mixlane.traffic.table import Scans

_SMALL_ROWS = 20_000
"""Up to this many messages, solving to full precision takes too little time to matter."""


class OutOfReach(InputError):
    """The error raised when no distortion buys the bits that were asked for."""


def mechanism_for(settings: Settings, work: Work, pull: float, *, thorough: bool) -> Mechanism:
    """Set up the mechanism. ``thorough`` solves to full precision, which is slow and gains about 0.01%."""
    wanted = settings.rms**2 if settings.rms is not None else settings.target_bits
    # A tiny budget is all spent on rare swaps between distant vehicles, so the horizon must reach them.
    extra_horizon = max(0.0, -math.log(wanted)) if wanted else 0.0
    # A nearer horizon and a looser tolerance would be faster in queues, and keep 99.9% of the
    # bits. But 2 to 3 points more of the trips are then followed, and members miss more warnings.
    return Mechanism(
        group_size=settings.group_size if settings.phi == 0.5 else 2,
        phi=settings.phi,
        max_shift=max(settings.max_shift - work.rounding, 0.0),
        tolerance=1e-12 if thorough else 1e-4,
        horizon=(20.0 if thorough else 10.0) + extra_horizon,
        far_sighted=thorough,
        pull=pull,
    )


def mechanism_facts(mechanism: Mechanism, settings: Settings, prices: Prices | None) -> dict[str, Any]:
    notes = tracking_caveats(mechanism.pull)
    if mechanism.group_size != settings.group_size:
        notes.append(f"--phi {settings.phi:g} is defined for two vehicles, so vehicles were mixed in pairs.")
    stored = without_full_pull(asdict(mechanism))
    return {
        "group_size": mechanism.group_size,
        "phi": mechanism.phi,
        **({"parameters": {"pull": mechanism.pull}} if mechanism.pull < FULL_PULL else {}),
        "mechanism": {"version": MECHANISM_VERSION, **stored, "tariff": prices and asdict(prices)},
        "notes": notes,
    }


def send_jointly(
    scans: Scans, randomness: Randomness, mechanism: Mechanism, tau: float, prices: ScanPrices
) -> Sent:
    weights = state_weights(tau, scans.state.shape[1])
    state = scans.state * weights
    level = scans.extras.get("level")
    draws = randomness.uniform("senders", scans.first_row, len(scans), 1).reshape(-1)
    plan = mechanism.plan(state, scans.starts, prices, scans.cached, level, draws)
    arrival = arrival_order(scans, randomness)  # of points, not senders
    if mechanism.phi != 0.5:
        mixing.bias_arrival(arrival, plan.placed, plan.nu, mechanism.phi, draws)
    sender = plan.sender.take(arrival)
    private = {"group": scans.vehicle.take(plan.partition.take(arrival)), "price": plan.price}
    if level is not None:  # the audit needs it to form the same groups
        private["level"] = level[sender]
    return Sent(
        state=unweighted_points(plan.placed.points, scans.state, weights, mechanism.pull).take(
            arrival, axis=0
        ),
        sender=sender,
        cost=plan.cost,
        nats=plan.nats,
        in_company=has_neighbour(state, scans.starts, 2.0 * mechanism.max_shift, plan.nats > 0.0),
        private=private,
    )


class JointSender:
    """Finds the prices that meet the budget or the target on the whole trace, and sends at those."""

    sequential = False

    def __init__(self, work: Work, settings: Settings, pull: float) -> None:
        mechanism = mechanism_for(settings, work, pull, thorough=len(work.trace) <= _SMALL_ROWS)
        bits, rms = settings.target_bits, settings.rms
        goal = Goal(None if rms is None else rms**2, None if bits is None else bits * LN2)
        outcome = find_prices(work, mechanism, settings.tau, goal)
        if bits is not None and outcome.nats < bits * LN2 * (1.0 - 1e-12):
            raise OutOfReach(
                f"No error reaches {bits:g} bits per message on this traffic. The most is "
                f"{outcome.nats / LN2:.4g}, at {math.sqrt(outcome.cost):.3g} m RMS. "
                f"Lower {argument('target_bits')}, "
                f"or raise {argument('group_size')} or {argument('max_shift')}."
            )
        self.saturated = outcome.cost < (LEAST_USAGE - 1e-9) * (goal.cost or 0.0)
        self.mechanism, self.prices, self.settings = mechanism, outcome.prices, settings

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        return send_jointly(scans, randomness, self.mechanism, self.settings.tau, self.prices.per_scan(scans))

    def facts(self) -> dict[str, Any]:
        facts = mechanism_facts(self.mechanism, self.settings, self.prices)
        if self.saturated and self.prices.cut <= LOWEST_PRICE:
            facts["notes"].append(
                "Everything is saturated: all who can mix do so fully, and more error would buy nothing."
            )
        elif self.saturated:
            facts["notes"].append(
                "Everything within this budget's reach is saturated: any further mixing would cost more "
                "than is left, or break --max-shift."
            )
        return facts | {"saturated": self.saturated}
