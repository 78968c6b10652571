"""For each kind of export in `faults/fleet` and `faults/formats`, another with other names and values.

Each function writes its input, and returns what to inspect and the right vehicles, duration and speed.
"""

import datetime as dt
import json
import math
import struct

import numpy as np
import polars as pl
import pyarrow as pa
import pyproj
import pytest
from cam_tools import BROADCAST, GEONET, MAC, NOON, cam, its_ms, packet, pcap, udp
from pyarrow import parquet
from reading_tools import CAR, DAY, FAULTS, START, T, cars, inspected, stamp, write

VARIANTS = {}


def variant(*kinds):
    return lambda make: VARIANTS.update(dict.fromkeys(kinds, make))


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@variant("service_date.csv", "date_as_digits.csv", "date_and_seconds.csv")
def days_in_a_column(folder, kind):
    """The same three ids drive on two days, across the end of a month."""
    table = pl.concat(cars().with_columns(T + DAY * day) for day in (22, 24))
    day, time = {
        "service_date.csv": ({"Betriebstag": stamp(T, "%d.%m.%Y")}, {"Time": stamp(T, "%I:%M:%S %p")}),
        "date_as_digits.csv": ({"opday": stamp(T, "%Y%m%d")}, {"time": stamp(T + 55, "%H%M%S")}),
        "date_and_seconds.csv": (
            {"year": 2023, "month": stamp(T, "%-m"), "day": stamp(T, "%-d")},
            {"time_of_day_ms": (T % DAY * 1000 + 3e7).cast(int)},
        ),
    }[kind]
    return [write(folder / "a.csv", table.select("car", "lat", "lon", **day, **time))], 3, 2 * DAY + 11, 14


@variant("by_date")
def days_in_folders(folder, _):
    for day in "2023/12/31", "2024/01/02":
        write(folder / day / "log.csv", cars().select("car", "lat", "lon", seconds=T + 30_000))
    write(folder / "_SUCCESS", "")
    write(folder / "README.txt", "Exported nightly.")
    return [folder], 3, 2 * DAY + 11, 14


@variant("ved_day_number.csv", "start_and_elapsed.csv")
def a_clock_per_trip(folder, kind):
    """Each of three vehicles makes two trips."""
    table = pl.concat(cars().with_columns(journey=2 * CAR + k, begin=600.0 * CAR + 7200 * k) for k in (0, 1))
    begin = pl.col("begin")
    times = {"trip_start_ms": ((START + begin) * 1000).cast(int), "offset_s": T}
    if kind.startswith("ved"):
        times = {"day_index": (301.5 + begin / DAY).round(10), "Time [ms]": (1000 * T).cast(int)}
    return (
        [write(folder / "a.csv", table.select("journey", "lat", "lon", truck_no=CAR, **times))],
        3,
        8411,
        14,
    )


@variant("id_beside_vehicle_label.csv")
def a_rank_as_id(folder, _):
    table = cars(4, 15, 20.0, 150).filter((CAR != 1) | (T < 130))
    table = table.select(
        "lat", "lon", time=START + T, ID=pl.int_range(pl.len()).over("t"), Kennzeichen=CAR + 70
    )
    return [write(folder / "a.csv", table)], 4, 280, 14


