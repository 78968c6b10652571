"""The trackers to try against each scheme. They are built from the scheme's public parameters."""

from dataclasses import dataclass
from itertools import product
from typing import Any

from mixlane.auditing.rejoining import Gaps
from mixlane.auditing.tracker import Tuning
from mixlane.schemes.pseudonyms import SILENCE_S


@dataclass(frozen=True)
class Attacker:
    tuning: Tuning
    gaps: Gaps | None = None

    @property
    def name(self) -> str:
        return "kalman" if self.gaps is None else "informed"


def attackers_for(summary: dict[str, Any]) -> list[Attacker]:
    scheme, rms, step = summary["scheme"], summary["rms_expected"], 1.0 / summary["input"]["rate_hz"]
    coast = max(1.1, 2.5 * step)
    jumps = [Gaps(0.0, coast + 2.0, coast + 2.0, 1.0, 14.0)]
    if scheme == "joint":
        # Points move smoothly but for jumps when groups change, so these filters follow closely.
        plain = [
            Tuning(noise, noise * ratio, wander=wander, gate=(6.0 + 4.0 * rms) ** 2 / noise**2, coast_s=coast)
            for (noise, wander), ratio in product(((0.5, 10.0), (1.0, 1.0)), (0.5, 2.0))
        ]
        informed = [
            tuning._replace(merge_radius=radius, lane_weight=weight)
            for tuning, radius, weight in product(plain, (1.0, 2.5), (4.0, 25.0))
        ]
    else:
        noise = 0.3 + rms / 2.0
        plain = [
            Tuning(noise, noise * ratio / summary["tau_s"], manoeuvre, wander, gate, coast)
            for (manoeuvre, wander, ratio), gate in product(
                ((2.0, 0.1, 1.0), (10.0, 1.0, 1.0), (30.0, 5.0, 4.0)), (60.0, 250.0)
            )
        ]
        informed = [tuning._replace(lane_weight=2.0) for tuning in plain]
    if scheme in ("silent-period", "slow"):
        # A track that coasts into a silence only steals other vehicles' messages.
        informed = [plain[2]._replace(coast_s=1.5 * step)]
        plain += [plain[0]._replace(coast_s=SILENCE_S[1] + 2.0 * step, gate=gate) for gate in (10.0, 30.0)]
        if scheme == "slow":
            jumps = [Gaps(0.0, 180.0, *rest) for rest in product((5.0, 8.0, 12.0), (0.7, 2.0), (16.0, 22.0))]
        else:
            span = SILENCE_S[0] - step, SILENCE_S[1] + 2.0 * step, SILENCE_S[1] + 2.0 * step
            jumps = [Gaps(*span, *rest) for rest in product((0.15, 0.4, 1.0), (14.0, 20.0))]
    return [*map(Attacker, plain), *(Attacker(*both) for both in product(informed, jumps))]
