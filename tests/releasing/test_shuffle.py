import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import main_road, read
from scipy import stats

import mixlane


def shuffled(traffic, seed=1, **parameters):
    """The messages beside their key."""
    run = mixlane.obfuscate(traffic, scheme=mixlane.Scheme.named("shuffle", **parameters), seed=seed)
    return run, run.messages.hstack(run.key.drop("time"))


def per_piece(table):
    time, true = pl.col("time"), pl.col("true_time")
    return table.group_by("pseudonym", maintain_order=True).agg(
        pl.first("vehicle", "x"),
        start=time.min(),
        end=time.max(),
        messages=pl.len(),
        true_middle=(true.min() + true.max()) / 2,
        move=(time - true).mean(),
        rate=(true.max() - true.min()) / (time.max() - time.min()),
    )


@pytest.fixture(scope="module")
def road():
    return read(main_road(150, rate=5))


def test_only_states_and_a_pseudonym_per_piece_are_public(road):
    run, table = shuffled(road)
    assert run.messages.columns == ["time", "x", "y", "vx", "vy", "pseudonym"]
    assert table.group_by("pseudonym").agg(pl.n_unique("vehicle"))["vehicle"].max() == 1
    assert per_piece(table).group_by("vehicle").len()["len"].min() >= 2
    assert sum(run.summary["dropped"].values()) == run.summary["messages_silenced"]
    assert len(table) + run.summary["messages_silenced"] == pytest.approx(len(road), rel=0.02)


def test_the_key_holds_the_true_state_at_the_true_time(road):
    table, truth = shuffled(road)[1], road.to_frame()
    for (vehicle,), own in table.filter(pl.col("vehicle") < "car010").group_by("vehicle"):
        drive = truth.filter(pl.col("vehicle") == vehicle)
        assert own["true_x"].to_numpy() == pytest.approx(
            np.interp(own["true_time"], drive["time"], drive["x"]), abs=1e-3
        )
        assert (own["x"] - own["true_x"]).abs().max() < 2.0


def test_velocity_agrees_with_position(road):
    own = shuffled(road)[1].sort("pseudonym", "time")
    for axis in "xy":
        velocity = pl.col(f"v{axis}")
        miss = pl.col(axis).diff() - pl.col("time").diff() * (velocity + velocity.shift()) / 2
        assert own.select(miss.over("pseudonym").abs().max()).item() < 0.02  # two roundings to a centimetre


def test_a_piece_stays_in_the_clock_aligned_period_of_its_true_time():
    table = main_road(150, rate=2, headway=4).with_columns(pl.col("time") + 1010)
    run, table = shuffled(read(table), window_s=120)
    edges, pieces = run.summary["periods"], per_piece(table)
    assert edges[0] == 1010 and edges[1:5] == [1080, 1200, 1320, 1440]
    first, last, true = (
        np.searchsorted(edges, pieces[name], "right") for name in ("start", "end", "true_middle")
    )
    assert np.array_equal(first, last)
    assert np.mean(first == true) > 0.99  # the published part's middle may differ by a step


@settings(max_examples=6)
@given(st.integers(0, 2**32), st.sampled_from([1, 2, 10]), st.sampled_from([0.0, 1_700_000_000.037]))
def test_no_timing_rounding_or_order_reveals_a_move_or_a_rate(seed, rate, epoch):
    traffic = read(main_road(120, rate=rate, seed=seed).with_columns(pl.col("time") + epoch))
    run, table = shuffled(traffic, seed, cell_m=250)
    pieces, start = per_piece(table), run.summary["periods"][0]

    # Timing: all pieces tick on one clock with no holes, at the input's own rate.
    ticks = (table["time"].to_numpy() - start) * rate
    assert np.abs(ticks - np.rint(ticks)).max() < 1e-4
    assert np.array_equal(np.rint((pieces["end"] - pieces["start"]) * rate) + 1, pieces["messages"])
    # Rounding: all values lie on one lattice, with no negative zero.
    states = table.select("x", "y", "vx", "vy").to_numpy()
    assert np.array_equal(np.round(states, 2), states) and not np.signbit(states[states == 0]).any()

    # A piece's last digits, its place in the scan and its name are unrelated to its secrets.
    place = (pl.int_range(pl.len()) + 0.5).over("time") / pl.len().over("time")
    seen = (
        table.with_columns(place=place)
        .group_by("pseudonym", maintain_order=True)
        .agg(
            pl.mean("place"),
            digit=((pl.col("x") * 100).round() % 10).mean(),
            first_digit=(pl.first("x") * 100).round() % 10,
        )
    )
    for public in seen.iter_columns():
        for secret in ("move", "rate", "true_middle"):
            assert stats.spearmanr(public, pieces[secret], nan_policy="omit").pvalue > 1e-5, (
                public.name,
                secret,
            )
    first_period = pieces.filter(pl.col("true_middle") < run.summary["periods"][1] - 1)
    assert stats.spearmanr(first_period["start"], first_period["true_middle"]).pvalue > 1e-5


