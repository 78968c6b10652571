"""The paper's algorithm on one overtaking manoeuvre: with the whole trip known, and then step by step."""

import numpy as np

import mixlane


def overtaking(speed):
    """The positions of Alice, who passes in the next lane, and of Bob, for 20 s at 10 Hz."""
    time = np.arange(-100, 100) / 10
    return np.column_stack(((25 + speed) * time, 0 * time + 3.5)), np.column_stack((25 * time, 0 * time))


alice, bob = overtaking(speed=2.0)
budget = 2 * len(alice) * 2.0**2  # two messages a step, at 2 m RMS

best = mixlane.obfuscate_pair(alice, bob, budget)
print(f"Offline: {best.entropy_bits:.1f} bits for {best.expected_distortion:.0f} m²")
print(f"The two messages are the same in {np.sum(best.nu == 0.5)} of {len(alice)} steps.")

yesterday = mixlane.Profile.fit(*overtaking(speed=2.4))
online = mixlane.OnlineObfuscator(yesterday, budget, steps=len(alice))
for a, b in zip(alice, bob, strict=True):
    first, second = online.step(a, b)
print(f"Online:  {online.entropy_bits:.1f} bits for {online.expected_distortion:.0f} m²")
