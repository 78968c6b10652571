"""What cutting a scene into groups loses, against one group of all its twelve vehicles."""

import math

import numpy as np
import polars as pl

import mixlane
from mixlane._numeric.search import find_price
from mixlane.theory.group import compute_marginals, compute_weights, new_workspace, optimise_points

SIZE, RMS = 12, 2.0


def uncut_bits(states):
    work = new_workspace(*states.shape)
    work.states[:], nats = states, {}

    def cost(price):
        work.points[:] = states
        optimise_points(work, SIZE, price, math.inf, 1e-8, 1.0)
        permanent = compute_weights(work, SIZE, price, math.inf)
        compute_marginals(work, SIZE)
        distortion = float((work.marginals * work.squared_distances).sum())
        # Any budget left over is credited at its price, so that the yardstick errs high.
        nats[price] = math.log(permanent) + price * SIZE * RMS**2
        return distortion

    return nats[
        find_price(cost, SIZE * RMS**2, start=0.05, slack=(0, 1e-4), resolution=1e-4).price
    ] / math.log(2)


def shares_of_uncut(traffic, scenes, **options):
    """Each scene is a random vehicle of a random scan, with its eleven nearest neighbours."""
    scans = traffic.to_frame().filter(pl.len().over("time") >= SIZE).partition_by("time")
    random = np.random.default_rng(0)
    for pick in random.integers(len(scans), size=scenes):
        states = scans[pick].select("x", "y", "vx", "vy").to_numpy()
        nearest = np.argsort(np.hypot(*(states - random.choice(states))[:, :2].T))[:SIZE]
        scene = mixlane.read(scans[pick][nearest].select("time", "vehicle", "x", "y", "vx", "vy"))
        yield mixlane.obfuscate(scene, RMS, **options).summary["entropy_bits"], uncut_bits(states[nearest])


def share_of_uncut(traffic, scenes):
    ours, uncut = np.sum(list(shares_of_uncut(traffic, scenes)), axis=0)
    return ours / uncut
