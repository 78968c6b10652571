"""The format parquet-parts, and tasks that share only a folder."""

import polars as pl
import pytest
from scenes import JUNCTION, read
from shared_disk import in_small_tasks, pickling_site

import mixlane
from mixlane.io.reading import read_at
from mixlane.progress import silent
from mixlane.runs import parts


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    in_small_tasks(monkeypatch, 3000)


@pytest.fixture(scope="module")
def table():
    return pl.read_parquet(JUNCTION).filter(pl.col("time") < pl.min("time") + 25)


def in_parts(traffic, out, **options):
    return mixlane.obfuscate(traffic, seed=7, out=out, format="parquet-parts", **options)


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "options",
    [{"rms": 2.0}, {"scheme": "slow", "chunk_size": 700}, {"scheme": "slow", "chunk_size": 10**6}],
    ids=str,
)
def test_the_parts_hold_the_rows_of_one_file_and_end_where_the_messages_say(table, options, tmp_path):
    run, whole = in_parts(read(table), tmp_path, **options), mixlane.obfuscate(read(table), seed=7, **options)
    assert pl.read_parquet(tmp_path / "public/messages").equals(whole.messages)
    assert mixlane.Run.open(tmp_path).key.equals(whole.key)
    assert run.summary["rms_realised"] == pytest.approx(whole.summary["rms_realised"], rel=1e-12)
    assert run.summary["max_shift_realised"] == whole.summary["max_shift_realised"]

    expected = [0]
    for rows in whole.messages["time"].rle().struct.field("len"):
        expected += [0] * (expected[-1] >= parts.PART_MESSAGES)
        expected[-1] += rows
    found = [pl.read_parquet(path).height for path in sorted((tmp_path / "public/messages").iterdir())]
    assert found == expected and run.summary["parts"] == len(found) > 1
    assert all(path.stat().st_mode & 0o077 == 0 for path in (tmp_path / "private").rglob("*"))


def test_the_audit_finds_a_moved_cut_a_stray_file_and_a_lost_part(table, tmp_path):
    folder = tmp_path / "public/messages"
    in_parts(read(table), tmp_path, scheme="periodic")
    assert mixlane.audit(tmp_path)["mismatches"] == []
    first, second = (pl.read_parquet(folder / parts.part_name(number)) for number in range(2))
    for number, rows in enumerate((first[:-1], pl.concat([first[-1:], second]))):
        parts.write_part(tmp_path, number, [{"messages": rows}])
    (folder / "note.txt").write_text("7")
    stray, cut = mixlane.audit(tmp_path)["mismatches"]
    assert "'note.txt'" in stray and "part-000001.parquet does not begin or end where" in cut
    (folder / parts.part_name(1)).unlink()
    with pytest.raises(mixlane.InputError, match=r"part-000001\.parquet cannot be read"):
        mixlane.audit(tmp_path)


def with_faults(table):
    """Blanks, repeats, a spike, a cyclist and a class that nobody knows, each far into the table."""
    row, late = pl.int_range(pl.len()), len(table) * 3 // 4
    faulty = table.with_columns(
        x=pl.when(row == late).then(None).when(row == late + 500).then(9e3).otherwise("x"),
        vehicle_type=pl.when(row == late + 9)
        .then(pl.lit("bicycle"))
        .when(row > late + 900)
        .then(pl.lit("zorb"))
        .otherwise(pl.lit("car")),
    )
    return pl.concat([faulty, faulty[100:110]])


@pytest.mark.parametrize("layout", ["one file", "by vehicle", "hive folders", "csv"])
def test_tasks_read_what_one_process_reads(table, layout, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, tasks = "fixes.parquet", []
    if layout == "hive folders":
        hours = with_faults(table).with_columns(batch=pl.int_range(pl.len()) // 2500)
        hours.write_parquet(source := "fixes", partition_by="batch", row_group_size=1000)
    elif layout == "csv":
        with_faults(table).write_csv(source := "fixes.csv")
    else:
        rows = with_faults(table) if layout == "one file" else table.sort("vehicle", "time")
        rows.write_parquet(source, row_group_size=1000)
    here = mixlane.read(source)
    there = read_at(pickling_site(tmp_path), source, lambda stage, *_: tasks.append(stage))
    assert there.summary == here.summary and there.to_frame().equals(here.to_frame())
    assert len(here.summary["left_out"]) == (0 if layout == "by vehicle" else 4)
    assert tasks.count("Resampling") > 1 and (layout == "csv" or tasks.count("Reading") > 3)


def test_tasks_write_the_files_that_one_process_writes(table, tmp_path):
    table.write_parquet(source := tmp_path / "fixes.parquet", row_group_size=1000)
    in_parts(mixlane.read(source, origin=(48.1, 11.5)), tmp_path / "here", rms=2.0)
    in_parts(
        read_at(pickling_site(tmp_path), source, silent, origin=(48.1, 11.5)), tmp_path / "there", rms=2.0
    )
    assert files(tmp_path / "there") == files(tmp_path / "here")
