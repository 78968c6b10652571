"""What a run of ``fleet`` stores of its rules, so that the audit can drive the fleet again."""

from dataclasses import dataclass
from typing import Annotated

from mixlane.errors import InputError
from mixlane.schemes.fleet.radio import Radio
from mixlane.schemes.fleet.simulation import Rules, Simulation
from mixlane.schemes.pull import FULL_PULL
from mixlane.schemes.records import DamagedEntry, Within, read_record
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.settings import LARGEST_GROUP, MOST_METRES
from mixlane.theory.fleet import HIGHEST_PRICE, LOWEST_PRICE, Pacing, epoch_scans

VERSION = 1
"""A change that moves any point, however slightly, must raise this, and keep the old rules for older runs."""
RADIO_SEED_BYTES = 6
_Price = Annotated[float, Within(LOWEST_PRICE, HIGHEST_PRICE)]


@dataclass(frozen=True, kw_only=True)
class FleetMechanism:
    """The entry ``mechanism`` of a run's summary."""

    version: int = VERSION
    group_size: Annotated[int, Within(2, LARGEST_GROUP)]
    max_shift: Annotated[float, Within(0.0, MOST_METRES)]
    income: Annotated[float, Within(0.0, MOST_METRES**2)]
    usual_price: _Price
    radio_range_m: Annotated[float, Within(0.0, MOST_METRES)]
    radio_loss: Annotated[float, Within(0.0, 1.0)]
    radio_seed: Annotated[int, Within(0, 256**RADIO_SEED_BYTES)]
    median_price: _Price
    """Of the cars that mixed. It decides nothing, and is told to the attackers."""
    pull: Annotated[float, Within(0.0, FULL_PULL)] = FULL_PULL

    @classmethod
    def of(cls, info: RunInfo) -> "FleetMechanism":
        stored = info.mechanism or {}
        if type(version := stored.get("version")) is int and version != VERSION:
            raise InputError(f"The run's mechanism has version {version}, unknown here. Upgrade mixlane.")
        try:
            return read_record(cls, stored)
        except DamagedEntry:
            raise InputError(
                "The run's summary has no usable `mechanism`. Restore that file, or make the run again."
            ) from None

    def simulation(self, vehicles: int, rate: float, tau: float) -> Simulation:
        pacing = Pacing(float(self.income), float(self.usual_price), float(rate))
        radio = Radio(float(self.radio_range_m), float(self.radio_loss), self.radio_seed)
        rules = Rules(
            self.group_size,
            float(self.max_shift),
            float(self.pull),
            float(tau),
            epoch_scans(rate),
            pacing,
            radio,
        )
        return Simulation(rules, vehicles)
