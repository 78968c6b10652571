"""Cleaning, completing and resampling tracks."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading_tools import assert_close, scene, states

import mixlane
from mixlane.io.readers import frames
from mixlane.traffic import cleaning, resampling, sampling, sorting
from mixlane.traffic.sorting import sorted_rows

CLEAN = scene()


def track(times, x=None, vehicle="a"):
    times = np.asarray(times, float)
    return pl.DataFrame({"time": times, "vehicle": vehicle, "x": 10 * times if x is None else x, "y": 200.0})


def test_one_row_is_one_message_at_rest():
    assert states(track([0.037])).rows() == [(0.037, "a", 0.37, 200, 0, 0)]


def test_times_are_tidy():
    assert states(track(np.cumsum([0.1] * 30)))["time"].to_list() == [k / 10 for k in range(1, 31)]


@pytest.mark.parametrize(
    ("step", "start"), [(0.1, 0.025), (0.3, 0), (0.5, 1.7e9 + 0.123), (7, 3), (1 / 3, 0)]
)
def test_input_on_its_own_grid_keeps_its_times(step, start):
    times = start + step * np.arange(12)
    traffic = mixlane.read(track(times, 10 * (times - start)))
    np.testing.assert_allclose(traffic.to_frame()["time"], times, rtol=0, atol=1e-6)
    assert traffic.summary["rate_hz"] == pytest.approx(1 / step)
    assert not traffic.summary["interpolated"]


@pytest.mark.parametrize("times", [[0, 1, 2, 2.5, 3, 4], [0, 0.13, 0.25, 0.41, 0.52], [0, 2, 4, 6.5, 9]])
def test_cars_that_share_uneven_times_keep_them(times):
    table = pl.concat([track(times), track(times, vehicle="b")]).sort("time", "vehicle")
    assert_close(states(table), table.with_columns(vx=10.0, vy=0.0), 1e-9)
    assert (states(table, rate=1)["time"] % 1 == 0).all()


def test_unsynchronised_cars_meet_on_common_scans():
    dice = np.random.default_rng(1)
    cars = {name: np.cumsum(dice.uniform(0.05, 0.14, 50)).round(6) for name in "abc"}
    frame = states(pl.concat(track(times, np.sin(times), name) for name, times in cars.items()))
    for name, times in cars.items():
        car = frame.filter(vehicle=name)
        assert car["time"].to_list() == [k / 10 for k in range(100) if times[0] <= k / 10 <= times[-1]]
        np.testing.assert_allclose(car["x"], np.interp(car["time"], times, np.sin(times)), atol=1e-9)


def test_fast_input_is_thinned_and_the_rest_is_counted():
    traffic = mixlane.read(scene(40, rate=20))
    assert traffic.to_frame().equals(CLEAN)
    assert traffic.summary["left_out"] == {"between scans": 60}
    assert len(mixlane.read(scene(40, rate=20), rate=20)) == 120


def test_velocity_is_exact_for_constant_acceleration_on_uneven_steps():
    times = np.array([0, 0.1, 0.2, 0.5, 0.6, 0.7, 0.9, 1.0])
    frame = states(track(times, 1.5 * times**2)).filter(pl.col("time").is_in(times[1:-1].tolist()))
    np.testing.assert_allclose(frame["vx"], 3 * times[1:-1])


def test_only_short_gaps_are_filled():
    scans = [*range(5), *range(14, 20), *range(30, 35)]  # gaps of 1.0 s and 1.1 s
    table = track(np.array(scans) / 10)
    assert (states(table)["time"] * 10).round().to_list() == [*range(20), *range(30, 35)]
    assert "interpolated (see --rate): 9." in mixlane.read(table).summary["notes"][0]
    assert len(mixlane.read(table, max_gap=1.1)) == 35
    assert len(mixlane.read(table, max_gap=0)) == len(scans)


def test_nothing_is_interpolated_or_derived_across_a_teleport():
    times = np.array([0, 0.1, 0.2, 0.5, 0.6, 0.7])
    traffic = mixlane.read(track(times, 10 * times + 900 * (times > 0.3)))
    assert traffic.to_frame()["time"].to_list() == times.tolist()
    np.testing.assert_allclose(traffic.to_frame()["vx"], 10)
    assert traffic.summary["notes"] == ["Jumps faster than 100 m/s, taken as teleports or reused ids: 1."]


def test_duplicates_conflicts_and_spikes_are_counted():
    spiked = CLEAN.with_columns(CLEAN["x"].clone().scatter(31, 0.0))
    traffic = mixlane.read(pl.concat([spiked, CLEAN[3:5], CLEAN[9].with_columns(pl.col("y") + 1)]))
    assert_close(traffic.to_frame(), CLEAN)
    assert traffic.summary["interpolated"] == 2
    assert traffic.summary["left_out"] == {
        "duplicate of another row": 2,
        "conflicting rows for one vehicle and time": 2,
        "corrupt fix, far from the fixes before and after it": 1,
    }


def test_a_vehicle_with_no_row_left_is_not_counted():
    ghost = CLEAN[:2].with_columns(vehicle=pl.lit("A"))
    assert states(pl.concat([ghost, CLEAN])).equals(CLEAN)
    assert mixlane.read(pl.concat([ghost, CLEAN])).summary["vehicles"] == 3


def test_blank_velocities_and_accelerations_are_filled():
    whole = CLEAN.with_columns(ax=0.0, ay=0.0)
    holes = [whole[name].clone().scatter([0, 20], blank) for name, blank in (("vx", None), ("ay", np.inf))]
    assert_close(states(whole.with_columns(holes)), whole)
    assert states(CLEAN.with_columns(ax=None, ay=None)).equals(CLEAN)


def test_lone_fixes_under_fresh_ids_move_to_the_nearest_scan():
    table = track([0.02, 0.13, 0.17, 0.3], vehicle=list("abcd")).with_columns(vx=10.0, vy=0.0)
    expected = track([0, 0.1, 0.2, 0.3], vehicle=list("abcd")).with_columns(vx=10.0, vy=0.0)
    assert_close(states(table), expected)


def test_a_chance_repeat_among_fresh_ids_says_nothing_about_rate_or_units():
    ids = [f"{n:03}" for n in range(180)]
    ids[90] = ids[0]
    table = scene(60).with_columns(vehicle=pl.Series(ids))
    traffic = mixlane.read(table)
    assert traffic.summary["rate_hz"] == 10
    assert traffic.to_frame().equals(table.sort("time", "vehicle"))


def rough_traffic(seed):
    """Cars on and off the grid, with holes, repeats, leaps and blanks."""
    dice, cars = np.random.default_rng(seed), []
    for car in range(6):
        steps = dice.choice([0.1, 0.0, 0.3, 2.0, 0.037], 90, p=[0.84, 0.04, 0.04, 0.06, 0.02])
        times = steps.cumsum().round(3)
        x = np.where(times > 9, 90.0, 10 * times) + 500 * (dice.random(90) < 0.02)
        speed = np.where(dice.random(90) < 0.1, np.nan, 10.0 * (times <= 9))
        cars.append(track(times, x, f"car{car}").with_columns(speed=speed, acceleration=speed / 20 + 0.1))
    return pl.concat(cars)


@pytest.mark.parametrize("seed", range(4))
def test_the_result_depends_on_neither_order_nor_batches(monkeypatch, seed):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 300)
    table = rough_traffic(seed)
    expected = mixlane.read(table)
    for module, name, value in (
        (frames, "BLOCK_ROWS", 37),
        (resampling, "BLOCK_ROWS", 11),
        (sorting, "RUN_ROWS", 100),
        (sorting, "FENCE_ROWS", 3),
        (sorting, "FENCES_PER_BLOCK", 2),
    ):
        monkeypatch.setattr(module, name, value)
    for rows in table.sort("time"), table.sample(fraction=1, shuffle=True, seed=seed):
        traffic = mixlane.read(rows)
        assert traffic.to_frame().equals(expected.to_frame())
        assert traffic.summary == expected.summary


@pytest.mark.parametrize("batch", [2, 7, 1000])
def test_clean_input_is_not_sorted_again_and_gives_the_same(monkeypatch, batch):
    whole = scene(60).with_columns(pl.col("x") + 800 * (pl.col("time") > 5))
    table = whole.filter((pl.col("vehicle") != "b") | ~pl.col("time").is_between(1, 3))
    expected = mixlane.read(table.reverse())
    monkeypatch.setattr(frames, "BLOCK_ROWS", batch)
    monkeypatch.delattr(cleaning, "sorted_rows")
    traffic = mixlane.read(table.sort("time", "vehicle", descending=[False, True]))
    assert traffic.to_frame().equals(table)
    assert traffic.summary == expected.summary


@given(st.lists(st.lists(st.tuples(st.integers(-2, 2), st.integers(-3, 3)), max_size=20), max_size=6))
def test_sorter_agrees_with_python_and_keeps_equal_keys_together(batches):
    with pytest.MonkeyPatch.context() as patch:
        for name in ("RUN_ROWS", "FENCE_ROWS", "FENCES_PER_BLOCK"):
            patch.setattr(sorting, name, 3)
        columns = (np.array(batch, float).reshape(-1, 2).T for batch in batches)
        whole = sorted_rows(({"vehicle": one, "time": other} for one, other in columns), "vehicle", "time")
        sections = [list(section.blocks()) for section in whole.sections(4)]
        blocks = [list(zip(rows["vehicle"], rows["time"], strict=True)) for own in sections for rows in own]
        for division in (sections, [[rows] for rows in whole.blocks(whole=True)]):
            vehicles = [{one for rows in own for one in rows["vehicle"]} for own in division]
            assert sum(map(len, vehicles)) == len({key[0] for batch in batches for key in batch})
    keys = [key for block in blocks for key in block]
    assert keys == sorted(key for batch in batches for key in batch)
    assert sum(len(set(block)) for block in blocks) == len(set(keys))


@pytest.mark.parametrize("vehicles", [8, 400])
def test_rows_of_a_scan_are_ordered_by_vehicle_whether_many_or_few_are_present(vehicles):
    random = np.random.default_rng(0)
    rows = [
        (scan / 10, f"car{car:03}", 10.0 * car + scan, 0.0, 10.0, 0.0)
        for scan in range(vehicles)
        for car in random.permutation(np.arange(max(scan - 5, 0), scan + 1))
    ]
    table = pl.DataFrame(rows, schema=["time", "vehicle", "x", "y", "vx", "vy"], orient="row")
    read = mixlane.read(table).to_frame()
    assert read.select(pl.col("vehicle").cast(pl.String), "x").equals(
        table.sort("time", "vehicle").select("vehicle", "x")
    )
