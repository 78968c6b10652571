"""How a pair settles on its deadline."""

import math

import pytest

from mixlane import Profile
from mixlane.live.account import ScanOutcome
from mixlane.live.deadline import Deadline
from mixlane.live.link import LinkTiming
from mixlane.live.settings import PairSettings


def deadline(fixed_ms=None, round_trip=0.0001, clock_offset=0.0):
    result = Deadline(PairSettings(2, 25, 10, fixed_ms, Profile.typical()))
    result.paired(LinkTiming(round_trip, clock_offset))
    return result


@pytest.mark.parametrize(("round_trip", "seconds"), [(0.0001, 0.005), (0.002, 0.016), (0.03, 0.04)])
def test_it_starts_from_the_round_trip_and_fits_into_the_scan(round_trip, seconds):
    assert deadline(round_trip=round_trip).seconds == pytest.approx(seconds)


def test_it_grows_at_once_and_shrinks_slowly_but_never_below_what_the_clocks_need():
    wanted, seen = deadline(clock_offset=0.00008), []
    for outcomes in (
        [],
        [ScanOutcome.LATE],
        [ScanOutcome.MISTIMED],
        *[[ScanOutcome.MIXED] * n for n in (99, 1, 1000)],
    ):
        for outcome in outcomes:
            wanted.observe(outcome)
        seen.append(wanted.seconds)
    assert seen == pytest.approx([0.008, 0.032, 0.04, 0.04, 0.02, 0.008])


def test_a_quick_and_a_slow_vehicle_use_the_same_deadline():
    quick, slow = deadline(), deadline(round_trip=0.003)
    assert quick.agree(slow.seconds) == slow.agree(quick.seconds) == slow.seconds
    assert [quick.agree(absurd) for absurd in (0.041, 0.0, -1.0, math.nan)] == [None] * 4


def test_a_fixed_deadline_never_moves():
    fixed = deadline(7, round_trip=0.03)
    for outcome in [ScanOutcome.LATE, *[ScanOutcome.MIXED] * 200]:
        fixed.observe(outcome)
        assert fixed.agree(0.04) == 0.007
