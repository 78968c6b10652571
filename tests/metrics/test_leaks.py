"""Each test plants a mark in an honest run's public folder."""

import hashlib
import json
import re
import shutil
from functools import partial
from itertools import accumulate

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet
from scenes import drifting, read, standing
from typer.testing import CliRunner

import mixlane
from mixlane.cli.app import app
from mixlane.etsi import cam, geonet
from mixlane.io.writers.tables import CsvWriter
from mixlane.metrics.entropy import Eavesdropper
from mixlane.metrics.leaks.check import LeakCheck
from mixlane.metrics.leaks.folder import check_folder
from mixlane.metrics.leaks.identifiers import IdentifierTest
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.sizes import split_by_size
from mixlane.schemes.registry import SCHEMES

FILE_HEADER, RECORD, CAM = 24, 115, 74


def findings(folder):
    """The audit's mismatches and notes, without the time that its trackers take."""
    run = mixlane.Run.open(folder)
    check, eavesdropper = LeakCheck(run), Eavesdropper(run.info)
    for batch in read_ground_truth(run):
        by_size = split_by_size(batch, run.info)
        eavesdropper.add(by_size)
        check.add(batch, eavesdropper.exact_states(by_size))
    (found := check_folder(run)).extend(check.result())
    return " ".join(eavesdropper.result(found.mismatches)["mismatches"]), " ".join(found.notes)


@pytest.fixture(scope="module")
def traffic():
    table = drifting(0, 8, 60, side=20)
    random = np.random.default_rng(0)
    table = table.with_columns(ax=random.normal(0, 1, len(table)), ay=random.normal(0, 1, len(table)))
    return read(table, origin=(48.1, 11.5))


@pytest.fixture
def make(traffic, tmp_path):
    def make(format, scheme="joint", **options):
        mixlane.obfuscate(traffic, 2.0, scheme=scheme, seed=1, out=tmp_path, format=format, **options)
        return tmp_path / f"public/messages.{format}"

    return make


def senders(folder):
    return mixlane.Run.open(folder).key["vehicle_index"].to_numpy()


HONEST = [(scheme, format) for scheme in SCHEMES.built_in for format in ("csv", "parquet")]
HONEST += [(name, "pcap") for name in SCHEMES.built_in if SCHEMES.built_in_class(name).for_the_air]


@pytest.mark.parametrize(("scheme", "format"), HONEST)
def test_an_honest_run_is_explained(scheme, format, make, tmp_path):
    make(format, scheme)
    assert findings(tmp_path) == ("", "")


@pytest.mark.parametrize("format", ["csv", "parquet", "pcap"])
@pytest.mark.parametrize("scheme", ["none", "periodic"])
def test_sizes_and_sparse_messages_are_explained(scheme, format, make, tmp_path):
    make(format, scheme, publish_size=True, generation="etsi")
    assert findings(tmp_path) == ("", "")


def test_a_size_that_changes_is_a_mismatch(make, tmp_path):
    last_bit = last_bits_of_fields()["cam length"]
    path = make("pcap", "none", publish_size=True)
    rewrite_records(path, lambda records: set_bit(records, last_bit, np.arange(len(records)) < 100))
    assert "length or width changes" in findings(tmp_path)[0]


def test_a_mark_in_the_column_of_points_is_a_mismatch(make, tmp_path):
    path = make("parquet")
    table = parquet.read_table(path)
    points = [
        point + bytes([sender])
        for point, sender in zip(table["geometry"].to_pylist(), senders(tmp_path), strict=True)
    ]
    parquet.write_table(table.drop("geometry").append_column("geometry", pa.array(points)), path)
    assert "the column 'geometry'" in findings(tmp_path)[0]


def last_bits_of_fields():
    """By name, the place in a pcap record of each field's lowest bit."""
    places = {
        f"record {name}": 32 * i + 7 for i, name in enumerate(["seconds", "fraction", "kept", "length"])
    }
    places |= {"destination": 8 * 22 - 1, "source": 8 * 28 - 1, "ethertype": 8 * 30 - 1}
    for prefix, layout, start in (("header", geonet._HEADERS, 30), ("cam", cam._MANDATORY, CAM)):
        ends = accumulate((field.high - field.low).bit_length() for field in layout.fields.values())
        places |= {
            f"{prefix} {name}": 8 * start + end - 1 for name, end in zip(layout.fields, ends, strict=True)
        }
    assert places["cam yaw_rate_confidence"] == 8 * CAM + 321
    return places | {"padding": 8 * RECORD - 1}


def rewrite_records(path, change):
    data = np.frombuffer(path.read_bytes(), np.uint8).copy()
    change(data[FILE_HEADER:].reshape(-1, RECORD))
    path.write_bytes(data.tobytes())


