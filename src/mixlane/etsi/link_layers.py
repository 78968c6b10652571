"""The layers under GeoNetworking: Ethernet, 802.11, radiotap, PPI, Linux cooked capture, IP, UDP and C2P."""

import numpy as np

from mixlane._numeric.compiled import Bools, Ints
from mixlane.etsi import geonet
from mixlane.etsi.bits import Cursor, Skip
from mixlane.etsi.cam import CAM_ID

ETHERNET, RAW_IP = 1, 101
_WIFI, _RADIOTAP, _LINUX_SLL, _LINUX_SLL2 = 105, 127, 113, 276
_LOOPBACK, _IP = (0, 108), (RAW_IP, 228, 229)
_PPI, _PPI_WIFI_FIELD, _PPI_HAS_CHECKSUM, _PPI_DAMAGED = 192, 2, 0x01, 0x0C
_COOKED = {_LINUX_SLL: (16, 2), _LINUX_SLL2: (20, 8)}
"""By link type, the bytes in the header and before its device type."""
_WIFI_DEVICES = {801: _WIFI, 803: _RADIOTAP}
_C2P_PORT, _C2P_HEADERS = 7943, {0x11: 34, 0x12: 29}
"""Commsignia's capture protocol. By its first byte, the bytes before a frame that was heard or sent."""
IPV4, IPV6, UDP = 0x0800, 0x86DD, 17
BRIDGED_ETHERNET = 0x6558
_VLAN, _OUTER_VLAN = 0x8100, 0x88A8
_RADIOTAP_BAD_CHECKSUM, _RADIOTAP_PADDED = 0x40, 0x20
_WIFI_PROTECTED = 0x40


