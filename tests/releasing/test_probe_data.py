"""Releasing weeks of sparse fixes, as a publisher would."""

import hashlib
import json
import shutil

import numpy as np
import polars as pl
import pytest
from probe_fleets import DAY, MONDAY, commuter, drive
from scenes import read
from scipy.spatial import KDTree
from typer.testing import CliRunner

import mixlane
from mixlane.cli.app import app
from mixlane.metrics.entropy import Eavesdropper
from mixlane.releasing.census import ids_last
from mixlane.releasing.clock import folded
from mixlane.releasing.fixes import gather_fixes
from mixlane.releasing.kept_columns import publishable_columns
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.survey import survey
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.traffic.table import Trace

DRIVERS = 70
HOMES = np.column_stack((60.0 * np.arange(DRIVERS) % 1200 - 1500, 150 + 60.0 * (np.arange(DRIVERS) // 20)))


def commuters():
    """Each drives from a home beside one road to a shared depot, on 4 of 21 days, from 7:00 to 9:00 UTC."""
    rng, trips = np.random.default_rng(0), []
    for driver, home in enumerate(HOMES):
        way, kind = [home, (home[0], 0), (2500, 0)], "=van" if driver % 2 else "car" if driver else "hearse"
        for day in rng.choice(21, 4, replace=False):
            trip = drive(
                f"d{driver}", way, MONDAY + day * DAY + rng.uniform(7, 9) * 3600, rng.uniform(10, 14), 10, rng
            )
            wet = (rng.random(len(trip)) < 0.3).astype(int)
            trips.append(
                trip.with_columns(kind=pl.lit(kind), wipers=wet, tank=driver + rng.normal(0, 8, len(trip)))
            )
    return pl.concat(trips).drop("vx", "vy")


def cli(*arguments, code=0):
    """Run a command in this process, where the trees are few."""
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == code, result.output
    return result


@pytest.fixture(scope="module")
def released(tmp_path_factory, few_trees):
    folder = tmp_path_factory.mktemp("probes")
    commuters().write_csv(folder / "export.csv")
    flags = (
        "--keep",
        "kind,wipers",
        "--timezone",
        "Europe/Berlin",
        "--title",
        "<b>Spring</b>",
        "--licence",
        "CC BY 4.0",
    )
    result = cli(
        "release",
        folder / "export.csv",
        "-o",
        folder / "out",
        "--max-followed",
        0.3,
        "--seed",
        1,
        "--origin",
        "48,11",
        *flags,
    )
    run = mixlane.Run.open(folder / "out")
    return folder, run.summary, run.messages.hstack(run.key.drop("time")), " ".join(result.stdout.split())


def test_thin_days_are_pooled_in_local_time(released):
    _, summary, table, said = released
    assert summary["parameters"]["days"] != "date" and summary["parameters"]["ids"] == "vehicles"
    assert "Europe/Berlin" in said and "one vehicle throughout" in said
    assert table["time_of_day"].min() >= "09:00" and table["time_of_day"].max() < "11:15"


def test_each_message_is_a_fix_with_a_coarse_velocity(released):
    _, summary, table, _ = released
    fixes = table.join(
        commuters(), left_on=("vehicle", "true_time"), right_on=("vehicle", "time"), suffix="_true"
    )
    assert len(fixes) == len(table) == round(summary["kept_share"] * len(commuters()))
    assert (fixes["x"] - fixes["x_true"]).abs().max() <= summary["parameters"]["position_step_m"] / 2
    assert (table["speed"].round(1) % 2 == 0).all() and (
        table["heading"].drop_nulls().round() % 30 == 0
    ).all()
    assert set(fixes.filter(pl.col("wipers").ne_missing(pl.col("wipers_true")))["vehicle"]) == {"d0"}


def test_rare_values_are_blank_and_formulas_are_text(released):
    _, summary, table, said = released
    assert set(table["kind"]) == {"", "car", "'=van"} and set(table.filter(kind="")["vehicle"]) == {"d0"}
    assert summary["provenance"]["columns_left_out"] == ["tank"] and "columns tank" in said


def test_all_three_attacks_succeed_before_and_fail_after(released):
    _, summary, table, _ = released
    assert summary["controls"]["known_answer_followed"] > 0.9 and summary["followed_end_to_end"] <= 0.3
    assert summary["singled_out_before"]["trip_learned"] > 0.9 > 0.5 > summary["singled_out"]["trip_learned"]
    assert summary["usual_ends"] == DRIVERS and summary["homes_found_by_extending"] > summary["homes_found"]
    assert summary["homes_found_before"] > 0.8 and summary["homes_found"] <= 0.3
    assert (KDTree(table.select("x", "y")).query(HOMES)[0] < 25).mean() <= 0.03


def test_the_counts_are_those_of_the_messages(released):
    folder, _, table, _ = released
    counts = pl.read_csv(folder / "out/public/counts.csv")
    row = counts.sort("count").row(-1, named=True)
    own = table.filter(
        (pl.col("x") - row["x"]).abs() < 25,
        (pl.col("y") - row["y"]).abs() < 25,
        pl.col("time").is_between(row["time"], row["time"] + row["period_s"], closed="left"),
    )
    assert row["direction"] == "east" and row["mean_speed"] == pytest.approx(own["speed"].mean(), abs=0.01)
    assert row["count"] == pytest.approx(own["vx"].sum() * 10 / 50, abs=0.06)


def test_the_pages_hold_the_record_and_keep_text_as_text(released):
    folder = released[0]
    sheet, report = (
        (folder / "out" / name).read_text() for name in ("public/datasheet.html", "private/report.html")
    )
    assert "&lt;b&gt;Spring" in sheet and "<b>Spring" not in sheet and "CC BY 4.0" in sheet
    assert "+proj=tmerc" in sheet and "cannot be seen at this rate" in sheet and "export.csv" not in sheet
    assert hashlib.sha256((folder / "export.csv").read_bytes()).hexdigest() in report
    assert "One was given" in report and "Date and signature" in report


def test_a_strict_audit_fails_a_missed_target_and_a_changed_column(released, tmp_path):
    out = shutil.copytree(released[0] / "out", tmp_path / "out")
    (out / "summary.json").write_text(json.dumps(released[1] | {"max_followed": 0.001}))
    result = json.loads(cli("audit", out, "--strict", "--json", code=1).stdout)
    assert result["consistent"] and result["target_met"] is False
    assert result["followed_end_to_end"] == released[1]["followed_end_to_end"]
    messages = pl.read_csv(out / "public/messages.csv", infer_schema=False)
    messages[5, "speed"] = "1.01"
    messages.write_csv(out / "public/messages.csv")
    assert sum(batch.marked.sum() for batch in read_ground_truth(mixlane.Run.open(out))) == 1


@pytest.mark.parametrize(
    "column",
    [pl.col("tank"), pl.col("tank").mean().over("vehicle"), pl.col("vehicle").hash().cast(pl.String) + "x"],
)
def test_a_column_that_stays_with_a_vehicle_is_refused_by_name(column):
    with pytest.raises(mixlane.ReleaseRefused, match="'extra' acts as an id"):
        mixlane.release(read(commuters().with_columns(extra=column)), keep=["extra"])


def test_classes_that_are_rare_together_are_blank():
    number = pl.col("vehicle").str.slice(1).cast(int)
    trace = Trace(read(commuters().with_columns(tall=number < 35, red=number.is_between(34, 50))))
    source = gather_fixes(trace, ("tall", "red"))
    surveyed = survey(trace, source, ShuffleSettings())
    codes = surveyed.bundles[0].rows.get().kept
    assert len(set(zip(*codes.values(), strict=True))) == 4
    published = pl.DataFrame(publishable_columns(surveyed, source.kept).of(codes))
    assert set(published.rows()) == {(1, 0), (0, 1), (0, 0), (None, None)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["speed"]}, "has already"),
        ({"keep": ["absent"]}, "absent"),
        ({"days": "monthly"}, "auto, date, weekday, pooled"),
        ({"timezone": "Mars/Olympus"}, "Europe/Berlin"),
    ],
)
def test_wrong_arguments_are_named(options, message):
    with pytest.raises(mixlane.InputError, match=message):
        mixlane.release(read(commuters().head(50)), **options)


