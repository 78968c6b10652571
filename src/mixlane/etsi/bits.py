"""Bit fields of many frames at once: a cursor that reads them and a layout that writes them."""

from collections import Counter
from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Bytes, Ints, kernel


class Skip(Enum):
    """Why a frame gives no CAM."""

    OTHER_LINK = "frames of an unsupported link type"
    OTHER_TRAFFIC = "frames of other network traffic"
    OTHER_MESSAGE = "V2X messages other than CAMs"
    SEALED = "encrypted or unknown secured packets"
    OTHER_VERSION = "CAMs of an unsupported version"
    ROADSIDE = "CAMs from roadside units"
    DAMAGED = "damaged frames"


_CODES = {reason: code for code, reason in enumerate(Skip, 1)}


@kernel
def _read_bits(data: Bytes, at: Ints, offset: int, width: int) -> Ints:
    """Read ``width`` bits (at most 56) that begin ``offset`` bits after each position in ``at``.

    The highest bit comes first. A field that lies outside ``data`` reads as 0.
    """
    values = np.empty(len(at), np.int64)
    for row in range(len(at)):
        first = at[row] + offset
        last = (first + width - 1) >> 3
        word = 0
        if first >= 0 and last < len(data):
            for byte in range(first >> 3, last + 1):
                word = word << 8 | data[byte]
        values[row] = word >> (-(first + width) & 7) & (1 << width) - 1
    return values


@kernel
def _write_bits(words: Ints, values: Ints, low: int, high: int, end: int) -> bool:
    """Write one value into each column of 64-bit ``words``, as a field that ends at bit ``end``.

    Returns False if a value lies outside ``low`` to ``high``.
    """
    word, spare = (end - 1) >> 6, -end & 63
    for row in range(len(values)):
        if not low <= values[row] <= high:
            return False
        words[word, row] |= values[row] - low << spare
        if word and spare:
            words[word - 1, row] |= values[row] - low >> 64 - spare
    return True


class Cursor:
    """A reading position in each of many frames, counted in bits.

    All frames are parsed side by side. An argument ``where`` is a mask of the frames that a step applies to.
    Reading never raises an error. Instead a frame is *rejected*: it keeps the first reason given, and
    whatever is read from it afterwards means nothing.
    """

    def __init__(self, data: Bytes, start: Ints, stop: Ints) -> None:
        """The frames are ``data[start:stop]``."""
        self.data = data
        self.at: Ints = 8 * start.astype(np.int64)
        self.stop: Ints = 8 * stop.astype(np.int64)
        self._rejection = np.zeros(len(start), np.int8)

    @classmethod
    def over(cls, frames: list[bytes]) -> "Cursor":
        sizes = np.fromiter(map(len, frames), np.int64, len(frames))
        stop = sizes.cumsum()
        return cls(np.frombuffer(b"".join(frames), np.uint8), stop - sizes, stop)

    @property
    def good(self) -> Bools:
        """The frames that have not been rejected."""
        return self._rejection == 0

    def peek(self, width: int, offset: int | Ints = 0) -> Ints:
        """Read ``width`` bits that begin ``offset`` bits ahead, without moving."""
        if isinstance(offset, int):
            return _read_bits(self.data, self.at, offset, width)
        return _read_bits(self.data, self.at + offset, 0, width)

    def octets(self, first: int | Ints, count: int = 1) -> Ints:
        """The number in ``count`` bytes, highest first, that begin ``first`` bytes ahead."""
        return self.peek(8 * count, 8 * first)

    def skip(self, bits: int | Ints, where: Bools | bool = True) -> None:
        self.at += bits * where

    def take(self, width: int, where: Bools | bool = True) -> Ints:
        """Read and move on. Frames that ``where`` leaves out stay and give 0."""
        values = self.peek(width) * where
        self.skip(width, where)
        return values

    def limit(self, bits: Ints, where: Bools) -> None:
        """End the frames ``bits`` ahead, as a length field says. A shorter frame is damaged."""
        self.reject(where & (self.at + bits > self.stop), Skip.DAMAGED)
        self.stop = np.where(where, np.minimum(self.at + bits, self.stop), self.stop)

    def reject(self, where: Bools, reason: Skip) -> None:
        if where.any():
            self._rejection[where & self.good] = _CODES[reason]

    def reject_overrun(self) -> None:
        """Reject the frames that have been read past their end."""
        self.reject(self.at > self.stop, Skip.DAMAGED)

    def rejected(self, reason: Skip) -> Bools:
        return self._rejection == _CODES[reason]

    def overrule(self, where: Bools, reason: Skip) -> None:
        """Reject frames for this reason, even if they already have another."""
        self._rejection[where] = _CODES[reason]

    def count_rejected(self, skipped: Counter[str]) -> None:
        counts = np.bincount(self._rejection, minlength=len(_CODES) + 1)
        skipped.update({reason.value: int(counts[code]) for reason, code in _CODES.items() if counts[code]})


class Field(NamedTuple):
    """A whole number from ``low`` to ``high``, stored minus ``low`` in the fewest bits that hold it."""

    low: int
    high: int
    default: int = 0

    @property
    def width(self) -> int:
        return (self.high - self.low).bit_length()


def plain(width: int, default: int = 0) -> Field:
    """An unsigned field of ``width`` bits."""
    return Field(0, (1 << width) - 1, default)


class BitLayout:
    """Named fields, one straight after the other."""

    def __init__(self, **fields: Field) -> None:
        self.fields = fields
        self._ends: dict[str, int] = {}
        self.bits = 0
        for name, field in fields.items():
            self.bits += field.width
            self._ends[name] = self.bits
        self.size = (self.bits + 7) // 8

    def pack(self, values: Mapping[str, Ints], rows: int) -> Bytes:
        """A (rows, size) block of bytes. Fields left out get their default."""
        if unknown := values.keys() - self.fields.keys():
            raise ValueError(f"No such field: {', '.join(sorted(unknown))}")
        words = np.zeros(((self.size + 7) // 8, rows), np.int64)
        defaults = 0
        for name, (low, high, default) in self.fields.items():
            end = self._ends[name]
            if name not in values:
                defaults |= default - low << 64 * len(words) - end
                continue
            column = np.ascontiguousarray(values[name], np.int64)
            if column.shape != (rows,) or not _write_bits(words, column, low, high, end):
                raise ValueError(f"{name} must be {rows:,} values from {low} to {high}")
        words |= np.frombuffer(defaults.to_bytes(8 * len(words), "big"), ">i8")[:, None]
        return words.T.astype(">i8", order="C").view(np.uint8)[:, : self.size]

    def take(self, cursor: Cursor, *names: str) -> dict[str, Ints]:
        """Read the named fields and move past all. A frame with one out of its range is damaged."""
        values = {}
        for name in names:
            field = self.fields[name]
            values[name] = cursor.peek(field.width, self._ends[name] - field.width)
            values[name] += field.low
            cursor.reject(values[name] > field.high, Skip.DAMAGED)
        cursor.skip(self.bits)
        return values
