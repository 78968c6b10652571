"""Singling out and finding homes, against brute force."""

import math
from collections import Counter

import numpy as np
import pytest

from mixlane.releasing.homes import doors_found
from mixlane.releasing.singling_out import known_points, singled_out, visits


def test_singling_out_agrees_with_brute_force():
    rng = np.random.default_rng(0)
    track = rng.integers(60, size=400)
    trip, places, slot = track // 3, rng.uniform(0, 250, (400, 2)), rng.integers(4, size=400)
    seen = visits(trip, track, places, slot)
    known = known_points(seen, rng)
    squares = (places[:, 0] // 50).astype(int) * 2**32 + (places[:, 1] // 50).astype(int)

    learned = []
    for victim in range(20):
        points = known.filter(victim=victim).select("square", "slot").rows()
        assert len(points) == 3 and all(
            ((trip == victim) & (squares == q) & (slot == s)).any() for q, s in points
        )
        passing = [set(track[(squares == square) & (slot == when)]) for square, when in points]
        (leader, most), *others = Counter(one for tracks in passing for one in tracks).most_common()
        picked = {min(tracks) for tracks in passing if len(tracks) == 1}
        picked |= {leader} if all(count < most for _, count in others) else set()
        learned.append(np.isin(track[trip == victim], list(picked)).mean())
    assert 0.1 < np.mean(np.array(learned) > 0) < 0.9
    assert singled_out(seen, known) == pytest.approx(
        {"picked_out": np.mean(np.array(learned) > 0), "trip_learned": np.mean(learned)}
    )


def test_finding_homes_agrees_with_brute_force():
    """Ends gather tightly at spots that lie far apart, so that every way to cluster them agrees."""
    rng = np.random.default_rng(0)
    spots = 1000.0 * np.column_stack(np.divmod(np.arange(25), 5))
    spot_of_door = rng.integers(25, size=60)
    doors = spots[spot_of_door] + rng.uniform(-120, 120, (60, 2))
    door = np.repeat(np.arange(60), rng.integers(1, 8, 60))
    places = spots[spot_of_door[door]] + rng.uniform(-10, 10, (len(door), 2))

    expected = []
    for own in range(60):
        cluster = [i for i in range(len(door)) if math.dist(places[i], spots[spot_of_door[own]]) < 100]
        mine = sum(door[i] == own for i in cluster)
        expected.append(
            mine >= max(2, len(cluster) / 4) and math.dist(places[cluster].mean(axis=0), doors[own]) <= 100
        )
    assert 10 < sum(expected) < 50
    assert doors_found(doors, places, door, 50.0).tolist() == expected
