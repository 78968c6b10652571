"""Messages as datagrams that only holders of the fleet key can read or make.

A datagram is the scan's time in clear, a random nonce, and the message under AES-256-GCM. Each scan has its
own key, which HKDF derives from the fleet key and that time. So a datagram cannot be passed off as another
scan's, and no key seals enough messages for two random nonces to meet.
"""

import functools
import secrets

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mixlane.live.protocol.messages import LENGTHS

KEY_BYTES = 32
_PURPOSE = b"mixlane fleet 1"
_TIME_BYTES, _NONCE_BYTES, _TAG_BYTES = 8, 12, 16
_SEALED_LENGTHS = {_TIME_BYTES + _NONCE_BYTES + length + _TAG_BYTES for length in LENGTHS.values()}


class Seal:
    """Seals and opens the datagrams of one fleet."""

    def __init__(self, fleet_key: bytes) -> None:
        self._fleet_key = fleet_key
        self._cipher = functools.lru_cache(4)(self._derive)

    def _derive(self, stamp: bytes) -> AESGCM:
        return AESGCM(HKDF(hashes.SHA256(), KEY_BYTES, None, _PURPOSE + stamp).derive(self._fleet_key))

    def seal(self, message: bytes, scan_time: float) -> bytes:
        stamp, nonce = round(1000 * scan_time).to_bytes(_TIME_BYTES), secrets.token_bytes(_NONCE_BYTES)
        return stamp + nonce + self._cipher(stamp).encrypt(nonce, message, stamp)

    def open(self, datagram: bytes) -> bytes | None:
        """The message, or None if the datagram was not sealed by this fleet just as it is."""
        if len(datagram) not in _SEALED_LENGTHS:
            return None
        stamp, rest = datagram[:_TIME_BYTES], datagram[_TIME_BYTES:]
        try:
            return self._cipher(stamp).decrypt(rest[:_NONCE_BYTES], rest[_NONCE_BYTES:], stamp)
        except InvalidTag:
            return None
