"""From a data frame to messages, their audit, and a comparison with noise."""

import numpy as np
import polars as pl

import mixlane

# Twelve cars in three lanes, each lane at its own speed, for 15 s.
time, car = np.repeat(np.arange(150) / 10, 12), np.tile(np.arange(12), 150)
lane = car % 3
frame = pl.DataFrame(
    {"time": time, "vehicle": car, "x": 18 * (car // 3) + (20 + lane) * time, "y": 3.5 * lane}
)

traffic = mixlane.read(frame)
run = mixlane.obfuscate(traffic, rms=2.0)
print(run, run.messages.head(4), sep="\n")

audit = mixlane.audit(run)
print(f"Senders guessed right: {audit['senders_guessed']:.0%}")
print(f"Vehicles followed end to end: {audit['followed_end_to_end']:.0%}")
print(f"Messages within 1.5 m: {audit['within_1_5_m']:.0%}")

comparison = mixlane.compare(traffic, rms=2.0, schemes=["joint", "gaussian"])
print(comparison["findings"]["Who sent it"])
