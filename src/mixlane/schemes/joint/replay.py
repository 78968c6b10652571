"""The all-knowing eavesdropper against the joint scheme.

It repeats the computation from the true states, and checks that each message equals one of its group's
points exactly. A message that does not may differ in a way that names the sender, so it earns no bits.
"""

import math

import numpy as np

from mixlane._numeric import components
from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane._numeric.elementary import squared_distance
from mixlane.errors import InputError
from mixlane.schemes.joint.mechanism import MECHANISMS, Mechanism, Plan, ScanPrices
from mixlane.schemes.joint.pricing import Prices
from mixlane.schemes.likelihood import ALARM, Likelihood
from mixlane.schemes.pull import unweighted_points
from mixlane.schemes.records import DamagedEntry, read_record
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import state_weights
from mixlane.theory.posterior import NoiseLaw, Score, score_small
from mixlane.traffic.observations import GroundTruth

_CAM_ROUNDING = 0.02
"""Covers a CAM's rounding of the position, in metres, and of the speed, in metres a second."""
_CAM_HEADING_ROUNDING = 1e-3
"""In radians. Rounding the heading to 0.1° moves the velocity by less than this share of the speed."""
_SPARE_PAIRS = 5.0
"""The count of first arrivals may be off by this many more, since few pairs are not normally distributed."""
_AT_CAP = 1.0 - 1e-9
"""A confusion that reaches this share of its cap differs from it only by rounding."""
_INDISTINCT_M = 0.1
"""After rounding, a message may match either of two points that are closer than this."""


def match_tolerance(sent: Floats, *, rounded: bool) -> Floats:
    """Per message, how far it may lie from the state that was meant. It is 0 unless a CAM ``rounded`` it."""
    if not rounded:
        return np.zeros(len(sent))
    return _CAM_ROUNDING + _CAM_HEADING_ROUNDING * np.hypot(sent[:, 2], sent[:, 3])


@kernel
def _match(sent: Floats, points: Floats, order: Ints, bounds: Ints, tolerance: Floats) -> Ints:
    """Per vehicle, which of its group's points it sent, or −1. No point is used twice."""
    chosen, used = np.full(len(sent), -1), np.zeros(len(sent), np.bool_)
    for leader in range(len(sent)):
        rows = order[bounds[leader] : bounds[leader + 1]]
        for row in rows:
            least = tolerance[row] ** 2
            for point in rows:
                apart = squared_distance(sent, row, points, point, sent.shape[1])
                if not used[point] and (apart < least or (apart == least and chosen[row] != row)):
                    least, chosen[row] = apart, point
            if chosen[row] >= 0:
                used[chosen[row]] = True
    return chosen


def stored_mechanism(info: RunInfo) -> tuple[Mechanism, Prices | None]:
    """The mechanism that made a run, in that run's version, and its prices. A causal run has no prices."""
    stored = info.mechanism or {}
    version = stored.get("version")
    if type(version) is int and version not in MECHANISMS:
        raise InputError(f"The run's mechanism has version {version}, unknown here. Upgrade mixlane.")
    try:
        mechanism, tariff = read_record(MECHANISMS[stored["version"]], stored), stored["tariff"]
        return mechanism, None if tariff is None else read_record(Prices, tariff)
    except (KeyError, TypeError, DamagedEntry):
        raise InputError(
            "The run's summary has no usable `mechanism`. Restore that file, or make the run again."
        ) from None


