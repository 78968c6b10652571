"""Whether a pcap file is exactly what its own CAMs give when they are encoded again."""

from pathlib import Path

import numpy as np

from mixlane._numeric.compiled import Bytes, Floats, Ints
from mixlane.etsi.bits import Cursor
from mixlane.etsi.cam import CAM_BYTES, decode_cams
from mixlane.io.writers import cams
from mixlane.metrics.leaks.findings import Findings
from mixlane.metrics.leaks.identifiers import IdentifierTest
from mixlane.traffic.geo import Georeference
from mixlane.traffic.observations import GroundTruth

_PARTS = {0: "record header", 16: "Ethernet header", 30: "GeoNetworking header", 70: "BTP header", 74: "CAM"}
"""The parts of a pcap record, by the offset at which they begin."""
_CAM_START = max(_PARTS)
_RECORD_BYTES = _CAM_START + CAM_BYTES
_STATION = slice(_CAM_START + 2, _CAM_START + 6)
_SOURCE_ADDRESS = slice(22, 28)
_STATION_BITS, _ADDRESS_BITS, _PSEUDONYM_BITS = 32, 46, 48
"""Of a MAC address's 48 bits, two say that it is local and unicast."""
_STATE_FIELDS = ("lat", "lon", "speed", "heading", "acceleration")
_STEPS_PER_MPS2 = 10


def _number(octets: Bytes) -> Ints:
    """Per row, its bytes as one number, highest byte first."""
    return octets.astype(np.int64) @ (256 ** np.arange(octets.shape[1])[::-1])


def _cam_fields(records: Bytes) -> dict[str, Ints]:
    start = np.arange(len(records)) * _RECORD_BYTES
    return decode_cams(Cursor(records.reshape(-1), start + _CAM_START, start + _RECORD_BYTES))


def state_fields(records: Bytes) -> Ints:
    """Per record, the whole numbers in which its CAM gives the vehicle's state."""
    fields = _cam_fields(records)
    return np.column_stack([fields[name] for name in _STATE_FIELDS])


class FrameCheck:
    """Encodes a pcap file's CAMs again and compares the bytes, batch by batch, so that any size will do."""

    def __init__(self, path: Path, geo: Georeference, vehicles: int, *, has_pseudonyms: bool) -> None:
        self._path, self._geo, self._has_pseudonyms = path, geo, has_pseudonyms
        self._frames = 0
        self._fault: str | None = None
        bits = {"station id": _STATION_BITS, "MAC address": _ADDRESS_BITS}
        bits["difference between station id and MAC address"] = _STATION_BITS
        self._identifiers = [
            IdentifierTest(name, width, vehicles, lasting=has_pseudonyms)
            for name, width in ({"pseudonym": _PSEUDONYM_BITS} if has_pseudonyms else bits).items()
        ]
        if self._read(0, len(cams.FILE_HEADER)).tobytes() != cams.FILE_HEADER:
            self._fault = "its file header is not the one that mixlane writes"

    def _read(self, offset: int, count: int) -> Bytes:
        """Bytes beyond the file's end read as 0."""
        data = np.zeros(count, np.uint8)
        with self._path.open("rb") as file:
            file.seek(offset)
            file.readinto(data.data)
        return data

    @property
    def _offset(self) -> int:
        return len(cams.FILE_HEADER) + self._frames * _RECORD_BYTES

    def encode(self, batch: GroundTruth, state: Floats, noise: Bytes | None = None) -> Bytes:
        """The records that mixlane writes for these states at the batch's times, one in each row."""
        if noise is None:
            noise = np.zeros((len(state), cams.NOISE_BYTES), np.uint8)
        sizes = {
            name: batch.messages[name].to_numpy() for name in cams.SIZE_COLUMNS if name in batch.messages
        }
        written = cams.encode(batch.heard.row_time, state, self._geo, noise, sizes)
        return np.frombuffer(written, np.uint8).reshape(-1, _RECORD_BYTES)

    def add(self, batch: GroundTruth) -> Bytes | None:
        """Check and return the batch's records, or None once the file differs from what mixlane writes."""
        if self._fault:
            return None
        records = self._read(self._offset, len(batch.sender) * _RECORD_BYTES).reshape(-1, _RECORD_BYTES)
        noise = np.hstack([records[:, _STATION], records[:, _SOURCE_ADDRESS]])
        if self._has_pseudonyms:  # the address ends with the station id
            noise[:, -4:] = noise[:, :4]
        differs = records != self.encode(batch, self._state_sent(batch, records), noise)
        if differs.any():
            row, offset = divmod(int(differs.argmax()), _RECORD_BYTES)
            start = max(start for start in _PARTS if start <= offset)
            self._fault = (
                f"in frame {self._frames + row + 1:,}, byte {offset - start} of the {_PARTS[start]} does not "
                "follow from the message, and so could name its sender"
            )
            return None
        self._frames += len(records)
        for test, identifiers in zip(self._identifiers, self._random_parts(noise), strict=True):
            test.add(identifiers, batch.truth.vehicle[batch.sender])
        return records

    def _state_sent(self, batch: GroundTruth, records: Bytes) -> Floats:
        """The decoded states, with the CAMs' acceleration added if the true states have one."""
        state = batch.heard.state
        if batch.truth.state.shape[1] == state.shape[1]:
            return state
        speed = np.hypot(state[:, 2], state[:, 3])
        along = _cam_fields(records)["acceleration"] / _STEPS_PER_MPS2
        return np.hstack([state, state[:, 2:] * (along / np.where(speed > 0.0, speed, np.inf))[:, None]])

    def _random_parts(self, noise: Bytes) -> list[Ints]:
        if self._has_pseudonyms:
            return [_number(noise[:, : _PSEUDONYM_BITS // 8])]
        station, last_five = _number(noise[:, :4]), _number(noise[:, 5:])
        address = noise[:, 4].astype(np.int64) >> 2 << 40 | last_five
        return [station, address, (station ^ address) & 0xFFFF_FFFF]

    def result(self, *, test_identifiers: bool) -> Findings:
        if not self._fault and self._path.stat().st_size != self._offset:
            self._fault = "it has further bytes after the last message"
        if self._fault:
            return Findings([f"public/{self._path.name}: {self._fault}."])
        return Findings([text for test in self._identifiers if test_identifiers for text in test.giveaways()])
