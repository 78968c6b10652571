"""Usefulness, on traffic whose counts, speeds and braking can be worked out by hand."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import wasserstein_distance

from mixlane.metrics import usefulness
from mixlane.metrics.usefulness import Comparison, Layout, geh

NO_BORDERS = {"x": [], "y": []}


def drive(vehicle, start_s, speeds, rate=1):
    """Along the x axis, from the western edge of the cell at 0."""
    speeds = np.asarray(speeds, float)
    x = -24.0 + np.cumsum(speeds) / rate - speeds[0] / rate
    time = np.round(start_s + np.arange(len(speeds)) / rate, 6)
    columns = {"time": time, "x": x, "y": 0.0, "vx": speeds, "vy": 0.0}
    return pl.DataFrame(columns).with_columns(vehicle=pl.lit(f"{vehicle:03}"))


def road(rate=1):
    """30 cars pass 10 cells at 10 m/s, in exactly 340 s."""
    return pl.concat(drive(car, 10 * car, [10] * 50 * rate, rate) for car in range(30))


def as_published(states):
    index = pl.col("vehicle").cast(pl.Int64)
    return states.with_columns(vehicle_index=index, pseudonym=index + 1000, true_time="time")


def step_of(messages):
    return round(messages.select(pl.col("time").diff().over("pseudonym").min()).item() or 1.0, 6)


def compared(states, published, steps, periods, trim_m=0.0, bundles=1):
    """The vehicles are dealt into ``bundles``, each of which is measured by itself."""
    true, sent = (
        as_published(states).with_columns(sender="vehicle_index"),
        published.with_columns(sender="pseudonym"),
    )
    layout = Layout(*steps, periods, (true["time"].min(), true["time"].max()), 10.0, trim_m)

    def rows(table, bundle):
        own = table.filter(pl.col("vehicle_index") % bundles == bundle).sort("sender", "time")
        return {column.name: column.to_numpy() for column in own.drop("vehicle").cast(float)}

    return Comparison(
        [usefulness.measure(rows(true, n), rows(sent, n), layout) for n in range(bundles)], layout
    )


def measure(states, published, periods=(0, 340), borders=NO_BORDERS, **options):
    steps = step_of(as_published(states)), step_of(published)
    return compared(states, published, steps, periods, **options).figures(borders, len(states))


def test_geh_of_two_flows():
    assert geh(np.array([150.0]), np.array([50.0])) == pytest.approx([10.0])


@pytest.mark.parametrize("rate", [1, 10])
def test_unchanged_messages_lose_nothing(rate):
    states = road(rate).filter(pl.col("x") < 475)
    result = measure(states, as_published(states), bundles=7)
    assert (result["kept_share"], result["busy_cells"], result["busy_cells_away"]) == (1.0, 10, 10)
    assert (result["geh_under_5_share"], result["mean_speed_error"]) == (1.0, 0.0)
    assert result["speed_distance_mps"] == 0.0
    assert result["speed_shares_input"] == result["speed_shares_published"] == [0.0] * 10 + [1.0]


@pytest.mark.parametrize(("cars", "good"), [(23, 1.0), (22, 0.0)])
def test_geh_is_taken_on_hourly_flows(cars, good):
    # 30 cars in 340 s are 317.6 an hour. 22 are 232.9, with GEH 5.1; 23 are 243.5, with GEH 4.4.
    published = as_published(road()).filter(pl.col("vehicle_index") < cars)
    result = measure(road(), published)
    assert result["geh_under_5_share"] == good
    assert result["kept_share"] == pytest.approx(cars / 30) == 1 - result["count_shortfall"]


def test_sparse_messages_are_counted_by_the_distance_driven_and_show_no_braking():
    """Each fix is a piece, and three lie in a cell. Counting pseudonyms would give three times the cars."""
    states = pl.concat(drive(car, 10 * car, [50 / 6] * 60).gather_every(2) for car in range(30))
    single = (
        as_published(states)
        .filter(pl.col("vehicle_index") < 27)
        .with_columns(pseudonym=pl.int_range(pl.len()))
    )
    comparison = compared(states, single, (2.0, 2.0), (0, 400), bundles=2)
    result, cells = comparison.figures(NO_BORDERS, len(states)), pl.concat(comparison.published())
    assert cells["count"].to_list() == pytest.approx([27] * 10)
    assert result["count_shortfall"] == pytest.approx(0.1)
    assert result["hard_braking_input"] is None


def test_a_cut_counts_twice_in_its_cell_which_is_not_away_from_borders():
    cut = as_published(road()).filter((pl.col("x") - 200).abs() > 10)
    cut = cut.with_columns(pseudonym=pl.col("pseudonym") * 2 + (pl.col("x") > 200))
    result = measure(road(), cut, borders={"x": [200.0], "y": [900.0]})
    assert (result["busy_cells"], result["geh_under_5_share"]) == (10, 0.9)
    assert (result["busy_cells_away"], result["geh_under_5_share_away"]) == (9, 1.0)
    assert result["count_shortfall"] == 0.0


def test_cells_near_trip_ends_are_set_apart():
    trimmed = as_published(road()).filter(pl.col("x").is_between(75, 375))
    result = measure(road(), trimmed, trim_m=100.0)
    assert (result["geh_under_5_share"], result["busy_cells_away"]) == (0.6, 6)
    assert result["geh_under_5_share_away"] == 1.0


def test_directions_and_periods_are_counted_apart():
    late = as_published(road()).with_columns(pl.col("time") + 340)
    assert measure(road(), late, periods=(0, 340, 680))["geh_under_5_share"] == 0.0
    assert measure(road(), as_published(road()).with_columns(-pl.col("vx")))["geh_under_5_share"] == 0.0


def test_standing_counts_toward_the_mean_speed():
    # Each car has five messages at 10 m/s in the one cell, and five at rest. Without those, 5 becomes 10.
    states = pl.concat(drive(car, car, [10] * 3 + [0] * 5 + [10] * 2) for car in range(20))
    result = measure(states, as_published(states).filter(pl.col("vx") > 0), bundles=3)
    assert (result["busy_cells"], result["mean_speed_error"]) == (1, 1.0)
    assert result["speed_distance_mps"] == pytest.approx(5.0)


def test_the_distance_between_speeds_agrees_with_scipy():
    rng = np.random.default_rng(1)
    states = drive(0, 0, rng.uniform(0, 20, 500))
    published = as_published(states).with_columns(vx=rng.uniform(3, 15, 500))
    expected = wasserstein_distance(states["vx"], published["vx"])
    assert measure(states, published)["speed_distance_mps"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("rate", "bundles"), [(1, 1), (1, 4), (10, 2)])
def test_hard_braking_is_matched_by_vehicle_and_true_time(rate, bundles):
    def braking(vehicle, at_s, deceleration):
        time = np.arange(12 * rate) / rate
        return drive(vehicle, 0, 20 - deceleration * np.clip(time - at_s, 0, 2), rate)

    states = pl.concat([braking(0, 2, 5), braking(1, 2, 5), braking(2, 2, 5), braking(3, 2, 3.5)])
    # Vehicle 0 is kept, 1 is softened, 2 brakes at another time, and 3 is hardened.
    published = as_published(
        pl.concat([braking(0, 2, 5), braking(1, 2, 3), braking(2, 8, 5), braking(3, 2, 5)])
    )
    result = measure(states, published.with_columns(pl.col("time") + 100), bundles=bundles)
    assert [result[f"hard_braking_{kind}"] for kind in ("input", "kept", "invented")] == [3, 1, 2]


def test_a_loss_of_speed_across_a_gap_or_two_pieces_is_no_braking():
    states = drive(0, 0, [20, 20, 17, 14, 11, 11])
    gap = as_published(states).filter(~pl.col("time").is_in([2.0, 3.0]))
    assert measure(states, gap)["hard_braking_invented"] == 0
    pieces = gap.with_columns(pseudonym=pl.Series([1, 1, 2, 2]), time=pl.Series([0.0, 1.0, 2.0, 3.0]))
    assert measure(states, pieces)["hard_braking_invented"] == 0


def test_nothing_published_and_no_busy_cell():
    states = drive(0, 0, [10] * 5)
    result = measure(states, as_published(states).clear())
    assert (result["kept_share"], result["busy_cells"]) == (0.0, 0)
    assert result["mean_speed_error"] is result["geh_under_5_share"] is result["speed_distance_mps"] is None


def test_messages_published_at_a_lower_rate_keep_their_braking():
    states = drive(0, 0, 20 - 5 * np.clip(np.arange(100) / 20 - 1, 0, 2), rate=20)
    result = measure(states, as_published(states).gather_every(2))
    assert (result["kept_share"], result["hard_braking_kept"]) == (1.0, 1)
