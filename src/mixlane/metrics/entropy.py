"""The paper's eavesdropper, who knows the scheme and every true state, against any scheme."""

import math
from typing import Any, cast

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane._numeric.elementary import LN2
from mixlane.metrics.marks import ColumnTest
from mixlane.results import EntropyResult
from mixlane.schemes.custom import scheme_of
from mixlane.schemes.likelihood import ALARM
from mixlane.schemes.run_info import RunInfo
from mixlane.theory.posterior import Score
from mixlane.traffic.observations import GroundTruth

_RARE_SWAP_BITS = 30.0
"""One rare swap is worth tens of bits, so a short run's total can lie this far above its mean by chance."""


class _OrderTest:
    """Whether the earlier of two neighbouring messages tends to have the larger value of anything secret."""

    def __init__(self, vehicles: int) -> None:
        self._last_slot = np.zeros(vehicles)
        self._lead: Any = 0.0
        self._trials: Any = 0.0

    def add(self, batch: GroundTruth) -> None:
        heard, truth = batch.heard, batch.truth
        scan = np.repeat(np.arange(len(heard.time)), np.diff(heard.starts))
        slot, vehicle = np.arange(len(scan)) - heard.starts[scan], truth.vehicle[batch.sender]
        # A vehicle's place in the scan before. Its moved pieces may share a scan, and must not count as that.
        by_vehicle = np.argsort(vehicle, kind="stable")
        new_vehicle = np.diff(vehicle[by_vehicle], prepend=-1) != 0
        opens = new_vehicle | (np.diff(scan[by_vehicle], prepend=-1) != 0)
        before = np.where(new_vehicle, self._last_slot[vehicle[by_vehicle]], np.roll(slot[by_vehicle], 1))
        last_slot = np.empty(len(slot))
        last_slot[by_vehicle] = before[opens][opens.cumsum() - 1]
        self._last_slot[vehicle] = slot
        true, true_time = truth.state[batch.sender, :2], batch.key.get_column("true_time", default=None)
        error = np.square(heard.state[:, :2] - true).sum(axis=1)
        secrets = np.column_stack((vehicle, last_slot, true, error, scan if true_time is None else true_time))
        second = np.flatnonzero(slot % 2 == 1)
        signs = np.sign(secrets[second] - secrets[second - 1])
        self._lead, self._trials = self._lead + signs.sum(axis=0), self._trials + np.abs(signs).sum(axis=0)

    @property
    def failed(self) -> bool:
        return bool(np.any(np.abs(self._lead) > (ALARM + 0.5) * np.sqrt(self._trials)))


class Eavesdropper:
    """Takes a run batch by batch. The promised entropy is used only for comparison at the end."""

    def __init__(self, info: RunInfo, *, test_order: bool = True) -> None:
        self._info, self._scheme, self._score = info, scheme_of(info), Score()
        self._likelihood = self._scheme.likelihood(info)
        self._order, self._columns = _OrderTest(info.vehicles), ColumnTest()
        self._test_order = test_order and (self._likelihood is None or self._likelihood.random_order)

    def add(self, batch: GroundTruth) -> None:
        if self._test_order:
            self._order.add(batch)
        if self._likelihood:
            self._score = self._score.plus(self._likelihood.score(batch))
        else:
            self._columns.add(batch)

    def exact_states(self, batch: GroundTruth) -> Floats | None:
        """The states that the scheme must have sent in the batch just added, if they are known."""
        return self._likelihood.exact_states(batch) if self._likelihood else None

    def _giveaways(self) -> list[str]:
        """Findings that void the whole run."""
        # Moved pieces that share a scan were not there together, so a value of one's own there says little.
        by_scan = not self._info.moved_in_time
        found = self._likelihood.giveaways() if self._likelihood else self._columns.giveaways(by_scan)
        if self._order.failed:
            found.append("The order of the messages within a scan is not random, so it can name the senders.")
        return found

    def result(self, giveaways: list[str]) -> EntropyResult:
        """``giveaways`` are findings from elsewhere that void the whole run."""
        mismatches = giveaways + self._giveaways()
        if self._likelihood is None:
            unknown = dict.fromkeys(EntropyResult.__annotations__)
            return cast(EntropyResult, unknown | {"consistent": not mismatches, "mismatches": mismatches})
        score, messages = self._score, self._info.messages
        promised = self._info.entropy_bits or 0.0
        if mismatches:
            score = Score.certain(messages)._replace(impossible=score.impossible, estimated=score.estimated)
        bits, error = max(score.surprise, 0.0) / LN2, math.sqrt(score.variance) / LN2
        if score.impossible:
            mismatches.append(
                f"{min(score.impossible, messages):,.0f} of {messages:,} messages are not what this scheme "
                "sends for the true states, and may name their senders."
            )
        lowest, highest = -ALARM * error - 1e-6 * (1 + promised), ALARM * error + _RARE_SWAP_BITS
        if self._scheme.promises_bits and not lowest <= bits - promised <= highest:
            mismatches.append(
                f"The run promises {promised:,.1f} bits, but {bits:,.1f} ± {error:,.1f} were measured."
            )
        return {
            "entropy_bits_promised": promised,
            "entropy_bits_measured": bits,
            "entropy_bits_standard_error": error,
            "entropy_bits_per_message_measured": bits / max(messages, 1),
            "entropy_estimated_share": score.estimated / max(messages, 1),
            "min_entropy_bits_per_message": max(score.min_entropy, 0.0) / LN2 / max(messages, 1),
            "anonymity_set_size": score.anonymity_set / messages if messages else 1.0,
            "senders_guessed": score.guessed / messages if messages else 0.0,
            "consistent": not mismatches,
            "mismatches": mismatches,
        }
