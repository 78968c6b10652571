"""GeoNetworking (ETSI EN 302 636-4-1) and BTP, the headers in front of a CAM."""

from collections.abc import Mapping

import numpy as np

from mixlane._numeric.compiled import Bools, Bytes, Ints
from mixlane.etsi.bits import BitLayout, Cursor, Skip, plain
from mixlane.etsi.cam import CAM_BYTES, PASSENGER_CAR, UNAVAILABLE, encode_cams
from mixlane.etsi.its_time import CYCLE_MS
from mixlane.etsi.security import open_envelope

ETHERTYPE = 0x8947
CAM_PORT = 2001
_COMMON_HEADER, _SECURED = 1, 2
_BTP_A, _BTP_B = 1, 2
_SINGLE_HOP = 0x50

_HEADERS = BitLayout(
    version=plain(4, 1),
    after_basic=plain(4, _COMMON_HEADER),
    reserved=plain(8),
    lifetime=plain(8, 5),  # one second
    hops_left=plain(8, 1),
    after_common=plain(8, _BTP_B << 4),
    header_type=plain(8, _SINGLE_HOP),
    traffic_class=plain(8, 2),
    mobile=plain(8, 0x80),
    payload_length=plain(16, 4 + CAM_BYTES),
    hop_limit=plain(16, 1 << 8),
    station_type=plain(16, PASSENGER_CAR << 10),
    address=plain(48),
    timestamp=plain(32),
    lat=plain(32),
    lon=plain(32),
    accurate=plain(1),
    speed=plain(15),
    heading=plain(16),
    media=plain(32),
    port=plain(16, CAM_PORT),
    port_info=plain(16),
)

# The extended header's size for header types 2 to 5: unicast, anycast, broadcast to an area, and
# topologically scoped broadcast. The other types carry no payload.
_EXTENDED_BYTES = np.zeros(16, np.int64)
_EXTENDED_BYTES[2:6] = 48, 44, 44, 28


def encode_packets(cams: Mapping[str, Ints], its_ms: Ints, address: Ints) -> Bytes:
    """Single-hop broadcasts of CAMs. The header's copy of position and motion repeats the CAM's."""
    heading = cams["heading"]
    source = {
        "address": address,
        "timestamp": its_ms & 0xFFFF_FFFF,
        "lat": cams["lat"] & 0xFFFF_FFFF,
        "lon": cams["lon"] & 0xFFFF_FFFF,
        "speed": cams["speed"],
        "heading": np.where(heading == UNAVAILABLE["heading"], 0, heading),  # the header has no such code
    }
    body = encode_cams({**cams, "delta_time": its_ms % CYCLE_MS})
    return np.hstack([_HEADERS.pack(source, len(its_ms)), body])


def starts_packet(cursor: Cursor) -> Bools:
    """Whether a basic header lies ahead."""
    return np.isin(cursor.octets(0, 2), (0x0100, 0x0200, 0x1100, 0x1200))


def open_packets(cursor: Cursor, where: Bools) -> dict[str, Ints]:
    """Move from the basic header to the CAM.

    Returns ``gn_address``, which is −1 outside ``where``, and the results of :func:`open_envelope`.
    """
    version, after_basic = cursor.take(4, where), cursor.take(4, where)
    cursor.skip(24, where)
    cursor.reject_overrun()
    known = (version <= 1) & ((after_basic == _COMMON_HEADER) | (after_basic == _SECURED))
    cursor.reject(where & ~known, Skip.OTHER_MESSAGE)
    envelope = open_envelope(cursor, after_basic == _SECURED)

    transport, header_type, length = cursor.peek(4), cursor.octets(1), cursor.octets(4, 2)
    cursor.skip(64, where)
    cursor.reject_overrun()
    size = _EXTENDED_BYTES[header_type >> 4]
    cursor.reject(where & ((size == 0) | (transport < _BTP_A) | (transport > _BTP_B)), Skip.OTHER_MESSAGE)
    address = cursor.octets(np.where(header_type == _SINGLE_HOP, 2, 6), 6)
    cursor.skip(8 * size, where)
    cursor.limit(8 * length, where)
    cursor.reject(where & (cursor.octets(0, 2) != CAM_PORT), Skip.OTHER_MESSAGE)
    cursor.skip(32, where)
    return {"gn_address": np.where(where, address, -1), **envelope}
