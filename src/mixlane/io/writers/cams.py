"""Messages as CAMs in a pcap file. Every byte follows from one row's time, state, size and noise."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import BinaryIO

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bytes, Floats, Ints
from mixlane.errors import InputError
from mixlane.etsi import geonet
from mixlane.etsi.bits import BitLayout, plain
from mixlane.etsi.cam import UNAVAILABLE
from mixlane.etsi.its_time import to_its
from mixlane.etsi.link_layers import ETHERNET
from mixlane.io.readers import pcap
from mixlane.io.readers.capture import read_cams
from mixlane.traffic.geo import Georeference
from mixlane.traffic.table import STATE_COLUMNS

FILE_HEADER = pcap.file_header(ETHERNET)
NOISE_BYTES = 10
"""Four for the station id, and six for the MAC address, which is also the GeoNetworking address."""

SIZE_COLUMNS = ("length", "width")
SIZE_STEPS_PER_METRE = 10

TRACE_START = 1_577_836_800
"""2020-01-01T00:00:00Z. Times below 10⁸ s count from the start of a trace, which is put here."""
_FIRST_UNIX_TIME = 1e8
_TOP_SPEED = UNAVAILABLE["speed"] - 1
_TOP_ACCELERATION = UNAVAILABLE["acceleration"] - 1
_BATCH_ROWS = 16_384
_ETHERNET = BitLayout(
    destination=plain(48, (1 << 48) - 1), source=plain(48), kind=plain(16, geonet.ETHERTYPE)
)


def encode(
    row_time: Floats,
    state: Floats,
    geo: Georeference,
    noise: Bytes,
    sizes: Mapping[str, Floats] | None = None,
) -> bytes:
    """One pcap record per row, in the order given.

    ``noise`` is (n, NOISE_BYTES) of fresh random bytes. ``sizes`` holds any of SIZE_COLUMNS, in metres.
    """
    parts = []
    for first in range(0, len(state), _BATCH_ROWS):
        rows = slice(first, first + _BATCH_ROWS)
        microseconds = _unix_microseconds(row_time[rows])
        own_sizes = {name: metres[rows] for name, metres in (sizes or {}).items()}
        body = packets(microseconds, *_on_earth(state[rows], geo), noise[rows], own_sizes)
        link = _ETHERNET.pack({"source": _identifiers(noise[rows])[1]}, len(body))
        parts.append(
            np.hstack([pcap.record_headers(microseconds, _ETHERNET.size + body.shape[1]), link, body])
        )
    return b"".join(part.tobytes() for part in parts)


def _on_earth(state: Floats, geo: Georeference) -> tuple[Floats, Floats]:
    lat, lon = geo.to_lat_lon(state[:, 0], state[:, 1])
    if not (np.isfinite(lat).all() and np.isfinite(lon).all() and np.isfinite(state).all()):
        raise InputError(
            "A message lies too far from the origin to have a latitude and longitude. "
            "Check the units of the positions, and --origin or --crs."
        )
    return np.column_stack([lat, lon, state[:, 2:]]), geo.north(lat, lon)


def packets(
    microseconds: Ints,
    state: Floats,
    north: Floats | float,
    noise: Bytes,
    sizes: Mapping[str, Floats] | None = None,
) -> Bytes:
    """One GeoNetworking packet per row, at the given Unix times.

    A state begins with latitude and longitude. On the axes of its other parts, true north bears ``north``.
    """
    speed, acceleration = _motion(state)
    bearing = np.degrees(np.arctan2(state[:, 2], state[:, 3])) - north
    station, address = _identifiers(noise)
    fields = {
        "station": station,
        "lat": _whole(state[:, 0] * 1e7),
        "lon": _whole(state[:, 1] * 1e7),
        "speed": _whole(np.minimum(speed, _TOP_SPEED)),
        "heading": np.where(speed > 0, _whole(bearing * 10) % 3600, UNAVAILABLE["heading"]),
    }
    if acceleration is not None:
        clamped = _whole(np.clip(acceleration, -_TOP_ACCELERATION, _TOP_ACCELERATION))
        fields["acceleration"] = np.where(speed > 0, clamped, UNAVAILABLE["acceleration"])
    fields |= {name: size_steps(name, metres) for name, metres in (sizes or {}).items()}
    return geonet.encode_packets(fields, to_its((microseconds + 500) // 1000), address)


def size_steps(name: str, metres: Floats) -> Ints:
    """A length or width as a CAM holds it: rounded up to 0.1 m, and at most 102.2 m or 6.1 m."""
    steps = np.clip(np.ceil(metres * SIZE_STEPS_PER_METRE - 1e-4), 1, UNAVAILABLE[name] - 1)
    return _whole(np.where(metres > 0.0, steps, UNAVAILABLE[name]))


def out_of_range(state: Floats) -> int:
    """How many rows have a speed above 163.82 m/s or an acceleration beyond 16 m/s², which are clamped."""
    speed, acceleration = _motion(state)
    clamped = speed > _TOP_SPEED
    if acceleration is not None:
        clamped |= np.abs(acceleration) > _TOP_ACCELERATION
    return int(clamped.sum())


def decode(
    stream: BinaryIO, name: str, geo: Georeference, sizes: Sequence[str] = ()
) -> Iterator[pl.DataFrame]:
    """At least one batch of ``x,y,vx,vy,time,station`` and ``sizes``, row for row as they were written."""
    columns = (*STATE_COLUMNS[:4], "time", "station", *sizes)
    yield pl.DataFrame(schema={key: pl.Int64 if key == "station" else pl.Float64 for key in columns})
    skipped: Counter[str] = Counter()
    for cams in read_cams(stream, name, skipped, bodies=bool(sizes)):
        lat, lon, speed, heading = (cams[key].to_numpy() for key in ("lat", "lon", "speed", "heading"))
        if incomplete := int((np.isnan(lat + lon + speed) | (np.isnan(heading) & (speed > 0))).sum()):
            skipped["CAMs without position or motion"] += incomplete
        if skipped:
            break
        bearing = np.radians(np.nan_to_num(heading) + geo.north(lat, lon))
        state = [*geo.to_xy(lat, lon), speed * np.sin(bearing), speed * np.cos(bearing)]
        yield pl.DataFrame(state, STATE_COLUMNS[:4], orient="col").hstack(cams.select(columns[4:]))
    if skipped:
        found = ", ".join(f"{reason}: {count:,}" for reason, count in skipped.items())
        raise InputError(f"{name} is not as mixlane wrote it ({found}). Run `mixlane obfuscate` again.")


def _whole(values: Floats) -> Ints:
    return np.rint(values).astype(np.int64)


def _motion(state: Floats) -> tuple[Floats, Floats | None]:
    """Speed, and acceleration along the velocity (0 at rest), rounded to the CAM's units."""
    speed = np.hypot(state[:, 2], state[:, 3])
    rounded = np.rint(speed * 100)
    if state.shape[1] == 4:
        return rounded, None
    along = state[:, 2] * state[:, 4] + state[:, 3] * state[:, 5]
    return rounded, np.rint(10 * along / np.where(rounded > 0, speed, np.inf))


def _identifiers(noise: Bytes) -> tuple[Ints, Ints]:
    """The station id, and a locally administered unicast MAC address."""
    station = np.ascontiguousarray(noise[:, :4]).view(">u4")[:, 0].astype(np.int64)
    address = np.ascontiguousarray(noise[:, 2:]).view(">i8")[:, 0]
    return station, address & 0xFCFF_FFFF_FFFF | 0x0200_0000_0000


def _unix_microseconds(row_time: Floats) -> Ints:
    start = np.where(row_time < _FIRST_UNIX_TIME, TRACE_START, 0)
    if not (fits := (row_time + start >= 0) & (row_time + start < 2**32 - 1)).all():
        raise InputError(
            f"The time {row_time[~fits][0]:g} s lies outside the years of a pcap file, 1970 to 2105. "
            "Check the unit of the time column."
        )
    return _whole(row_time * 1e6) + start * 1_000_000
