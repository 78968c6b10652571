"""The scheme ``fleet`` at work on a trace."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane._numeric.randomness import Randomness
from mixlane.schemes.fleet.mechanism import RADIO_SEED_BYTES, FleetMechanism
from mixlane.schemes.fleet.simulation import TRUE_STATE, Simulation
from mixlane.schemes.pull import tracking_caveats, unweighted_points, without_full_pull
from mixlane.schemes.sending import Sent, Work, arrival_order, state_weights
from mixlane.schemes.settings import Settings
from mixlane.theory.fleet import HIGHEST_PRICE, LOWEST_PRICE, pacing_for
from mixlane.traffic.neighbours import has_neighbour
from mixlane.traffic.table import Scans

_MIXING_NATS = 0.01
"""A car with less in a scan does not count toward the median price."""
_PRICE_STEPS = np.geomspace(LOWEST_PRICE, HIGHEST_PRICE, 1024)


class FleetSender:
    """Drives the fleet through the trace, and sends each car's point or, failing that, its true state."""

    sequential = True

    def __init__(
        self, work: Work, settings: Settings, pull: float, radio_range_m: float, radio_loss: float
    ) -> None:
        assert settings.rms is not None  # the scheme is refused without it
        pacing = pacing_for(settings.rms, work.trace.traffic.summary["rate_hz"], settings.profile)
        self._vehicles, self._rate, self._tau = len(work.trace.names), pacing.rate, settings.tau
        self._mechanism = FleetMechanism(
            group_size=settings.group_size,
            max_shift=max(settings.max_shift - work.rounding, 0.0),
            income=pacing.income,
            usual_price=pacing.usual_price,
            radio_range_m=radio_range_m,
            radio_loss=radio_loss,
            radio_seed=0,
            median_price=pacing.usual_price,
            pull=pull,
        )
        self._simulation: Simulation | None = None
        self._price_counts = np.zeros(len(_PRICE_STEPS), np.int64)

    def _started(self, randomness: Randomness) -> Simulation:
        if self._simulation is None:
            if self._mechanism.radio_loss:
                seed = int.from_bytes(randomness.bytes("radio", 0, 1, RADIO_SEED_BYTES).tobytes())
                self._mechanism = replace(self._mechanism, radio_seed=seed)
            self._simulation = self._mechanism.simulation(self._vehicles, self._rate, self._tau)
        return self._simulation

    def _count(self, prices: Floats) -> None:
        place = np.log(prices / LOWEST_PRICE) / np.log(_PRICE_STEPS[1] / _PRICE_STEPS[0])
        self._price_counts += np.bincount(np.rint(place).astype(np.int64), minlength=len(_PRICE_STEPS))

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        weights, level = state_weights(self._tau, scans.state.shape[1]), scans.extras.get("level")
        state, draws = scans.state * weights, randomness.uniform("senders", scans.first_row, len(scans), 1)
        outcome = self._started(randomness).run(scans, state, level, draws.reshape(-1))
        self._count(outcome.price[outcome.nats > _MIXING_NATS])

        sender = arrival_order(scans, randomness)
        point = outcome.point[sender]
        mixed, scan_start = point != TRUE_STATE, np.repeat(scans.starts[:-1], np.diff(scans.starts))
        sent = scans.state.take(sender, axis=0)
        points = unweighted_points(outcome.points, scans.state, weights, self._mechanism.pull)
        sent[mixed] = points.take(point[mixed], axis=0)
        private = {
            "group": np.where(mixed, scans.vehicle[outcome.partition[sender]], -1),
            "point": np.where(mixed, point - scan_start, TRUE_STATE),
        }
        if level is not None:  # the audit needs it to form the same groups
            private["level"] = level[sender]
        company = has_neighbour(state, scans.starts, 2.0 * self._mechanism.max_shift, outcome.nats > 0.0)
        return Sent(sent, sender, outcome.cost, outcome.nats, company, private=private)

    def facts(self) -> dict[str, Any]:
        mechanism, counts = self._mechanism, self._price_counts
        if counts.any():
            median = _PRICE_STEPS[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
            mechanism = replace(mechanism, median_price=float(f"{median:.3g}"))
        radio = {"radio_range_m": mechanism.radio_range_m, "radio_loss": mechanism.radio_loss}
        return {
            "group_size": mechanism.group_size,
            "causal": True,
            "parameters": without_full_pull(radio | {"pull": mechanism.pull}),
            "mechanism": without_full_pull(asdict(mechanism)),
            "notes": tracking_caveats(mechanism.pull),
        }
