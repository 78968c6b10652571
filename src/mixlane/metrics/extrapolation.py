"""What a receiver believes between the messages of a sparse sender."""

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.schemes.run_info import RunInfo
from mixlane.traffic.observations import GroundTruth, observe
from mixlane.traffic.table import state_frame


def longest_wait_s(message_interval_s: float, rate: float) -> float:
    """The greatest age of a last message at which its sender may still be waiting. It is between scans."""
    return message_interval_s - 0.5 / rate


@kernel
def _believed(
    time: Floats, vehicle: Ints, message: Ints, sent: Floats, last_time: Floats, last: Floats, longest: float
) -> tuple[Ints, Floats]:
    """The rows of which a receiver has a state, and those states. ``message`` is per row, or −1."""
    rows, state, count = np.empty(len(time), np.int64), np.empty((len(time), 4)), 0
    for row in range(len(time)):
        own = vehicle[row]
        if message[row] >= 0:
            last_time[own] = time[row]
            for axis in range(4):
                last[own, axis] = sent[message[row], axis]
        age = time[row] - last_time[own]
        if age <= longest:
            for axis in range(2):
                state[count, axis] = last[own, axis] + age * last[own, 2 + axis]
                state[count, 2 + axis] = last[own, 2 + axis]
            rows[count] = row
            count += 1
    return rows[:count], state[:count]


class Extrapolation:
    """Carries each vehicle's last message on at constant velocity, for as long as a sender may wait."""

    def __init__(self, info: RunInfo) -> None:
        rate = info.input.rate_hz
        self._longest = longest_wait_s(info.interval_s, rate)
        self._is_needed = self._longest * rate >= 1.0
        self._last_time, self._last = np.full(info.vehicles, -np.inf), np.zeros((info.vehicles, 4))

    def filled(self, batch: GroundTruth) -> GroundTruth:
        """The next batch as if the extrapolated states had been sent too, with no further columns."""
        if not self._is_needed:
            return batch
        truth = batch.truth
        time, message = truth.row_time, np.full(len(truth), -1)
        message[batch.sender] = np.arange(len(batch.sender))
        rows, state = _believed(
            time, truth.vehicle, message, batch.heard.state, self._last_time, self._last, self._longest
        )
        messages, key = (
            state_frame(time[rows], state, None),
            pl.DataFrame({"vehicle_index": truth.vehicle[rows]}),
        )
        heard = observe(messages, truth.time, np.searchsorted(rows, truth.starts))
        return GroundTruth(messages, heard, truth, rows, np.zeros(len(rows), np.bool_), key)