def test_swaps_hide_a_drivers_speed_and_keep_the_distribution(road):
    table = shuffled(road)[1]
    speeds = table.sort("true_time").group_by("vehicle", "pseudonym", maintain_order=True).agg(pl.mean("vx"))
    pairs = speeds.group_by("vehicle").agg(one=pl.first("vx"), other=pl.last("vx"))
    assert abs(stats.pearsonr(pairs["one"], pairs["other"]).statistic) < 0.25
    assert table["vx"].mean() == pytest.approx(road.to_frame()["vx"].mean(), rel=0.015)
    unswapped = (
        shuffled(road, speed_swap=0)[1]
        .sort("true_time")
        .group_by("vehicle")
        .agg(one=pl.first("vx"), other=pl.last("vx"))
    )
    assert stats.pearsonr(unswapped["one"], unswapped["other"]).statistic > 0.6


def test_a_home_and_a_rare_road_are_dropped_but_the_edge_of_coverage_is_kept():
    time = np.arange(0, 120, 0.5)
    x, y = (
        np.maximum(300, 10 * time),
        np.maximum(300 - 10 * time, 0),
    )  # down a side road, then along the main one
    resident = pl.DataFrame({"time": time, "vehicle": "resident", "x": x, "y": y})
    resident = resident.with_columns(vx=(pl.col("y") == 0) * 10.0, vy=(pl.col("y") > 0) * -10.0)
    late_starter = main_road(1, rate=2).filter(pl.col("x") > 500).with_columns(vehicle=pl.lit("late"))
    table = shuffled(read(pl.concat([main_road(40, rate=2), resident, late_starter])), cell_m=200)[1]
    assert table["true_y"].max() < 30
    assert "resident" in table["vehicle"]
    assert table.filter(vehicle="late")["true_x"].min() >= 550
    assert table["true_x"].min() < 10


def test_a_road_along_a_border_loses_little():
    """The road runs along y = 0 while a crossing road makes the map wide enough for lines of y."""
    along = main_road(60, rate=2)
    across = along.select(
        "time", vehicle=pl.col("vehicle") + "n", x=pl.col("y") + 600, y=pl.col("x") - 600, vx="vy", vy="vx"
    )
    run = shuffled(read(pl.concat([along, across])))[0]
    assert min(abs(line) for line in run.summary["borders"]["y"]) > 10
    assert run.summary["messages_silenced"] < 0.07 * 2 * len(along)


def test_interpolated_input_is_released_at_the_rate_of_its_fixes():
    table = shuffled(read(main_road(40, rate=1), rate=10))[1]
    assert table.sort("time").select(pl.col("time").diff().over("pseudonym").min()).item() == pytest.approx(
        1.0
    )


def test_with_nothing_to_publish_the_run_is_empty_and_says_why(tmp_path):
    run = mixlane.obfuscate(read(main_road(1, rate=1)), scheme="shuffle", out=tmp_path)
    assert run.summary["messages"] == len(run.messages) == 0
    assert sum(run.summary["dropped"].values()) == run.summary["messages_silenced"] > 0
    assert mixlane.audit(tmp_path)["trips"] == 0


def test_too_few_vehicles_to_learn_from_are_still_attacked():
    """Without swaps or noise, each car's own speed ties its pieces together."""
    run = shuffled(read(main_road(12, rate=2)), speed_swap=0, lane_swap_m=0, rate_noise=0, shift_m=0)[0]
    result = mixlane.audit(run)
    assert result["followed_end_to_end"] > 0.5
    assert result["consistent"] and result["warnings_false_share"] is None