@variant("two_agencies.csv")
def ids_of_two_operators(folder, _):
    """They report at different times, and the second operator comes only far down the file."""
    table = cars(4, 1100, 2.0, 900).with_columns(T + CAR // 2).sort("car")
    table = table.select("lat", "lon", ts=START + T, bus=CAR % 2, operator=CAR // 2, door=T // 8 % 2 == 0)
    return [write(folder / "a.parquet", table)], 4, pytest.approx(2199, abs=2), 14


@variant("by_vehicle")
def a_folder_per_vehicle(folder, _):
    for (car, part), rows in cars().group_by("car", T // 4):
        write(folder / f"kfz=M%20{car}" / f"{part:.0f}.csv", rows.select("lat", "lon", time=stamp(T)))
    return [folder], 3, 11, 14


@variant("every_30_s.csv", "about_every_5_s.csv", "cabs")
def sparse_fixes(folder, kind):
    step, dice = (
        {"every_30_s.csv": 120, "about_every_5_s.csv": 15, "cabs": 45}[kind],
        np.random.default_rng(2),
    )
    for car in range(3):
        times = (step * dice.uniform(0.6, 1.6, 25)).cumsum().round()
        rows = pl.DataFrame({"y": 90.0 * car, "t": START + times, "x": 14 * times})
        write(folder / f"{car}.txt", rows.reverse(), separator="\t", include_header=False)
    return [folder, "--columns", "y=1,time=2,x=3"], 3, pytest.approx(27 * step, rel=0.15), 14


@variant("valid_is_false.csv")
def flags(folder, _):
    table = cars(steps=30).with_columns(pl.when(T < 12).then(pl.col("lat", "lon")).forward_fill().over("car"))
    return (
        [
            write(
                folder / "a.csv",
                table.with_columns(GPS_Status=pl.when(T < 12).then(pl.lit("A")).otherwise(pl.lit("V"))),
            )
        ],
        3,
        11,
        14,
    )


@variant("fix_time_beside_timestamp.csv")
def the_time_of_a_poll(folder, _):
    table = pl.concat(cars(step=30.0).with_columns(polled=T + late) for late in (4, 14, 24)).sort("polled")
    table = table.select(
        "car", "lat", "lon", time=stamp(pl.col("polled")), last_seen_at=(1000 * (START + T)).cast(int)
    )
    return [write(folder / "a.csv", table)], 3, 330, 14


@variant("rows_in_2000_and_2080.csv", "one_car_in_2004.csv")
def wrong_years(folder, kind):
    off = pl.when((T == 5) & (CAR == 0)).then(-4e8).when((T == 7) & (CAR == 1)).then(4.4e8).otherwise(0)
    off = -1024 * 7 * DAY * (CAR > 0) if "2004" in kind else off
    return [write(folder / "a.csv", cars().with_columns(t=START + T + off))], 3, 11, 14


@variant("autumn_night.csv")
def clocks_go_back(folder, _):
    """In America, sorted by vehicle, with a fix every 20 s until well after the hour that comes twice."""
    gone = T - 3 * DAY - 7 * 3600 - 590
    table = (
        cars(2, 240, 20.0).sort("car").with_columns(t=stamp(gone - 3600 * (T >= 590), "%Y/%m/%d %H:%M:%S"))
    )
    return [write(folder / "a.csv", table)], 2, 4780, 14


@variant("millis_uint32.csv", "millis_int32.csv")
def counters(folder, kind):
    name, ticks = "micros", (1e6 * T + 2**32 - 500_000).round() % 2**32
    if "uint" not in kind:
        name, ticks = "uptime_ms", (1e3 * T + 2**16 - 700).round() % 2**16 - 2**15
    return (
        [write(folder / "a.csv", cars(step=0.1).with_columns(ticks.cast(int).alias(name)).drop("t"))],
        3,
        1.1,
        14,
    )


@variant("points_no_header.txt", "points_lat_lon.csv")
def points_as_text(folder, kind):
    table = cars().with_columns(pl.col("lon") + 150)
    if "header" in kind:
        table = table.select(
            pl.format("POINT Z ({} {} 3)", "lon", "lat"), stamp(T), pl.format("cab{}", "car").alias("c")
        )
    else:
        table = table.select("t", "car", where=pl.format("({}, {})", "lat", "lon"))
    return [write(folder / "a.txt", table, separator="|", include_header="header" not in kind)], 3, 11, 14


@variant("porto_trips.csv")
def a_line_per_trip(folder, _):
    points = pl.format("{} {}", "lon", "lat").str.join(", ")
    table = cars(step=20.0).group_by(ride="car").agg(route=pl.format("LINESTRING ({})", points))
    table = table.with_columns(started_at=stamp(40.0 * pl.col("ride")), interval_ms=20_000)
    return [write(folder / "a.csv", table)], 3, 300, 14


@variant("lists of structs", "lists of coordinates", "lines in GeoJSON", "a list per vehicle")
def other_lists(folder, kind):
    table = cars().with_columns(t=stamp(T))
    if kind == "lists of structs":
        path = write(
            folder / "a.parquet", table.group_by("car").agg(fixes=pl.struct("t", at=pl.struct("lat", "lon")))
        )
    elif kind == "lists of coordinates":
        path = write(folder / "a.json", table.group_by("car").agg("lat", "lon", timestamps="t").to_dicts())
    elif kind == "a list per vehicle":
        path = write(
            folder / "a.json",
            {f"v{car}": rows.drop("car").to_dicts() for (car,), rows in table.group_by("car")},
        )
    else:
        features = [
            {
                "type": "Feature",
                "properties": {"name": f"v{car}", "coordTimes": rows["t"].to_list()},
                "geometry": {"type": "LineString", "coordinates": rows.select("lon", "lat").rows()},
            }
            for (car,), rows in table.group_by("car")
        ]
        path = write(folder / "a.json", {"type": "FeatureCollection", "features": features}, indent=1)
    return [path], 3, 11, 14


@variant("scavetool_vectors.csv", "a .vec file")
def omnet_vectors(folder, kind):
    vectors = [
        (f"World.car[{car}].mobility", name, [(t / 2, value(t / 2)) for t in range(car, 12)])
        for car in range(3)
        for name, value in {
            "posY:vector": lambda t: 90 - 14 * t,
            "co2": abs,
            "posX:vector": lambda _, c=car: 9 * c,
        }.items()
    ]
    if kind == "a .vec file":
        text = "version 3\nrun General-0\nattr network World\n\n"
        text += "".join(
            f"vector {n} {module} {name} ETV\nattr unit m\n" for n, (module, name, _) in enumerate(vectors)
        )
        text += "".join(f"{n}\t17\t{t}\t{v}\n" for n, vector in enumerate(vectors) for t, v in vector[2])
    else:
        text = "run,type,module,name,attrname,attrvalue,value,vectime,vecvalue\n"
        for module, name, values in vectors:
            times, numbers = (" ".join(map(str, column)) for column in zip(*values, strict=True))
            text += f"r,scalar,{module},maxSpeed,,,14,,\nr,vector,{module},{name},,,,{times},{numbers}\n"
            text += f"r,attr,{module},{name},unit,m,,,\n"
    return [write(folder / "a.txt", text)], 3, 5.5, 14


@variant("struct_columns.parquet")
def structs_in_structs(folder, _):
    table = cars().select(
        weather=pl.struct(wind=pl.struct(speed=pl.lit(3.0))),
        meta=pl.struct(device=pl.struct(serial="car"), ts=START + T),
        gnss=pl.struct(
            destination=pl.struct(lat=pl.lit(40.0), lng=pl.lit(-8.0)), fix=pl.struct("lat", lng="lon")
        ),
    )
    return [write(folder / "a.parquet", table)], 3, 11, 14


@variant("owntracks.rec", "owntracks.jsonl")
def owntracks(folder, kind):
    text = ""
    for t, car, lat, lon in cars(1 if "rec" in kind else 3, step=30.0).rows():
        fix = {"batt": 80, "lon": lon, "lat": lat, "tst": START + int(t), "vel": 50, "tid": f"p{car}"}
        others = (
            {"_type": "lwt", "tst": START},
            {"_type": "waypoint", "tst": START - DAY, "lat": 38.7, "lon": -9.1},
        )
        for record in (*others, fix | {"_type": "location"}):
            text += ("2023-11-08T11:00:00Z\tp   \t" if "rec" in kind else "") + json.dumps(record) + "\n"
    return [write(folder / "a.log", text)], 1 if "rec" in kind else 3, 330, 13.9


@variant("envirocar_track.json", "points.geojson")
def features(folder, kind):
    to_map = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform
    for (car,), rows in cars(step=5.0).with_columns(t=stamp(T)).group_by("car"):
        points = []
        for number, (t, _, lat, lon) in enumerate(rows.rows()):
            own = {
                "id": f"{car}x{number}",
                "time": t,
                "phenomenons": {"GPS Speed": {"unit": "mph", "value": 31.3}},
            }
            own, place = (
                ({"when": t, "fleet_no": car}, to_map(lon, lat)) if "geo" in kind else (own, (lon, lat))
            )
            points.append(
                {"geometry": {"coordinates": place, "type": "Point"}, "properties": own, "type": "Feature"}
            )
        crs = (
            {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}}
            if "geo" in kind
            else {}
        )
        write(folder / f"{car}.json", {"type": "FeatureCollection", **crs, "features": points}, indent=2)
    return [folder], 3, 55, 14


@variant("gtfs_realtime", "gtfs_realtime.jsonl", "gtfs_realtime_flat.csv")
def transit_feeds(folder, kind):
    """The buses have only labels, change their trips, and stand among alerts. The first snapshot is empty."""
    snapshots, flat = [{"header": {"timestamp": START}}], []
    for (t,), rows in cars(step=15.0, apart=400).group_by("t", maintain_order=True):
        entities = [{"id": "0", "alert": {"informedEntity": [{"routeId": "4"}]}}]
        for rank, (_, car, lat, lon) in enumerate(
            rows.sample(fraction=1, shuffle=True, seed=int(t)).rows(), 1
        ):
            trip = {
                "tripId": f"{car}-{t // 100}",
                "startDate": "20231107",
                "startTime": "08:00:00",
                "routeId": "4",
            }
            position = {"latitude": lat, "longitude": lon}
            bus = {
                "trip": trip,
                "position": position,
                "timestamp": START + int(t),
                "vehicle": {"label": f"B{car}"},
            }
            entities.append({"id": str(rank), "vehicle": bus})
            flat.append(entities[-1] | {"header": {"timestamp": START + int(t) + rank}})
        snapshots.append({"header": {"timestamp": START + int(t) + 9}, "entity": entities})
    if "flat" in kind:
        write(folder / "a.csv", pl.json_normalize(flat, separator="_"))
    elif "jsonl" in kind:
        write(folder / "a.ndjson", lines(snapshots))
    else:
        for number, snapshot in enumerate(snapshots):
            write(folder / f"feed_{number}.json", snapshot, indent=2)
    return [folder], 3, 165, 14


@variant("center_easting.csv", "gps_lng.csv")
def longer_names(folder, kind):
    table = cars().select(obuId="car", msgTime=START + T, gnssLatitudeDeg="lat", gnssLongitudeDeg="lon")
    if "easting" in kind:
        table = cars().select("t", "car", box_utm_easting=5e5 + 14 * T, box_utm_northing=4e6 + 9 * CAR)
    return [write(folder / "a.csv", table)], 3, 11, 14


@variant("whole_utm.csv", "whole_metres.csv")
def thousands_with_points(folder, kind):
    east, north = (487_001, 4_285_001) if "utm" in kind else (-1061, 15)
    rows = [f"{t};{car};{east + 14 * t:,};{north + 9 * car:,}" for t in range(12) for car in range(3)]
    return [write(folder / "a.csv", "\n".join(["t;car;x;y", *rows]).replace(",", "."))], 3, 11, 14


@variant("odd_classes.csv")
def odd_classes(folder, _):
    kinds = pl.Series(["Van", "TYPE_OTHER", "rickshaw", "Pedestrian"]).gather(cars(4)["car"])
    path = write(folder / "a.csv", cars(4).with_columns(object_type=kinds))
    assert "'TYPE_OTHER', 'rickshaw'" in " ".join(inspected(path)["notes"])
    return [path], 3, 11, 14


@variant("veremi_extension")
def own_logs_and_heard_messages(folder, _):
    """Car 21 has no log of its own, and all stand for the first seconds."""
    for own in 9, 15:
        records = []
        for t in range(12):
            for car in 9, 15, 21:
                state = {"pos": [14.0 * max(t - 2, 0), 5.0 * car, 0], "spd": [14.0 * (t > 1), 0, 0]}
                sent = {"type": 3, "sendTime": t + car / 25, "sender": car, "senderPseudo": 100 + car}
                records.append(({"type": 2, "rcvTime": t} if car == own else sent) | state)
        write(folder / f"traceJSON-{own}-{own - 2}-A0-0-0.json", lines(records))
    return [folder], 3, 11, 14


@variant("veremi_nextgen")
def next_gen_with_numbers(folder, _):
    def state(car, t):
        return {"pos": f"{30.0 * car},{14.0 * t},0.0", "spd": 14.0, "acl": 0.0, "hed": 0.0}

    for own, other in (1, 2), (2, 3):
        times = [(t, t * 10**9) for t in range(100, 112)]
        heard = [
            {
                "attacker": 0,
                "rcvTime": ns + 300_000,
                "sendTime": ns,
                "sender_id": f"veh_{other}",
                "sender_alias": 77,
            }
            | {"sender": state(other, t), "receiver": state(own, t + 0.0003)}
            for t, ns in times
        ]
        write(folder / f"veh_{own}.json", heard)
    return [folder], 3, pytest.approx(11, abs=1), 14


@variant("geometry_type.parquet", "geoarrow_field.parquet")
def declared_systems(folder, kind):
    """Portugal's traffic in Web Mercator, whose metres are 28% too long there."""
    x, y = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform(cars()["lon"], cars()["lat"])
    points = pa.array([struct.pack("<BIdd", 1, 1, *point) for point in zip(x, y, strict=True)])

    class Wkb(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return json.dumps({"crs": pyproj.CRS(3857).to_json_dict()}).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, _):
            return cls(storage, "geoarrow.wkb")

    table = cars().select("t", "car").to_arrow()
    if "field" in kind:
        about = {"ARROW:extension:name": "geoarrow.wkt", "ARROW:extension:metadata": '{"crs": "EPSG:3857"}'}
        texts = pa.array([f"POINT ({a} {b})" for a, b in zip(x, y, strict=True)])
        table = table.append_column(pa.field("spot", pa.string(), metadata=about), texts)
    else:
        table = table.append_column("spot", Wkb(pa.binary(), "geoarrow.wkb").wrap_array(points))
    parquet.write_table(table, folder / "a.parquet", store_schema="field" in kind)
    return [folder / "a.parquet"], 3, 11, 14


@variant("wyoming_whole_minutes.csv", "wyoming_uploads.csv", "tampa_bsm.json", "bsm_parked.json")
def us_pilots(folder, kind):
    speed = 0.04 if "parked" in kind else 14
    times = {
        "wyoming_whole_minutes.csv": {"recordGeneratedAt": stamp(T // 60 * 60)},
        "wyoming_uploads.csv": {"odeReceivedAt": stamp(T // 45 * 45 + 3645 + T // 45 * 20)},
        "tampa_bsm.json": {"recordGeneratedAt": stamp(T + 0.2, "%Y-%m-%d %H:%M:%S%.3f [PT]")},
        "bsm_parked.json": {"generatedAt": stamp(T)},
    }[kind]
    position = pl.struct(latitude="lat", longitude="lon")
    core = pl.struct(
        id="car",
        secMark=(T % 60 * 1000).cast(int),
        position=position,
        speed=pl.lit(speed if speed > 1 else 0.02),
    )
    table = cars(steps=150, speed=speed).select(metadata=pl.struct(**times), payload=pl.struct(coreData=core))
    return [write(folder / "a.json", lines(table.to_dicts()))], 3, 149, speed


@variant("new_york_event.json")
def two_events(folder, _):
    """Both count from their own warning, so they must not meet."""
    for event in range(2):
        cores = [
            {
                "id": f"{event}{car}",
                "T_s": t - 6,
                "X_m": 4 * car,
                "Y_m": -14 * t,
                "speed_mps": 14,
                "heading_deg": 180,
            }
            for t in range(12)
            for car in range(2)
        ]
        messages = [{"bsmRecord": {"bsmMsg": {"coreData": core}}} for core in cores]
        write(folder / f"{event}.json", {"eventHeader": {"eventType": "eebl"}, "bsmList": messages}, indent=1)
    return [folder], 4, DAY + 11, 14


@variant("times_in_cet.csv")
def zones_that_change(folder, _):
    summer, winter = (
        stamp(T - 6 + hours * 3600, f"%a %b %d %H:%M:%S {zone} %Y")
        for hours, zone in ((-7, "PDT"), (-8, "PST"))
    )
    path = write(folder / "a.csv", cars().with_columns(t=pl.when(T < 6).then(summer).otherwise(winter)))
    assert dt.datetime.fromisoformat(inspected(path)["start_utc"]).timestamp() == START - 6
    return [path], 3, 11, 14


@variant("cams_in_c2p.pcap", "cams_in_cooked_radiotap.pcap", "cams_in_ppi.pcap")
def link_layers(folder, kind):
    """Sent frames in C2P, version 2 of the cooked header, and PPI with a second field and a checksum."""
    frames = []
    for t, car, lat, lon in cars().rows():
        place = {"lat": round(lat * 1e7), "lon": round(lon * 1e7), "speed": 1400, "heading": 300}
        body = packet(cam(station=car + 1, delta_time=its_ms(NOON + t) % 65536, **place))
        wifi = b"\x08\0\0\0" + BROADCAST + MAC + BROADCAST + b"\0\0\xaa\xaa\x03\0\0\0" + GEONET + body
        if "c2p" in kind:
            frame = udp(b"\x12" + bytes(28) + wifi)
            frames.append(frame[:22] + struct.pack(">H", 7943) + frame[24:])
        elif "ppi" in kind:
            fields = struct.pack("<HH5s3x", 30_000, 5, b"hello") + struct.pack("<HHQH10x", 2, 20, 0, 1)
            frames.append(struct.pack("<BBHI", 0, 1, 8 + len(fields), 105) + fields + wifi + b"sum!")
        else:
            frames.append(struct.pack(">HHIH10x", 4, 0, 3, 803) + struct.pack("<HHI", 0, 8, 0) + wifi)
    link = 101 if "c2p" in kind else 192 if "ppi" in kind else 276
    return [write(folder / "a.pcap", pcap(frames, NOON + cars()["t"], link))], 3, 11, 14


@pytest.mark.parametrize("kind", VARIANTS)
def test_a_variant_reads_right(tmp_path, kind):
    arguments, vehicles, duration, speed = VARIANTS[kind](tmp_path, kind)
    summary = inspected(*arguments)
    assert (summary["vehicles"], summary["duration_s"]) == (vehicles, duration), summary
    assert math.isclose(summary["median_speed_mps"], speed, abs_tol=0.1), summary
    assert not any(note.startswith(("Jumps", "Some tracks", "Vehicles pass")) for note in summary["notes"])


def test_every_kind_has_a_variant():
    assert {
        path.name for kind in ("fleet", "formats") for path in (FAULTS / kind).iterdir()
    } - VARIANTS.keys() == {"expected.json"}
