"""Unusable, damaged and oversized input gives a clear refusal, and never a traceback."""

import gzip
import io
import random
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from reading_tools import FUZZ_SEEDS, drive, read_soundly, saved, scene

import mixlane

pytestmark = pytest.mark.usefixtures("flags")

TEXT = scene(6).write_csv()


def as_bytes(write):
    out = io.BytesIO()
    write(out)
    return out.getvalue()


def far_corner(out):
    with xlsxwriter.Workbook(out) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "time")
        sheet.write(1_000_000, 16_000, 1)


def zipped(name, content):
    def write(out):
        with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(name, content)

    return as_bytes(write)


REFUSED = {
    "empty": (lambda: "", "is empty"),
    "blank": (lambda: "\n \n", "is empty"),
    "header only": (lambda: "time,vehicle,x,y\n", "no rows"),
    "no y": (lambda: scene().drop("y").write_csv(), "--columns y=NAME"),
    "no time": (lambda: scene().drop("time").write_csv(), "--columns time=NAME"),
    "no vehicle": (lambda: scene().drop("vehicle").write_csv(), "--columns vehicle=NAME"),
    "no vy": (lambda: scene().drop("vy").write_csv(), "--columns vy=NAME"),
    "twin columns": (lambda: TEXT.replace("vx,vy", "X,z"), "columns 3 and 5"),
    "all NaN": (lambda: "time,vehicle,x,y\n0,a,nan,1\n", "1: position blank"),
    "all 0,0": (lambda: "time,vehicle,lat,lon\n0,a,0,0\n", "1: corrupt fix"),
    "words for times": (lambda: "time,vehicle,x,y\nnoon,a,1,1\n", "'noon'"),
    "coarse times": (lambda: scene().with_columns(pl.col("time").floor()).write_csv(), "too coarse"),
    "open quote": (lambda: TEXT.replace("0.2,b", '0.2,"b'), "line 9 opens a quote"),
    "JSON": (lambda: '{"time": 1}', "no column for x or y"),
    "noise": (lambda: random.Random(0).randbytes(4000), "format is not"),
    "other XML": (lambda: "<routes><vehicle/></routes>", "<routes>"),
    "cut XML": (lambda: '<fcd-export><timestep time="0">', "cut short"),
    "cut gzip": (lambda: gzip.compress(TEXT.encode())[:-20], "gzip data is damaged"),
    "cut Parquet": (lambda: as_bytes(scene().write_parquet)[:-20], "Parquet data is damaged"),
    "zip": (lambda: zipped("trace.csv", TEXT), "Unpack it"),
    "long line": (lambda: TEXT + "1" * 2_000_000, "line 20 is longer"),
    "entities": (lambda: '<!DOCTYPE gpx [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><gpx>&b;</gpx>', "entities"),
    "long tag": (lambda: '<gpx a="' + "x" * 2_000_000, "longer than the limit"),
    "deep XML": (lambda: "<gpx>" + "<a>" * 1000, "nested"),
    "gzip bomb": (lambda: gzip.compress(b"<gpx>") + gzip.compress(b" " * 2**22) * 40, "200 times"),
    "zip bomb": (lambda: zipped("xl/workbook.xml", b" " * 2**26), "too large"),
    "far cell": (lambda: as_bytes(far_corner), "too large"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusal_names_the_file_and_the_cause(tmp_path, name):
    content, cause = REFUSED[name]
    path = saved(tmp_path, content())
    with pytest.raises(mixlane.InputError, match=cause) as caught:
        mixlane.read(path)
    assert str(caught.value).count(str(path)) == 1


def test_paths_that_are_not_files(tmp_path):
    for path, cause in (tmp_path, "holds no files"), (tmp_path / "absent.csv", "No such file"):
        with pytest.raises(mixlane.InputError, match=cause):
            mixlane.read(path)


@pytest.mark.parametrize(
    "options",
    [
        {"rate": 0},
        {"rate": float("nan")},
        {"max_gap": -1},
        {"origin": (91, 0)},
        {"origin": 5},
        {"heading": "up"},
        {"crs": "nowhere"},
        {"crs": "EPSG:25832", "origin": (1, 1)},
        {"encoding": "rot13"},
        {"units": {"speed": "furlongs"}},
        {"units": "km/h"},
        {"columns": {"colour": "x"}},
        {"columns": {"time": "absent"}},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(mixlane.InputError, match="--" + next(iter(options)).replace("_", "-")):
        mixlane.read(scene(), **options)


@pytest.mark.parametrize("source", [[], None, np.zeros((3, 4)), scene().clear(), scene().with_columns(x=[1])])
def test_a_bad_source_is_refused(source):
    with pytest.raises(mixlane.InputError):
        mixlane.read(source)


def test_resampling_has_a_size_limit():
    table = pl.DataFrame({"time": [0.0, 1e7], "vehicle": 1, "x": [0.0, 1e7], "y": 0})
    with pytest.raises(mixlane.InputError, match="Lower --rate or --max-gap"):
        mixlane.read(table, rate=10, max_gap=1e8)


_STAMPED = drive(times=range(8)).with_columns(
    time=pl.format("17.03.2024 09:30:0{}", pl.col("time")), speed=15
)
WHOLE = {
    "CSV": TEXT.encode(),
    "dated CSV": _STAMPED.with_columns(heading=60, accel=0.5).write_csv(separator=";").encode(),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "Parquet": as_bytes(scene(6).write_parquet),
    "xlsx": as_bytes(scene(6).write_excel),
    "OpenACC": b"Date,8,10\nTime,Speed1,E1,N1,Speed3,E3,N3\n"
    b"0.1,10,0,0,9,5,5\n0.2,10,1,0,,,\n0.3,10,2,0,9,7,5\n",
    "NGSIM": b"Vehicle_ID,Total_Frames,Global_Time,Local_X,Local_Y,v_Vel\n1,9,100,0,1,10\n1,9,200,0,2,10\n",
    "SUMO": b'<fcd-export><timestep time="0.0"><vehicle id="a" x="1" y="2" angle="90" speed="9"/></timestep>'
    b'<timestep time="0.1"><vehicle id="a" x="1.9" y="2" angle="90" speed="9"/></timestep></fcd-export>',
    "GPX": b'<?xml version="1.0" encoding="UTF-8"?><gpx><trkpt lat="48.1" lon="11.5">'
    b'<time>2024-03-17T09:30:00Z</time></trkpt><trkpt lat="48.1001" lon="11.5">'
    b"<time>2024-03-17T09:30:01Z</time></trkpt></gpx>",
    "NMEA": b"$GPRMC,120000,A,4807.038,N,01131.000,E,21.6,0.0,170324,,\n"
    b"$GPGGA,120001,4807.044,N,01131.000,E,1,\n",
}
_SPLICES = [*(bytes([byte]) for byte in b'",;\n\0\xff-<&: .'), b"e308", b"9" * 30, b"nan"]


def mutated(whole, dice):
    data = bytearray(whole)
    for _ in range(dice.randint(1, 4)):
        at = dice.randrange(len(data) + 1)
        change = dice.choice([dice.choice(_SPLICES), dice.randbytes(1), b"", data[at : at + 60] * 2])
        data[at : at + dice.choice([0, 1, 1, 5])] = change
    return bytes(data[: dice.randrange(len(data) + 1)] if dice.random() < 0.25 else data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WHOLE)
def test_mutated_files_read_soundly_or_are_refused(tmp_path, name):
    assert len(mixlane.read(saved(tmp_path, WHOLE[name]))) >= 2
    dice = random.Random(name)
    for _ in range(40):
        read_soundly(saved(tmp_path, mutated(WHOLE[name], dice)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FUZZ_SEEDS)
def test_the_fuzzers_seeds_read_and_survive_damage(tmp_path, name):
    seeds, dice = FUZZ_SEEDS[name](), random.Random(name)
    assert all(len(mixlane.read(saved(tmp_path, seed))) >= 2 for seed in seeds)
    for _ in range(12):
        read_soundly(saved(tmp_path, mutated(dice.choice(seeds), dice)))