class JointLikelihood(Likelihood):
    """Scores a run of ``joint`` by computing its groups and points again."""

    def __init__(self, info: RunInfo) -> None:
        self._mechanism, self._prices = stored_mechanism(info)
        self._tau, self._rounded = info.tau_s, info.format == "pcap"
        self.random_order = self._mechanism.phi == 0.5
        self._pairs = self._alice_first = 0
        """For φ other than ½: the pairs in all, and those in which the first vehicle arrived first."""
        self._points = np.empty((0, 0))
        """Those of the batch that was scored last."""

    def exact_states(self, batch: GroundTruth) -> Floats:
        return self._points

    def giveaways(self) -> list[str]:
        phi, pairs = self._mechanism.phi, self._pairs
        if (
            abs(self._alice_first - phi * pairs)
            <= ALARM * math.sqrt(pairs * phi * (1.0 - phi)) + _SPARE_PAIRS
        ):
            return []
        share = self._alice_first / pairs
        return [f"A pair's first vehicle arrives first {share:.1%} of the time, not {phi:.1%}."]

    def score(self, batch: GroundTruth) -> Score:
        truth, heard = batch.truth, batch.heard
        weights = state_weights(self._tau, truth.state.shape[1])
        state = truth.state * weights
        if self._prices:
            prices = self._prices.per_scan(truth)
        else:  # a causal run keeps each scan's price in the key
            prices = ScanPrices(*[np.abs(batch.key["price"].to_numpy()[heard.starts[:-1]])] * 3)
        slot = np.argsort(batch.sender)  # per vehicle, its message's place in the order of arrival
        level = (
            batch.key["level"].cast(float, strict=False).to_numpy()[slot] if "level" in batch.key else None
        )
        plan = self._mechanism.plan(state, truth.starts, prices, level=level)
        self._points = unweighted_points(plan.placed.points, truth.state, weights, self._mechanism.pull)

        sent = heard.state[slot]
        tolerance = match_tolerance(sent, rounded=self._rounded)
        chosen = _match(sent, self._points, plan.placed.order, plan.placed.bounds, tolerance)
        wrong = (chosen < 0) | batch.marked[slot]
        # A group with any wrong message is scored as single vehicles, which earn no bits.
        in_wrong_group = np.bincount(plan.partition, wrong, len(slot))[plan.partition] > 0
        partition = np.where(in_wrong_group, np.arange(len(slot), dtype=np.int32), plan.partition)

        if self._mechanism.phi == 0.5:
            law = NoiseLaw(2, 2, self._mechanism.max_shift)
            points, scale = plan.placed.points[chosen], plan.price**-0.5
            score = score_small(
                state, points, *components.members(partition), scale, law, self._mechanism.group_size
            )
        else:
            score = self._score_biased(plan, partition, chosen, slot)
        return score.plus(Score(impossible=wrong.sum()))

    def _score_biased(self, plan: Plan, partition: Ints, chosen: Ints, slot: Ints) -> Score:
        """Score pairs at φ ≠ ½, where arrival order is evidence too. Given it, a swap has probability ν."""
        bob = np.flatnonzero(partition != np.arange(len(partition)))
        alice, phi = partition[bob], self._mechanism.phi
        nu, alice_first = plan.nu[alice], slot[alice] < slot[bob]
        self._alice_first += int(alice_first.sum())
        self._pairs += len(bob)
        apart = np.abs(plan.placed.points[alice] - plan.placed.points[bob]).max(axis=1, initial=0.0)
        # At the cap, the two points may be too close to tell apart. But they then always arrive in the
        # same order, so the order of the senders shows whether they swapped.
        capped = (nu > 0.0) & (nu >= min(phi, 1.0 - phi) * _AT_CAP) & (apart < _INDISTINCT_M)
        swapped = np.where(capped, alice_first != (phi > 0.5), chosen[alice] != alice)
        probability = np.where(swapped, nu, 1.0 - nu)
        mixed = nu[nu > 0.0]
        log_swap, log_stay = np.log(mixed), np.log1p(-mixed)
        pair_entropy = -mixed * log_swap - (1.0 - mixed) * log_stay
        return Score(
            surprise=-np.log(probability[probability > 0.0]).sum(),
            variance=(mixed * (1.0 - mixed) * (log_stay - log_swap) ** 2).sum(),
            min_entropy=-log_stay.sum(),
            anonymity_set=len(partition) + 2 * np.expm1(pair_entropy).sum(),
            guessed=len(partition) - 2 * (swapped & (nu > 0.0)).sum(),
            impossible=2 * (probability == 0.0).sum(),
        )
