"""Independent noise on each message, as a baseline. It guarantees no entropy; the audit measures some."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from mixlane._numeric.compiled import Floats
from mixlane._numeric.randomness import Randomness
from mixlane._numeric.search import find_price
from mixlane.schemes.built_in import ArrayScheme
from mixlane.schemes.likelihood import IndependentNoise, Likelihood
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Sender, Sent, Work, arrival_order, state_weights
from mixlane.schemes.settings import Settings
from mixlane.traffic.table import Scans


@dataclass(frozen=True)
class _NoiseSender:
    """Adds to each block of ``axes`` axes of a state noise of density ∝ exp(−(length / scale)^power).

    Position noise is conditioned on the shift limit.
    """

    axes: int
    power: int
    scale: float
    limit: float
    """On the length of each block of the position."""
    tau: float
    width: int
    sequential = False

    def _kept(self, shape: float) -> Floats:
        """Per block, the share of a Gamma(shape) law of (length / scale)^power within the limit."""
        kept = np.ones(self.width // self.axes)
        kept[: 2 // self.axes] = special.gammainc(shape, (self.limit / self.scale) ** self.power)
        return kept

    @property
    def cost(self) -> float:
        """Expected squared error per message."""
        if self.scale == 0.0:
            return 0.0
        shape, squared = self.axes / self.power, (self.axes + 2) / self.power
        kept = self._kept(squared) / np.maximum(self._kept(shape), 1e-300)
        return float(self.scale**2 * math.gamma(squared) / math.gamma(shape) * kept.sum())

    def _draw(self, scans: Scans, randomness: Randomness) -> Floats:
        shape, blocks = self.axes / self.power, self.width // self.axes
        size, turn = (
            randomness.uniform(use, scans.first_row, len(scans), blocks) for use in ("size", "turn")
        )
        size = size * self._kept(shape)
        energy = -np.log1p(-size) if shape == 1 else special.gammaincinv(shape, size)
        length = self.scale * energy ** (1.0 / self.power)
        if self.axes == 1:
            return np.copysign(length, turn - 0.5)
        angle = 2.0 * np.pi * turn
        return np.stack((length * np.cos(angle), length * np.sin(angle)), axis=2).reshape(len(scans), -1)

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        state = scans.state
        if self.scale > 0.0:
            state = state + self._draw(scans, randomness) / state_weights(self.tau, self.width)
        arrival = arrival_order(scans, randomness)
        return Sent(state[arrival], arrival, np.full(len(scans), self.cost), np.zeros(len(scans)))

    def facts(self) -> dict[str, Any]:
        return {"noise": {"axes": self.axes, "power": self.power, "scale": self.scale, "limit": self.limit}}


@dataclass(frozen=True, kw_only=True)
class _NoiseScheme(ArrayScheme):
    axes: ClassVar[int]
    power: ClassVar[int]
    rms: float | None = None
    max_shift: float = Settings.max_shift
    tau: float = Settings.tau

    def sender(self, work: Work) -> Sender:
        """Make the sender, with the scale at which the expected error meets the budget."""
        limit = max(self.max_shift - work.rounding, 0.0) * math.sqrt(self.axes / 2)

        def at(scale: float) -> _NoiseSender:
            return _NoiseSender(self.axes, self.power, scale, limit, self.tau, work.trace.width)

        if not self.rms:
            return at(0.0)
        sharpness = find_price(
            lambda value: at(1.0 / value).cost, self.rms**2, start=1.0, bounds=(1e-100, 1e100)
        )
        return at(1.0 / sharpness.price)

    @classmethod
    def likelihood(cls, info: RunInfo) -> Likelihood:
        return IndependentNoise(info)


class Gaussian(_NoiseScheme):
    """Independent Gaussian noise."""

    name = "gaussian"
    axes, power = 2, 2


class Laplace(_NoiseScheme):
    """Independent Laplace noise on each axis."""

    name = "laplace"
    axes, power = 1, 1


class PlanarLaplace(_NoiseScheme):
    """Independent planar Laplace noise, as in geo-indistinguishability."""

    name = "geo-ind"
    axes, power = 2, 1