def shuffled(table, **parameters):
    return mixlane.obfuscate(read(table), scheme=mixlane.Scheme.named("shuffle", **parameters), seed=1)


def test_one_driver_with_an_id_per_trip_is_not_a_crowd():
    table = commuter(days=12, trips_a_day=40)
    lane = pl.col("y") < -40
    assert shuffled(table, ids="vehicles", window_s=3600, days="pooled").messages.filter(lane).height > 100
    run = shuffled(table, window_s=3600, days="pooled")
    assert run.summary["parameters"]["ids"] == "trips"
    assert run.messages.filter(lane).is_empty() and len(run.messages) > 0.5 * len(table)


def test_nothing_public_depends_on_a_trip_that_is_dropped():
    town, rng = commuter(days=1, trips_a_day=150), np.random.default_rng(0)
    loner = drive("loner", [(-4321, -987), (-2000, -2500)], MONDAY + 3 * 3600, 12, 1, rng)
    without, beside = shuffled(town), shuffled(pl.concat([town, loner]))
    assert without.messages.equals(beside.messages)
    assert all(without.summary[key] == beside.summary[key] for key in ("borders", "periods"))
    for axis, lines in without.summary["borders"].items():
        assert all((without.messages[axis] - line).abs().min() < 30 for line in lines)


