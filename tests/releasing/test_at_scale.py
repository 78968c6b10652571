"""A release in many tasks, against the same release in one."""

import numpy as np
import polars as pl
import pytest
from probe_fleets import commuter
from scenes import main_road, read
from shared_disk import in_small_tasks, pickling_site

import mixlane
from mixlane.auditing import moved_attack, moved_pieces
from mixlane.auditing.controls import ControlFigures
from mixlane.io.reading import read_at
from mixlane.progress import silent

pytestmark = pytest.mark.usefixtures("few_trees")


def shuffled(table, **parameters):
    return mixlane.obfuscate(read(table), scheme=mixlane.Scheme.named("shuffle", **parameters), seed=1)


@pytest.mark.parametrize("ids", ["vehicles", "trips"])
def test_bundles_do_not_change_which_sparse_fixes_are_published(ids, monkeypatch):
    """No draw decides that. Company and rare roads are counted over all bundles."""
    table = commuter(days=6, trips_a_day=30).filter(pl.col("time").cast(int) % 8 == 0)

    def published():
        run = shuffled(table, ids=ids, window_s=7200, cell_m=300)
        return run.key.select("vehicle", "true_time").sort(pl.all()), run.summary["dropped"]

    rows, dropped = published()
    in_small_tasks(monkeypatch, 300)
    assert published()[0].equals(rows) and published()[1] == dropped
    assert 0.2 < len(rows) / len(table) < 0.9 and len(dropped) > 2


def test_bundles_share_their_borders_and_their_swaps(monkeypatch):
    road = main_road(60, rate=2)
    borders = shuffled(road).summary["borders"]
    in_small_tasks(monkeypatch, 100)  # a bundle for each car, which has nobody else in it to swap with
    run = shuffled(road)
    speeds = (
        run.key.hstack(run.messages.select("vx", "pseudonym"))
        .group_by("pseudonym")
        .agg(pl.mean("vx", "true_vx"))
    )
    assert run.summary["borders"] == borders and len(run.messages) > 0.9 * len(road)
    assert (speeds["vx"] / speeds["true_vx"]).std() > 0.06


def test_an_attack_in_sets_scores_every_trip_and_is_no_weaker(monkeypatch):
    """Cars keep their speeds here, so that many are followed."""
    run = shuffled(main_road(480, rate=1, headway=2.0), speed_swap=0, rate_noise=0.01, window_s=120)
    whole = mixlane.audit(run)
    monkeypatch.setitem(moved_pieces.MOST_PIECES, False, run.summary["pieces"] // 2)
    monkeypatch.setattr(moved_pieces, "_TABLE_PIECES", 100)
    monkeypatch.setattr("mixlane.runs.ground_truth._BATCH_ROWS", 2000)
    divided = mixlane.audit(run)
    assert "sets that lie apart" in divided["notes"][0] and not whole["notes"]
    assert (
        (divided["trips"], divided["joints"])
        == (whole["trips"], whole["joints"])
        == (480, run.summary["pieces"] - 480)
    )
    assert 0.05 < whole["followed_end_to_end"] < divided["followed_end_to_end"] + 0.03
    assert divided["controls"]["passed"]


def test_one_blind_set_of_trips_voids_the_claim_for_all(monkeypatch):
    run, figures = shuffled(main_road(60, rate=1)), iter([1.0, 1.0, 0.3, 1.0])
    monkeypatch.setitem(moved_pieces.MOST_PIECES, False, run.summary["pieces"] // 3 + 1)
    monkeypatch.setattr(moved_attack._Arena, "controls", lambda *_, **__: ControlFigures(next(figures)))
    result = mixlane.audit(run)
    assert result["followed_end_to_end"] is None and "only 30% of the true joints" in result["notes"][-1]


def test_trips_are_dealt_along_the_axis_on_which_they_lie_furthest_apart():
    period, x = np.tile(np.arange(4.0), 50), np.repeat([0.0, 50_000.0], 100)
    low = np.column_stack((period, x, np.zeros(200)))
    sets = moved_pieces.dealt(low, low + np.array([0.0, 2000.0, 0.0]), np.full(200, 3), most=150)
    assert sorted(np.concatenate(sets)) == list(range(200)) and len(sets) == 4
    assert all(len(set(x[own])) == 1 and np.ptp(period[own]) <= 2 for own in sets)


def test_a_release_by_tasks_that_share_only_a_folder_is_the_local_one(tmp_path, monkeypatch):
    in_small_tasks(monkeypatch, 8000)
    cars = main_road(240, rate=1, headway=3.0, length=1600).with_columns(
        wipers=(pl.col("time") // 40 % 2).cast(int)
    )
    cars.write_parquet(source := tmp_path / "cars.parquet", row_group_size=3000)
    here, there = (
        mixlane.release(traffic, 0.5, out=tmp_path / name, format="parquet-parts", keep=["wipers"], seed=1)
        for name, traffic in {
            "here": mixlane.read(source),
            "there": read_at(pickling_site(tmp_path), source, silent),
        }.items()
    )
    assert there.messages.equals(here.messages) and there.key.equals(here.key)
    assert there.summary["public_files"] == here.summary["public_files"] and here.summary["parts"] > 1
    assert there.summary["followed_end_to_end"] == here.summary["followed_end_to_end"]
    assert here.messages["wipers"].equals((here.key["true_time"] // 40 % 2).cast(int))