def set_bit(records, place, values):
    byte, mask = place // 8, 0x80 >> place % 8
    records[:, byte] = np.where(values, records[:, byte] | mask, records[:, byte] & (0xFF ^ mask))


@pytest.mark.parametrize("scheme", ["joint", "periodic"])
def test_a_mark_in_any_field_of_the_frame_is_caught(scheme, make, tmp_path):
    path, missed = make("pcap", scheme), []
    honest, odd, places = path.read_bytes(), senders(tmp_path) % 2 == 1, last_bits_of_fields()
    marks = {name: [place] for name, place in places.items()}
    # A careful leak changes both copies of a value alike.
    marks |= {
        f"both {name}": [places[f"header {name}"], places[f"cam {name}"]] for name in ("speed", "heading")
    }
    marks |= {f"both {name}": [places[f"header {name}"], places[f"cam {name}"]] for name in ("lat", "lon")}
    marks["both addresses"] = [places["source"], places["header address"]]
    for name, bits in marks.items():
        path.write_bytes(honest)
        rewrite_records(path, lambda records, bits=bits: [set_bit(records, bit, odd) for bit in bits])
        try:
            missed += [] if findings(tmp_path)[0] else [name]
        except mixlane.InputError as error:  # the frame is no CAM any more
            assert "messages.pcap" in str(error)
    assert len(marks) > 60
    assert missed == []


def test_a_mismatch_names_the_frame_and_the_part(make, tmp_path):
    rewrite_records(make("pcap"), lambda records: records[299, 65:66].fill(1))
    assert "frame 300, byte 35 of the GeoNetworking header" in mixlane.audit(tmp_path)["mismatches"][0]


def test_the_file_header_is_checked(make, tmp_path):
    path = make("pcap")
    data = path.read_bytes()
    path.write_bytes(data[:8] + b"car7" + data[12:])
    assert "file header" in findings(tmp_path)[0]


def test_a_mark_in_a_later_batch_is_caught(make, tmp_path, monkeypatch):
    monkeypatch.setattr("mixlane.runs.ground_truth._BATCH_ROWS", 50)
    path = make("pcap")
    assert findings(tmp_path)[0] == ""
    rewrite_records(path, lambda records: records[-1, -1:].fill(0x01))
    assert "frame 480" in findings(tmp_path)[0]


def identifiers(kind, vehicle, random):
    fresh, step = random.integers(2**32, size=len(vehicle)), np.arange(len(vehicle)) // 20
    return {
        "fresh": fresh,
        "kept": fresh[vehicle],
        "from a pool": fresh[vehicle + 20 * random.integers(50, size=len(vehicle))],
        "one bit names the sender": fresh & ~(1 << 17) | (vehicle & 1) << 17,
        "one vehicle has a mark": fresh | (vehicle == 3) << 5,
        "one byte counts": fresh & ~0xFF | (fresh[vehicle] + 37 * step) & 0xFF,
        "one bit is constant": fresh | 1,
    }[kind]


@pytest.mark.parametrize(
    ("kind", "finding"),
    [
        ("fresh", ""),
        ("kept", "not fresh"),
        ("from a pool", "not fresh"),
        ("one bit names the sender", "depends on the sender"),
        ("one vehicle has a mark", "depends on the sender"),
        ("one byte counts", "depends on the sender|not uniformly random"),
        ("one bit is constant", "not uniformly random"),
    ],
)
def test_identifiers_must_be_fresh_and_independent(kind, finding):
    vehicle, test = np.tile(np.arange(20, dtype=np.int32), 200), IdentifierTest("id", 32, 20, lasting=False)
    values = identifiers(kind, vehicle, np.random.default_rng(0))
    for part in np.split(np.arange(len(vehicle)), 4):
        test.add(values[part], vehicle[part])
    found = " ".join(test.giveaways())
    assert re.search(finding, found) if finding else not found