class LinkLayers:
    """Moves a cursor to each frame's GeoNetworking packet or bare CAM, and notes who sent it."""

    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self.ethertype: Ints = np.zeros(len(cursor.at), np.int64)
        self.mac, self.udp_port, self.ip_high, self.ip_low = np.full((4, len(cursor.at)), -1)
        self.bare: Bools = np.zeros(len(cursor.at), np.bool_)
        """Where a datagram seems to hold a CAM with no GeoNetworking header."""

    def open_frames(self, link: Ints) -> None:
        cursor = self._cursor
        link = self._inner_link(link)
        for kind in np.flatnonzero(np.bincount(link)):
            where = link == kind
            if kind == ETHERNET:
                self._take_header(where, size=14, ethertype=12, mac=6)
            elif kind == _LINUX_SLL:
                self._take_header(where, size=16, ethertype=14, mac=6)
            elif kind == _LINUX_SLL2:
                self._take_header(where, size=20, ethertype=0, mac=12)
            elif kind in (_WIFI, _RADIOTAP):
                self._wifi(where, self._radiotap(where & (kind == _RADIOTAP)))
            elif kind in (*_LOOPBACK, *_IP):
                cursor.skip(32 * (kind in _LOOPBACK), where)
                self.ethertype[where] = np.where(cursor.peek(4) == 6, IPV6, IPV4)[where]
            else:
                cursor.reject(where, Skip.OTHER_LINK)
        for _ in range(2):
            tagged = (self.ethertype == _VLAN) | (self.ethertype == _OUTER_VLAN)
            self._take_header(tagged, size=4, ethertype=2)
        cursor.reject_overrun()
        if (ip := (self.ethertype == IPV4) | (self.ethertype == IPV6)).any():
            self._udp(ip)
        cursor.reject((self.ethertype != geonet.ETHERTYPE) & ~self.bare, Skip.OTHER_TRAFFIC)

    def open_datagrams(self, where: Bools) -> None:
        """Move to what each datagram holds: a packet, Ethernet (also behind GRE) or a CAM (also BTP)."""
        cursor = self._cursor
        cursor.skip(32, where & (cursor.octets(0, 4) == BRIDGED_ETHERNET))
        framed = where & (cursor.octets(12, 2) == geonet.ETHERTYPE) & (cursor.octets(0, 6) == (1 << 48) - 1)
        self._take_header(framed, size=14, ethertype=12, mac=6)
        self.ethertype[where & geonet.starts_packet(cursor)] = geonet.ETHERTYPE
        rest = where & (self.ethertype != geonet.ETHERTYPE)
        cursor.skip(32, rest & (cursor.octets(0, 2) == geonet.CAM_PORT))
        self.bare = rest & (cursor.octets(1) == CAM_ID)
        cursor.reject(rest & ~self.bare, Skip.OTHER_TRAFFIC)

    def _take_header(self, where: Bools, *, size: int, ethertype: int, mac: int | None = None) -> None:
        """Skip a header of ``size`` bytes, and note the EtherType and source MAC at the given offsets."""
        if where.any():
            np.copyto(self.ethertype, self._cursor.octets(ethertype, 2), where=where)
            if mac is not None:
                np.copyto(self.mac, self._cursor.octets(mac, 6), where=where)
            self._cursor.skip(8 * size, where)

    def _inner_link(self, link: Ints) -> Ints:
        """Skip the headers that only wrap a frame of another link type, and return the types within."""
        cursor, link = self._cursor, link.astype(np.int64)
        if (ppi := link == _PPI).any():
            size, aligned, field = self._little(2), cursor.octets(1) & 1, np.full(len(link), 8)
            for _ in range(16):
                inside = ppi & (field + 4 <= size)
                flags = cursor.octets(field + 12) * (inside & (self._little(field) == _PPI_WIFI_FIELD))
                cursor.reject(flags & _PPI_DAMAGED != 0, Skip.DAMAGED)
                cursor.stop -= 32 * (flags & _PPI_HAS_CHECKSUM)
                field += inside * (4 + self._little(field + 2) + 3 * aligned & ~(3 * aligned))
            link[ppi] = self._little(4)[ppi]
            cursor.skip(8 * size, ppi)
        for kind, (header, device) in _COOKED.items():
            for number, inner in _WIFI_DEVICES.items() if (link == kind).any() else ():
                where = (link == kind) & (cursor.octets(device, 2) == number)
                link[where] = inner
                cursor.skip(8 * header, where)
        return link

    def _little(self, first: int | Ints) -> Ints:
        """Read two bytes, lowest first."""
        return self._cursor.octets(first) | self._cursor.octets(first + 1) << 8

    def _radiotap(self, where: Bools) -> Bools:
        """Skip the radiotap header. Returns where the 802.11 header after it is padded to whole words."""
        cursor = self._cursor
        present = cursor.octets(4)
        offset = np.full(len(where), 8)
        for _ in range(16):  # further words of the map of fields
            offset += 4 * (cursor.octets(offset - 1) >> 7)
        offset = np.where(present & 1, (offset + 7 & ~7) + 8, offset)  # an aligned timer comes first
        flags = cursor.octets(offset) * (where & (present & 2 != 0))
        cursor.reject(flags & _RADIOTAP_BAD_CHECKSUM != 0, Skip.DAMAGED)
        cursor.stop -= 32 * (flags >> 4 & 1)  # the frame ends in a checksum
        cursor.skip(8 * self._little(2), where)
        return flags & _RADIOTAP_PADDED != 0

    def _wifi(self, where: Bools, padded: Bools) -> None:
        cursor = self._cursor
        control, flags = cursor.octets(0), cursor.octets(1)
        carries_data = control & 0x4F == 0x08
        cursor.reject(where & (~carries_data | (flags & _WIFI_PROTECTED != 0)), Skip.OTHER_TRAFFIC)
        np.copyto(self.mac, cursor.octets(10, 6), where=where)
        has_qos = control >> 7
        # A fourth address, QoS control and high-throughput control each lengthen the header.
        size = 24 + 6 * (flags & 3 == 3) + has_qos * (2 + 4 * (flags >> 7))
        cursor.skip(8 * np.where(padded, size + 3 & ~3, size), where)
        cursor.skip(48, where & (cursor.octets(0, 3) == 0xAAAA03))  # LLC and SNAP, which some radios omit
        self._take_header(where, size=2, ethertype=0)

    def _udp(self, where: Bools) -> None:
        cursor = self._cursor
        is_ipv6 = self.ethertype == IPV6
        unfragmented_udp = (cursor.octets(9) == UDP) & (cursor.octets(6, 2) & 0x3FFF == 0)
        cursor.reject(
            where & ~np.where(is_ipv6, cursor.octets(6) == UDP, unfragmented_udp), Skip.OTHER_TRAFFIC
        )
        high, low = (cursor.octets(first, 4) << 32 | cursor.octets(first + 4, 4) for first in (8, 16))
        np.copyto(self.ip_high, high * is_ipv6, where=where)
        np.copyto(self.ip_low, np.where(is_ipv6, low, cursor.octets(12, 4)), where=where)
        cursor.skip(np.where(is_ipv6, 320, 32 * cursor.peek(4, 4)), where)
        np.copyto(self.udp_port, cursor.octets(0, 2), where=where)
        end = cursor.at + 8 * cursor.octets(4, 2)
        cursor.stop = np.where(where, np.minimum(cursor.stop, end), cursor.stop)
        c2p = where & ((cursor.octets(2, 2) == _C2P_PORT) | (self.udp_port == _C2P_PORT))
        cursor.skip(64, where)
        if c2p.any():
            size = sum(size * (cursor.octets(0) == first) for first, size in _C2P_HEADERS.items())
            c2p &= size > 0
            cursor.skip(8 * size, c2p)
            self._wifi(c2p, np.zeros_like(c2p))
            self.udp_port[c2p] = -1  # the address and port are the recorder's, not the sender's
        self.open_datagrams(where & ~c2p)
