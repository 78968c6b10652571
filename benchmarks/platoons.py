"""Online against offline obfuscation, on neighbouring cars of the OpenACC platoons."""

from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

import mixlane

RMS = 2.0
LEARNT_FROM = "dynamic_part1.csv"


def neighbours(path):
    """The positions of each car and the next, at the times when both are known."""
    cars = mixlane.read(path).to_frame().partition_by("vehicle")
    cars.sort(key=lambda car: (len(car["vehicle"][0]), car["vehicle"][0]))
    for ahead, behind in pairwise(cars):
        both = ahead.join(behind, on="time").sort("time")
        yield both.select("x", "y").to_numpy(), both.select("x_right", "y_right").to_numpy()


def share_of_optimum(folder, trip):
    """The mean over a trip's pairs."""
    profile = reduce(add, (mixlane.Profile.fit(*pair) for pair in neighbours(folder / LEARNT_FROM)))
    shares = []
    for alice, bob in neighbours(folder / trip):
        budget = 2 * RMS**2 * len(alice)
        online = mixlane.OnlineObfuscator(profile, budget, len(alice))
        for states in zip(alice, bob, strict=True):
            online.step(*states)
        shares.append(online.entropy_bits / mixlane.obfuscate_pair(alice, bob, budget).entropy_bits)
    return float(np.mean(shares))