def test_a_pseudonym_that_carries_the_vehicle_is_caught(make, tmp_path):
    path = make("csv", "periodic", period=0.2)
    assert findings(tmp_path)[0] == ""
    pl.read_csv(path).with_columns(pl.col("pseudonym") // 8 * 8 + senders(tmp_path)).write_csv(path)
    assert "pseudonym depends on the sender" in findings(tmp_path)[0]


ENTRIES = {
    "key": lambda public: shutil.copy(public.parent / "private/key.csv", public),
    "hidden": lambda public: (public / ".key").write_text("car07"),
    "folder": lambda public: (public / "more").mkdir(),
    "link": lambda public: (public / "key").symlink_to("../private/key.csv"),
    "linked messages": lambda public: (public / "messages.csv").symlink_to(
        (public / "messages.csv").rename(public.parent / "elsewhere.csv")
    ),
    "linked folder": lambda public: public.symlink_to(public.rename(public.parent / "elsewhere")),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_any_other_entry_is_a_mismatch(name, make, tmp_path):
    ENTRIES[name](make("csv").parent)
    assert findings(tmp_path)[0].startswith("public ")


def test_a_listed_file_must_have_its_digest(make, tmp_path):
    page, stored = make("csv").with_name("datasheet.html"), tmp_path / "summary.json"
    listed = {"public_files": {page.name: hashlib.sha256(b"<p>Sheet").hexdigest()}}
    stored.write_text(json.dumps(json.loads(stored.read_text()) | listed))
    assert "missing" in findings(tmp_path)[1]
    page.write_text("<p>Sheet")
    assert findings(tmp_path) == ("", "")
    page.write_text("<p>Sheet of car07")
    assert "has changed" in findings(tmp_path)[0]


LINES = {
    "zero at the end": lambda line: line + "0",
    "zero in front": lambda line: "0" + line,
    "quotes": lambda line: '"' + line.replace(",", '",', 1),
    "line end": lambda line: line + "\r",
    "blank line": lambda line: line + "\n",
    "exponent": lambda line: line.replace(",", "e0,", 1),
}


@pytest.mark.parametrize("name", LINES)
def test_the_form_of_one_line_is_a_mismatch(name, make, tmp_path):
    path = make("csv", "gaussian")
    lines = path.read_text().split("\n")
    lines[100] = LINES[name](lines[100])
    path.write_bytes("\n".join(lines).encode())
    assert re.search("line 10[12]:", findings(tmp_path)[0])


def test_a_blank_line_at_the_end_is_a_mismatch(make, tmp_path):
    path = make("csv")
    path.write_bytes(path.read_bytes() + b"\n")
    assert "line 482" in findings(tmp_path)[0]


@pytest.mark.parametrize("notation", ["3e-07", "0.0000003", "3.0e-7"])
def test_another_notation_is_a_mismatch_that_names_another_version_as_a_cause(notation, tmp_path):
    mixlane.obfuscate(read(standing([(3e-7, 0), (30, 0)], 9)), scheme="none", seed=1, out=tmp_path)
    path = tmp_path / "public/messages.csv"
    honest = path.read_text()
    for count in (4, -1):
        path.write_text(honest.replace("3e-7", notation, count))
        assert re.search("form of a number.*version of Polars", findings(tmp_path)[0])


def test_numbers_keep_the_notation_of_stored_runs():
    """If a new Polars writes them otherwise, honest stored runs would fail their audit."""
    stored = ["3e-7", "0.000015", "0.0001", "1000000000000000.0", "1e+16", "-2.5e+21", "-0.0"]
    text = CsvWriter(None).encode(pl.DataFrame({"x": map(float, stored)}), first_row=1)
    assert text.decode().split() == stored


def test_the_sign_of_zero_is_checked(tmp_path):
    mixlane.obfuscate(read(standing([(0, 0), (10, 0)], 20)), 3.0, seed=1, out=tmp_path)
    path = tmp_path / "public/messages.csv"
    pl.read_csv(path).with_columns(vy=np.where(senders(tmp_path), -0.0, 0.0)).write_csv(path)
    assert "20 of 40 messages hold a state" in findings(tmp_path)[0]


def test_the_last_digit_of_a_latitude_is_checked(tmp_path):
    mixlane.obfuscate(read(standing([(0, 0), (10, 0)], 50), origin=(48.1, 11.5)), 3.0, seed=1, out=tmp_path)
    path = tmp_path / "public/messages.csv"
    honest = pl.read_csv(path)
    honest.with_columns(lat=np.nextafter(honest["lat"], 90)).write_csv(path)  # as on another machine
    assert findings(tmp_path)[0] == ""
    assert "last digits" in findings(tmp_path)[1]
    honest.with_columns(lat=np.nextafter(honest["lat"], 90 * senders(tmp_path))).write_csv(path)
    assert "differ in latitude" in findings(tmp_path)[0]


@pytest.mark.parametrize("scheme", ["periodic", "gaussian"])
def test_a_further_column_is_a_mismatch(scheme, make, tmp_path):
    path = make("csv", scheme)
    pl.read_csv(path).with_columns(lane=senders(tmp_path)).write_csv(path)
    assert "the column 'lane'" in findings(tmp_path)[0]


def as_another_version(path):
    path.write_bytes(re.sub(rb"(parquet-cpp-arrow version )\d", rb"\g<1>0", path.read_bytes()))


OTHER_WRITERS = {
    "polars": lambda path: pl.read_parquet(path).write_parquet(path),
    "another version of arrow": as_another_version,
}


@pytest.mark.parametrize("name", OTHER_WRITERS)
def test_parquet_from_another_writer_is_accepted_with_a_note(name, make, tmp_path):
    OTHER_WRITERS[name](make("parquet", "periodic"))
    mismatches, notes = findings(tmp_path)
    assert mismatches == ""
    assert re.search("was written by .* could not be compared byte for byte", notes)


def test_parquet_from_another_compressor_is_accepted_with_a_note(make, tmp_path, monkeypatch):
    """Snappy's output depends on the processor. Two levels of gzip stand in for that."""
    writer = parquet.ParquetWriter
    monkeypatch.setattr(parquet, "ParquetWriter", partial(writer, compression="gzip", compression_level=1))
    make("parquet", "periodic")
    monkeypatch.setattr(parquet, "ParquetWriter", partial(writer, compression="gzip", compression_level=9))
    mismatches, notes = findings(tmp_path)
    assert mismatches == ""
    assert "another kind of machine" in notes


def before_footer(path, extra):
    data = path.read_bytes()
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    path.write_bytes(data[:start] + extra + data[start:])


def in_footer(path, extra):
    """Puts bytes before the footer's last, which ends its structure."""
    data = path.read_bytes()
    length = int.from_bytes(data[-8:-4], "little") + len(extra)
    path.write_bytes(data[:-9] + extra + b"\0" + length.to_bytes(4, "little") + b"PAR1")


def with_field_metadata(table, path):
    schema = table.schema.set(1, table.schema.field(1).with_metadata({"first": "car07"}))
    parquet.write_table(table.cast(schema), path)


def with_second_footer(path):
    data = path.read_bytes()
    path.write_bytes(data + b"car07" + data[-8 - int.from_bytes(data[-8:-4], "little") :])


def with_repeated_entry(table, path):
    """If a dictionary lists a value twice, the choice between the two can mark a row."""
    time, stand_in = table["time"].to_numpy().copy(), np.float64(1234.5678)
    value, time[100] = time[100], stand_in
    table = table.set_column(0, "time", pa.array(time))
    parquet.write_table(table, path, compression="none", write_statistics=False)
    path.write_bytes(path.read_bytes().replace(stand_in.tobytes(), value.tobytes()))


PARQUET_MARKS = {
    "file metadata": lambda table, path: parquet.write_table(
        table.replace_schema_metadata({"a": "car07"}), path
    ),
    "field metadata": with_field_metadata,
    "writer's name": lambda _, path: path.write_bytes(
        path.read_bytes().replace(b"-cpp-arrow", b"-car07-car")
    ),
    "bytes before the footer": lambda _, path: before_footer(path, b"car07"),
    "bytes after the footer": lambda _, path: with_second_footer(path),
    "unknown text field": lambda _, path: in_footer(path, b"\xf8\x05car07"),
    "unknown list field": lambda _, path: in_footer(path, b"\xf9\xf5\x80\x10" + b"\x02" * 2048),
    "small row groups": lambda table, path: parquet.write_table(table, path, row_group_size=7),
    "small pages": lambda table, path: parquet.write_table(table, path, data_page_size=1, write_batch_size=7),
    "repeated dictionary entry": with_repeated_entry,
}


@pytest.mark.parametrize("name", PARQUET_MARKS)
def test_anything_beside_the_values_in_parquet_is_a_mismatch(name, make, tmp_path):
    path = make("parquet", "periodic")
    PARQUET_MARKS[name](parquet.read_table(path), path)
    assert "public/messages.parquet holds" in findings(tmp_path)[0]


@pytest.mark.parametrize("name", ["file metadata", "field metadata"])
def test_metadata_is_a_mismatch_whichever_version_wrote_it(name, make, tmp_path):
    path = make("parquet", "periodic")
    PARQUET_MARKS[name](parquet.read_table(path), path)
    as_another_version(path)
    assert "holds metadata" in findings(tmp_path)[0]


def test_strict_turns_a_finding_into_an_exit_code(make, tmp_path):
    def code(*arguments):
        result = CliRunner().invoke(app, ["audit", *map(str, arguments), "--json"])
        assert json.loads(result.stdout)
        return result.exit_code

    capture = make("pcap", "periodic")
    assert (code(tmp_path, "--strict"), code(capture), code(capture, "--strict")) == (0, 0, 1)
    shutil.copy(tmp_path / "private/key.csv", capture.parent)
    assert (code(tmp_path), code(tmp_path, "--strict")) == (0, 1)
