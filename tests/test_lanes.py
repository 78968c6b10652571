"""Arithmetic on vectors of lanes, against NumPy and against one group at a time."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from mixlane._numeric import components
from mixlane._numeric.compiled import kernel
from mixlane._numeric.lanes import LANES, aligned_zeros, any_lane, as_vectors, in_lane, where
from mixlane.schemes.joint.groups import place_groups
from mixlane.schemes.joint.mixing import GroupSettings, Placement
from mixlane.theory.group import new_workspace, optimise_points


class Operands(NamedTuple):
    given: np.ndarray
    results: np.ndarray


@kernel
def _calculate(operands):
    given, results = as_vectors(operands)
    a, b, total = given[0], given[1], 0.0
    for i in range(2):
        total += given[i]
    results[0], results[1] = total * a - 3 / b, abs(-a) / (b + 0.5)
    results[2] = where((a < b) & ~(a == 0.0) | (b >= 2.0), a, 7.0)
    results[3] = where((a <= b) | (1.0 > b), 1.0, b)  # noqa: SIM300
    return any_lane(a > 1e300), any_lane(b > 1e300), in_lane(b, 2), in_lane(a < b, LANES - 1)


def test_every_lane_gets_the_bits_that_numpy_gives():
    given, results = np.random.default_rng(0).normal(0.0, 2.0, (2, LANES)), np.zeros((4, LANES))
    a, b = given
    a[:4] = 0.0, np.nan, np.inf, b[3]
    assert _calculate(Operands(given, results)) == (True, False, b[2], a[-1] < b[-1])
    expected = [
        (a + b) * a - 3 / b,
        abs(a) / (b + 0.5),
        np.where((a < b) & (a != 0.0) | (b >= 2.0), a, 7.0),
        np.where((a <= b) | (b < 1.0), 1.0, b),
    ]
    np.testing.assert_array_equal(results, expected)


def test_aligned_zeros_start_at_a_cache_line():
    arrays = [aligned_zeros(rows, 3) for rows in range(1, 20)]
    assert [(array.shape, array.ctypes.data % 64, array.any()) for array in arrays] == [
        ((rows, 3), 0, False) for rows in range(1, 20)
    ]


@pytest.mark.parametrize("pull", [1.0, 0.5, 0.0])
@pytest.mark.parametrize("width", [4, 6])
def test_groups_that_share_a_vector_get_the_points_that_each_gets_alone(width, pull):
    random = np.random.default_rng(width)
    sizes = random.integers(3, 8, 100)
    leaders = sizes.cumsum() - sizes
    state, price = (
        random.normal(0.0, 3.0, (sizes.sum(), width)),
        np.repeat(random.uniform(0.005, 0.2, 100), sizes),
    )
    members = components.members(np.repeat(leaders, sizes).astype(np.int32))
    placed, gain = Placement(*members, state.copy(), np.empty(0)), np.zeros(len(state))
    place_groups(
        state, placed, state, np.ones(len(state), bool), price, GroupSettings(7, 99.0, 0.5, 1e-6, pull), gain
    )
    for leader, size in zip(leaders, sizes, strict=True):
        rows, work = slice(leader, leader + size), new_workspace(size, width)
        work.states[:] = work.points[:] = state[rows]
        assert gain[leader] == math.log(optimise_points(work, size, price[leader], 99.0, 1e-6, pull))
        assert np.array_equal(placed.points[rows], work.points)