def test_ids_that_change_every_week_do_not_last():
    mondays = np.tile(np.arange(4.0), 10) * 7 * DAY
    assert ids_last(np.full(10, 28), np.zeros(10), np.full(10, 27 * DAY))
    assert not ids_last(np.full(40, 7), mondays, mondays + 6 * DAY)


def test_the_weekend_is_folded_onto_a_second_day():
    noons = MONDAY + DAY * np.arange(7.0) + DAY / 2
    assert folded(noons, "weekday").tolist() == [DAY / 2] * 5 + [1.5 * DAY] * 2
    assert set(folded(noons, "pooled")) == {DAY / 2}


@pytest.mark.parametrize("planted", [None, "vehicle", "true_time", "true_x"])
def test_pieces_of_one_car_in_one_scan_are_no_leak_but_a_planted_order_is(planted):
    """Three cars with 600 fixes each, all moved into the same 100 s."""
    rng = np.random.default_rng(0)
    days = (drive(f"car{n % 3}", [(0, 0), (2000, 0)], MONDAY + n * DAY, 12, 3, rng) for n in range(36))
    run = shuffled(pl.concat(days), days="pooled", single_fixes=True, trim_m=0)
    assert run.key.select(pl.len().over("time", "vehicle").mean()).item() > 3
    order = run.key.select(pl.arg_sort_by("time", planted or "time", maintain_order=True)).to_series()
    eavesdropper = Eavesdropper(run.info)
    for batch in read_ground_truth(
        mixlane.Run(run.summary, {"messages": run.messages[order], "key": run.key[order]})
    ):
        eavesdropper.add(batch)
    assert eavesdropper.result([])["consistent"] == (planted is None)


def test_the_shuttles_have_company_only_when_their_days_are_pooled(data):
    traffic = mixlane.read(data / "chicago" / "shuttles.parquet")
    apart, pooled = (
        mixlane.obfuscate(
            traffic, scheme=mixlane.Scheme.named("shuffle", days=days, window_s=21_600, cell_m=600), seed=1
        )
        for days in ("date", "pooled")
    )
    assert apart.summary["messages"] < 0.75 * traffic.summary["rows_read"] < pooled.summary["messages"]
