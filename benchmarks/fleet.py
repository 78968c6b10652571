"""The scheme `fleet` against `joint`, one live car in a crowd, and eight of which one is killed."""

import os
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import polars as pl
from processes import command
from results import Row
from town import town

from mixlane.live import demo
from mixlane.live.credentials import read_fleet_key
from mixlane.live.earth import State, in_metres
from mixlane.live.protocol.messages import Answer, Beacon, Header, Kind, Report, SendStatus, StartOffer
from mixlane.live.protocol.sealing import Seal
from mixlane.live.settings import ANSWERS, REPORTS, VehicleSettings
from mixlane.live.testbed import open_testbed
from mixlane.live.transport.channel import open_channel
from mixlane.live.transport.network import LOOPBACK
from mixlane.live.transport.timing import sleep_until
from mixlane.live.vehicle import warm_up

ROUNDS = 3
NEIGHBOURS, CROWD_SCANS = 100, 100
CARS, DRIVE_S, KILLED_AFTER_S = 8, 12, 4.75
ORIGIN = ",".join(map(str, demo.ORIGIN))


def against_joint(folder):
    """The runs take turns, so that a machine whose speed drifts slows both alike. The first compile."""
    seconds = {"joint": [], "fleet": []}
    for _ in range(1 + ROUNDS):
        for scheme, times in seconds.items():
            flags = "--scheme", scheme, "--rms", 3, "--format", "parquet"
            times.append(command("obfuscate", town(), *flags, out=folder / "out").seconds)
    ratio = statistics.median(seconds["fleet"][1:]) / statistics.median(seconds["joint"][1:])
    return Row("`obfuscate --scheme fleet`", f"{ratio:.2f}× `joint`", "at most 2×", ratio <= 2)


