"""The Cooperative Awareness Message of ETSI EN 302 637-2 in unaligned PER, many at a time.

Values are the standard's whole numbers: 1e-7°, cm/s, 0.1°, 0.1 m/s² and 0.1 m.
"""

from collections.abc import Mapping

import numpy as np

from mixlane._numeric.compiled import Bools, Bytes, Ints
from mixlane.etsi.bits import BitLayout, Cursor, Field, Skip, plain

CAM_ID = 2
PASSENGER_CAR = 5
_ROADSIDE_UNIT = 15
_LONGEST_PATH = 40


def _measure(low: int, unavailable: int) -> Field:
    """A field whose highest value means "unavailable", which is also its default."""
    return Field(low, unavailable, unavailable)


_HEADER = BitLayout(version=plain(8, 2), message_id=plain(8, CAM_ID), station=plain(32))
_BASIC = BitLayout(
    delta_time=plain(16),
    extended=plain(1),
    has_low_frequency=plain(1),
    has_special=plain(1),
    basic_extended=plain(1),
    station_type=plain(8, PASSENGER_CAR),
    lat=_measure(-900_000_000, 900_000_001),
    lon=_measure(-1_800_000_000, 1_800_000_001),
    semi_major=_measure(0, 4095),
    semi_minor=_measure(0, 4095),
    orientation=_measure(0, 3601),
    altitude=_measure(-100_000, 800_001),
    altitude_confidence=_measure(0, 15),
)
_MOTION = BitLayout(
    container=plain(2),
    options=plain(7),
    heading=_measure(0, 3601),
    heading_confidence=_measure(1, 127),
    speed=_measure(0, 16383),
    speed_confidence=_measure(1, 127),
    drive_direction=_measure(0, 2),
    length=_measure(1, 1023),
    length_indication=_measure(0, 4),
    width=_measure(1, 62),
    acceleration=_measure(-160, 161),
    acceleration_confidence=_measure(0, 102),
)
_TURNING = BitLayout(
    curvature=_measure(-1023, 1023),
    curvature_confidence=_measure(0, 7),
    curvature_mode=plain(3, 2),
    yaw_rate=_measure(-32766, 32767),
    yaw_rate_confidence=_measure(0, 8),
)
_MANDATORY = BitLayout(**_HEADER.fields, **_BASIC.fields, **_MOTION.fields, **_TURNING.fields)

CAM_BYTES = _MANDATORY.size
UNAVAILABLE = {
    name: _MANDATORY.fields[name].default
    for name in ("lat", "lon", "heading", "speed", "length", "width", "acceleration")
}

_OPTION_BITS = {
    "accelerationControl": 7,
    "lanePosition": 4,
    "steeringWheelAngle": 17,
    "lateralAcceleration": 16,
    "verticalAcceleration": 16,
    "performanceClass": 3,
}
"""The high-frequency container's optional fields of fixed size, in order. The tolling zone follows them."""
_PATH_POSITION_BITS = 51
_ROADSIDE_CONTAINER = 1


def encode_cams(values: Mapping[str, Ints]) -> Bytes:
    """A (n, 41) block of CAMs of protocolVersion 2, with no optional container.

    ``values`` holds ``station`` and any of ``delta_time``, ``lat``, ``lon``, ``heading``, ``speed``
    and ``acceleration``. What is left out is "unavailable". A value out of range raises ValueError.
    """
    return _MANDATORY.pack(values, len(values["station"]))


def decode_cams(cursor: Cursor, exact: Bools | bool = False) -> dict[str, Ints]:
    """Read a vehicle's CAM of protocolVersion 1 or 2 at each place, or reject the frame.

    Where ``exact`` is set, the CAM must fill its frame. That tells a CAM with no header from other data.
    """
    header = _HEADER.take(cursor, *_HEADER.fields)
    cursor.reject_overrun()
    cursor.reject(header["message_id"] != CAM_ID, Skip.OTHER_MESSAGE)
    cursor.reject((header["version"] < 1) | (header["version"] > 2), Skip.OTHER_VERSION)
    first_version = header["version"] == 1

    flags = "extended", "has_low_frequency", "has_special", "basic_extended"
    basic = _BASIC.take(cursor, *flags, "delta_time", "station_type", "lat", "lon")
    extended, low_frequency, special, basic_extended = (basic.pop(flag) == 1 for flag in flags)
    _skip_extensions(cursor, basic_extended)
    cursor.reject_overrun()
    container = cursor.peek(2)
    cursor.reject(
        (basic["station_type"] == _ROADSIDE_UNIT) | (container == _ROADSIDE_CONTAINER), Skip.ROADSIDE
    )
    cursor.reject(container > _ROADSIDE_CONTAINER, Skip.OTHER_VERSION)

    motion = _MOTION.take(cursor, "options", "heading", "speed", "length", "width", "acceleration")
    cursor.skip(np.where(first_version, 16, 11) + 3)  # curvature and its confidence
    cursor.skip(np.where(cursor.peek(1), 8, 3) + 20)  # its extensible mode, and the yaw rate
    _skip_options(cursor, motion.pop("options"), first_version)
    unknown = cursor.take(1, low_frequency) == 1
    path_points = _skip_path(cursor, low_frequency & ~unknown)
    cursor.reject_overrun()
    cursor.reject(exact & ~(extended | special | unknown) & (cursor.stop - cursor.at > 7), Skip.DAMAGED)
    return {"station": header["station"], **basic, **motion, "path_points": path_points}


def _skip_extensions(cursor: Cursor, where: Bools) -> None:
    """Skip the fields that a later release added to a sequence.

    A bit map says which additions are present. Each then follows, preceded by its length.
    """
    if not (where := where & cursor.good).any():
        return
    known = (cursor.take(7, where) + 1) * where
    cursor.reject(known > 64, Skip.DAMAGED)
    present = np.zeros_like(known)
    for index in range(min(int(known.max()), 64)):
        present += cursor.take(1, known > index)
    for index in range(int(present.max())):
        pending = present > index
        long = cursor.take(1, pending) == 1
        cursor.skip(8 * (cursor.take(7, pending & ~long) + cursor.take(15, long)))


def _skip_options(cursor: Cursor, options: Ints, first_version: Bools) -> None:
    if not options.any():
        return
    for index, bits in enumerate(_OPTION_BITS.values()):
        cursor.skip(bits * (options >> 6 - index & 1))
    tolling_zone = options & 1 == 1
    extended = cursor.take(1, tolling_zone & ~first_version) == 1
    cursor.skip(63 + 27 * cursor.take(1, tolling_zone), tolling_zone)  # its position, and an optional id
    _skip_extensions(cursor, extended)


def _skip_path(cursor: Cursor, where: Bools) -> Ints:
    """Pass the low-frequency container, and return the number of points in its path history."""
    cursor.skip(12, where)  # role and lights
    points = cursor.take(6, where)
    cursor.reject(points > _LONGEST_PATH, Skip.DAMAGED)
    for index in range(points.max(initial=0, where=cursor.good)):
        pending = points > index
        timed = cursor.take(1, pending) == 1
        cursor.skip(_PATH_POSITION_BITS, pending)
        oversize = cursor.take(1, timed) == 1
        cursor.skip(np.where(oversize, 8 + 8 * cursor.peek(8), 16), timed)
    return points
