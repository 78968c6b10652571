"""The roadside unit: CAMs from UDP into a pcap file that is valid at any moment."""

import contextlib
import os
import select
import socket
import struct
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mixlane.errors import InputError
from mixlane.etsi import geonet
from mixlane.etsi.bits import Cursor
from mixlane.etsi.link_layers import BRIDGED_ETHERNET, RAW_IP, UDP, LinkLayers
from mixlane.io.readers import pcap
from mixlane.io.readers.capture import open_cams
from mixlane.live.transport.network import Address, Notify, announce, bound_socket

FORMAT_VERSION = 1
_GATHER_S = 0.05
_LARGEST_BATCH, _LARGEST_DATAGRAM = 2000, 4096
_RECEIVE_BUFFER = 16 << 20

# Linux can stamp a datagram as it arrives, and count those that found the buffer full.
_SO_TIMESTAMP, _SO_RXQ_OVFL = 29, 40
_STAMP = struct.Struct("@ll")

# Wireshark knows no UDP port for GeoNetworking, but it does know Ethernet in GRE in UDP (RFC 8086).
_GRE_PORT = 4754
_GRE = BRIDGED_ETHERNET.to_bytes(4)
_GRE_AND_ETHERNET = _GRE + b"\xff" * 6 + bytes(6) + geonet.ETHERTYPE.to_bytes(2)


class _Datagram(NamedTuple):
    data: bytes
    source: Address
    microseconds: int


def _ip_packet(source: Address, target: Address, payload: bytes) -> bytes:
    addresses = socket.inet_aton(source[0]) + socket.inet_aton(target[0])
    start = struct.pack("!BxH4xBB", 0x45, 28 + len(payload), 64, UDP)
    checksum = -int.from_bytes(start + addresses) % 0xFFFF  # the ones' complement sum of 16-bit words
    udp = struct.pack("!HHH2x", source[1], target[1], 8 + len(payload))
    return start + checksum.to_bytes(2) + addresses + udp + payload


def _records(datagrams: list[_Datagram], here: Address, skipped: Counter[str]) -> list[bytes]:
    """The pcap records of those datagrams that hold a vehicle's CAM."""
    cursor = Cursor.over([datagram.data for datagram in datagrams])
    links = LinkLayers(cursor)
    links.open_datagrams(cursor.good)
    open_cams(cursor, links)
    cursor.count_rejected(skipped)
    rows, frames = np.flatnonzero(cursor.good).tolist(), []
    bare, framed = links.bare.tolist(), (links.mac >= 0).tolist()
    for row in rows:
        data, source, _ = datagrams[row]
        if not (bare[row] or data.startswith(_GRE)):
            data = (_GRE if framed[row] else _GRE_AND_ETHERNET) + data
        frames.append(_ip_packet(source, here if bare[row] else (here[0], _GRE_PORT), data))
    times = np.array([datagrams[row].microseconds for row in rows], np.int64)
    headers = pcap.record_headers(times, np.array([len(frame) for frame in frames], np.int64))
    return [header.tobytes() + frame for header, frame in zip(headers, frames, strict=True)]


class RoadsideUnit:
    """Receives datagrams, counts them, and appends those that hold a CAM to a new pcap file."""

    def __init__(self, address: Address, out: Path) -> None:
        self._out = out
        self.cams = self.dropped = 0
        self.skipped: Counter[str] = Counter()
        _records([_Datagram(b"", address, 0)], address, Counter())  # compiles, before anyone is heard
        self._socket = bound_socket(socket.SOCK_DGRAM, address)
        self._socket.setblocking(False)
        options = [(socket.SO_RCVBUF, _RECEIVE_BUFFER)]
        for option, value in options + [(_SO_TIMESTAMP, 1), (_SO_RXQ_OVFL, 1)] * (sys.platform == "linux"):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, option, value)
        try:
            self._file = out.open("xb", buffering=0)
        except OSError as error:
            self._socket.close()
            raise InputError(f"{out}: {error.strerror}. Name a new file with -o.") from None
        self._append(pcap.file_header(RAW_IP))

    def run(
        self, notify: Notify, show: Callable[[int, int], None], stopped: Callable[[], bool]
    ) -> dict[str, Any]:
        """Listen until ``stopped``. ``show`` gets the counts of CAMs and of other datagrams."""
        with self._socket, self._file:
            announce(self._socket, notify)
            while not stopped():
                self._store(self._gather(_GATHER_S))
                show(self.cams, self.skipped.total())
            for _ in range(_RECEIVE_BUFFER // (256 * _LARGEST_BATCH)):  # what has already arrived
                self._store(self._gather(0.0))
        return {
            "format_version": FORMAT_VERSION,
            "cams": self.cams,
            "skipped": dict(self.skipped.most_common()),
            "dropped": self.dropped,
        }

    def _gather(self, seconds: float) -> list[_Datagram]:
        datagrams: list[_Datagram] = []
        ends = time.monotonic() + seconds
        while len(datagrams) < _LARGEST_BATCH:
            try:
                data, notes, _, source = self._socket.recvmsg(_LARGEST_DATAGRAM, 128)
            except BlockingIOError:
                left = ends - time.monotonic()
                if left <= 0 or not select.select([self._socket], [], [], left)[0]:
                    break
                continue
            microseconds = time.time_ns() // 1000
            for _, kind, note in notes:
                if kind == _SO_TIMESTAMP:
                    whole, part = _STAMP.unpack(note)
                    microseconds = whole * 1_000_000 + part
                elif kind == _SO_RXQ_OVFL:
                    self.dropped = int.from_bytes(note, sys.byteorder)
            datagrams.append(_Datagram(data, source, microseconds))
        return datagrams

    def _store(self, datagrams: list[_Datagram]) -> None:
        if datagrams:
            records = _records(datagrams, self._socket.getsockname(), self.skipped)
            self._append(b"".join(records))
            self.cams += len(records)

    def _append(self, data: bytes) -> None:
        """Append whole records, or on an error none, so that the file is valid without being closed."""
        size = self._file.tell()
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            os.ftruncate(self._file.fileno(), size)
            raise InputError(
                f"{self._out}: {error.strerror} after {self.cams:,} CAMs, which are kept. "
                "Make room and start again."
            ) from None
