"""Frames with random damage: each is read or counted, and never affects or borrows from its neighbours."""

import functools

import numpy as np
import pytest
from cam_tools import BROADCAST, GEONET, MAC, cam, ethernet, packet, path_history, signed_by, udp

from mixlane.etsi import geonet
from mixlane.etsi.bits import Cursor
from mixlane.etsi.cam import UNAVAILABLE, decode_cams
from mixlane.etsi.link_layers import LinkLayers
from mixlane.etsi.security import signer

ETHERNET, RAW_IP, WIFI, RADIOTAP = 1, 101, 105, 127


def old_envelope(payload):
    return b"\x02\x0a\x80\x01" + bytes(range(8)) + b"\x01" + bytes([len(payload)]) + payload + bytes(4)


@functools.cache
def intact():
    """Link types with a frame of each, which between them pass through every parser."""
    plain, long = cam(), cam(containers=path_history([0, 5, 70_000]))
    signed = packet(long, wrap=signed_by(bytes(range(8))))
    wifi = b"\x88\0\0\0" + BROADCAST + MAC + BROADCAST + bytes(4) + b"\xaa\xaa\3\0\0\0" + GEONET
    return [
        (ETHERNET, ethernet(packet(long))),
        (ETHERNET, ethernet(signed)),
        (ETHERNET, ethernet(packet(plain, wrap=old_envelope))),
        (ETHERNET, ethernet(b"\0\1" + GEONET + packet(plain, header_type=0x40), kind=b"\x81\0")),
        (RAW_IP, udp(plain)),
        (RAW_IP, udp(ethernet(packet(plain)), six=True)),
        (WIFI, wifi + signed),
        (RADIOTAP, b"\0\0\x09\0\2\0\0\0\x10" + wifi + packet(plain) + bytes(4)),
    ]


def parse(link, frames):
    """For each frame, all that the parsers report of it, or None if they reject it."""
    cursor = Cursor.over(frames)
    starts = cursor.at >> 3
    links = LinkLayers(cursor)
    links.open_frames(np.full(len(frames), link))
    fields = geonet.open_packets(cursor, ~links.bare) | decode_cams(cursor, exact=links.bare)
    envelope, trailer = fields.pop("envelope"), fields.pop("trailer")
    fields |= {"mac": links.mac, "udp_port": links.udp_port, "ip": links.ip_low}
    results = [None] * len(frames)
    for row in np.flatnonzero(cursor.good):
        results[row] = {name: int(values[row]) for name, values in fields.items()}
        if envelope[row] >= 0:
            results[row]["signer"] = signer(
                frames[row][envelope[row] - starts[row] :], trailer[row] - envelope[row]
            )
    return results


def check(link, frames):
    """Parse the frames between neighbours of all zeros, and again between neighbours of all ones."""
    zeros, ones = (
        parse(link, [part for frame in frames for part in (filler * 300, frame)] + [filler * 300])[1::2]
        for filler in (b"\0", b"\xff")
    )
    assert zeros == ones
    for result in filter(None, zeros):
        assert all(result[name] <= highest for name, highest in UNAVAILABLE.items())
    return zeros


@pytest.mark.parametrize("number", range(8))
def test_a_damaged_frame_is_read_from_its_own_bytes_or_rejected(number):
    (link, frame), random = intact()[number], np.random.default_rng(number)
    frames = [frame[:size] for size in range(len(frame), -1, -1)]
    for _ in range(1000):
        damaged = np.frombuffer(frame, np.uint8).copy()
        damaged[random.integers(len(frame), size=2)] = random.integers(256, size=2)
        frames.append(damaged[: random.integers(len(frame) // 2, 2 * len(frame))].tobytes())
    results = check(link, frames)
    assert results[0]["station"] == 7
    assert 0.1 < results.count(None) / len(results) < 0.9
