"""Secret random draws that are the same however the work is divided."""

import hashlib
import hmac
import math
import secrets

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from mixlane._numeric.compiled import Bytes, Floats
from mixlane.errors import whole_number

_AES_BLOCK_BYTES = 16


class Randomness:
    """Random numbers from AES-256 in counter mode.

    Each purpose, such as "pair", has its own key and so its own endless table, with one row per message.
    A message's row is its place in the trace, so any chunk of the trace can draw its rows by itself.
    """

    def __init__(self, key: bytes) -> None:
        self._key = key

    @classmethod
    def from_seed(cls, seed: int | None) -> "Randomness":
        """Derive the key from ``seed``, or take it from the operating system if that is None."""
        if seed is None:
            return cls(secrets.token_bytes(32))
        return cls(hashlib.sha256(b"mixlane seed %d" % whole_number("seed", seed)).digest())

    def keyed(self, purpose: str) -> "Randomness":
        """Independent randomness for one step or one task."""
        return Randomness(hmac.digest(self._key, b"key for " + purpose.encode(), "sha256"))

    def bytes(self, purpose: str, first_row: int, rows: int, width: int) -> Bytes:
        """A (rows, width) block of bytes. Use one width per purpose."""
        block, skip = divmod(int(first_row) * width, _AES_BLOCK_BYTES)
        key = hmac.digest(self._key, purpose.encode(), "sha256")
        cipher = Cipher(algorithms.AES(key), modes.CTR(block.to_bytes(_AES_BLOCK_BYTES, "big")))
        stream = cipher.encryptor().update(bytes(skip + rows * width))
        return np.frombuffer(stream, np.uint8, offset=skip).reshape(rows, width)

    def uniform(self, purpose: str, first_row: int, rows: int, width: int) -> Floats:
        """A (rows, width) block of uniform numbers, strictly between 0 and 1."""
        words = self.bytes(purpose, first_row, rows, 8 * width).view("<u8")
        return ((words >> np.uint64(12)).view(np.int64) + 0.5) * math.ldexp(1.0, -52)