def processor_seconds(process):
    fields = Path(f"/proc/{process.popen.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def crowd(scan, leader, settings):
    """Per kind, the messages of a jam in four lanes. The nearest five cars follow ``leader``."""
    here, messages = State(*demo.ORIGIN, 0.0, 0.0), {kind: [] for kind in Kind}
    places = sorted(
        ((7.0 * x, 3.5 * y) for x in range(-13, 14) for y in range(4)), key=lambda p: p[0] ** 2 + p[1] ** 2
    )
    for token, (east, north) in enumerate(places[1 : NEIGHBOURS + 1]):
        state = here._replace(east=east, north=north).after(1)._replace(east=0.0, north=0.0)
        named = leader if token < 5 else token
        bodies = (
            Beacon(state, 0.015, 500.0, 25.0, named, StartOffer(0, False), 0),
            Answer(),
            Report(named, SendStatus.ON_TIME),
        )
        for kind, body in zip(Kind, bodies, strict=True):
            header = Header(
                kind, settings.group_size, scan, token, settings.rate, settings.deadline, settings.pull
            )
            messages[kind].append(header.pack(body.pack()))
    return messages


def in_a_crowd(folder):
    """A real vehicle hears all three messages of every neighbour in every scan, and leads a full group."""
    settings, trip = VehicleSettings(3, 25, 10), folder / "parked.csv"
    trip.write_text("time,x,y,vx,vy\n" + "".join(f"{step / 10},0,0,0,0\n" for step in range(600)))
    with open_testbed() as testbed, open_channel((LOOPBACK, port := testbed.free_channel())) as channel:
        flags = [
            "--origin",
            ORIGIN,
            "--rms",
            3,
            "--channel",
            port,
            "--rsu",
            testbed.rsu(folder / "crowd.pcap").port,
        ]
        with trip.open() as lines:
            car = testbed.vehicle("alice", "-", *flags, "--wait", 0, stdin=lines.fileno())
        seal = Seal(read_fleet_key(testbed.credentials / "alice"))
        channel.settimeout(200)
        token, first = Header.read(seal.open(channel.recv(9999))).token, round(10 * time.time()) + 20
        scans = [settings.scan(first + step) for step in range(CROWD_SCANS)]
        sealed = [
            [
                [seal.seal(one, scan.time) for one in many]
                for many in crowd(scan.index, token, settings).values()
            ]
            for scan in scans
        ]
        sleep_until(scans[0].time)
        began, used = time.time(), processor_seconds(car)
        for scan, kinds in zip(scans, sealed, strict=True):
            for moment, datagrams in zip((0.0, ANSWERS.opens, REPORTS.opens), kinds, strict=True):
                sleep_until(scan.at(moment))
                for datagram in datagrams:
                    channel.sendto(datagram, channel.getsockname())
        share = (processor_seconds(car) - used) / (time.time() - began)
        result = car.result(stop=True)
    heard = 1 - result["dropped"]["stale"] / (3 * NEIGHBOURS * CROWD_SCANS)
    measured = f"{share:.0%} of a core, with {heard:.0%} of their datagrams in time"
    return Row(
        f"Live vehicle with {NEIGHBOURS} neighbours", measured, "under 25%", share < 0.25 and heard > 0.9
    )


def clean_in_tshark(capture):
    """The number of frames that tshark dissects as a CAM with no complaint, or None if it is absent."""
    if not shutil.which("tshark"):
        return None
    wanted = "its.messageID == 2 && !_ws.malformed && !_ws.expert"
    found = subprocess.run(["tshark", "-r", capture, "-Y", wanted], capture_output=True, check=True)
    return len(found.stdout.splitlines())


def one_killed(folder):
    """Eight cars replay a file in two lanes, at one speed. The leader of the largest group is killed."""
    trip = demo.overtaking(DRIVE_S, CARS).with_columns(
        x=pl.col("x").first().over("vehicle") / 2 + 20 * pl.col("time"), vx=20.0
    )
    names, capture = trip["vehicle"].unique(maintain_order=True).to_list(), folder / demo.CAPTURE
    for path in (capture, folder / demo.TRIP):
        path.parent.mkdir()
    trip.write_csv(folder / demo.TRIP)
    with open_testbed(names) as testbed:
        rsu, port = testbed.rsu(capture), testbed.free_channel()
        flags = [folder / demo.TRIP, "--origin", ORIGIN, "--rms", 3, "--channel", port, "--rsu", rsu.port]
        cars = {
            name: testbed.vehicle(name, *flags, "--id", name, "--log", folder / "private" / f"{name}.csv")
            for name in names
        }
        cars[names[0]].await_notice("In a group")
        time.sleep(KILLED_AFTER_S)
        victim = leader_of_most(port, Seal(read_fleet_key(testbed.credentials / names[0])), trip)
        cars.pop(victim).end()
        killed = time.time()
        results = [car.result() for car in cars.values()]
        heard = rsu.result(stop=True)["cams"]
    cams = demo.heard(folder).filter(pl.col("sender") != victim)
    settled = cams.filter(pl.col("time") > killed).group_by("time").agg((pl.col("outcome") != "late").all())
    disturbed = settled.filter("outcome")["time"].min() - killed
    clean, whole = (
        clean_in_tshark(capture),
        len(cams) == sum(r["messages"] for r in results) == 10 * DRIVE_S * (CARS - 1),
    )
    measured = f"The others are leaderless for {disturbed:.1f} s, and lose {'no' if whole else 'some'} CAMs. "
    measured += "tshark is absent" if clean is None else f"{clean} of {heard} are clean in tshark"
    met = disturbed <= 2 and whole and clean in (None, heard)
    return Row(f"{CARS} live vehicles, a leader killed", measured, "at most two epochs, all clean", met)


def leader_of_most(port, seal, trip):
    """The name of the car that most others follow, from the beacons of a few scans."""
    with open_channel((LOOPBACK, port)) as channel:
        channel.settimeout(10)
        messages = [seal.open(channel.recv(9999)) for _ in range(9 * CARS)]
    beacons = {
        Header.read(one).token: (Header.read(one), Beacon.read(one))
        for one in messages
        if one[0] == Kind.BEACON
    }
    header, beacon = beacons[statistics.mode(beacon.leader for _, beacon in beacons.values())]
    x, y = in_metres([beacon.state], State(*demo.ORIGIN, 0.0, 0.0))[0, :2]
    scan = trip.filter((pl.col("time") * 10).round() == header.scan - beacon.start.shift)
    return scan.sort((pl.col("x") - x) ** 2 + (pl.col("y") - y) ** 2)["vehicle"][0]


def measure():
    warm_up()
    for part in (against_joint, in_a_crowd, one_killed):
        with tempfile.TemporaryDirectory() as folder:
            yield part(Path(folder))
