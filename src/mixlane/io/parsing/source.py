"""Opening an input file, gzipped or not."""

import gzip
import io
import os
import shutil
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from mixlane.errors import InputError
from mixlane.files import writing_temporary_files

MAX_EXPANSION = 200
"""How many times its packed size a file may unpack to. Trajectories reach about 20."""
FREE_EXPANSION_BYTES = 32 << 20

_OTHER_ARCHIVES = {
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ\0": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"7z\xbc\xaf": "7-Zip",
}


def expands_too_far(unpacked: int, packed: int) -> bool:
    return unpacked > FREE_EXPANSION_BYTES + MAX_EXPANSION * packed


class _Gunzip(io.RawIOBase):
    """Unpacks as it is read, and stops at damage or at a decompression bomb."""

    def __init__(self, packed: BinaryIO, name: str) -> None:
        self._packed, self._name = packed, name
        self._unpacked = gzip.GzipFile(fileobj=packed)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._packed.fileno()

    def tell(self) -> int:
        return self._unpacked.tell()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._unpacked.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._unpacked.readinto(memoryview(buffer)[: 4 << 20])
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(
                f"{self._name}: the gzip data is damaged or cut short ({error}). Copy or pack the file again."
            ) from None
        if expands_too_far(self.tell(), self._packed.tell()):
            raise InputError(
                f"{self._name}: unpacks to more than {MAX_EXPANSION} times its size. "
                "If you trust the file, unpack it first."
            )
        return count


@contextmanager
def open_input(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """The file's bytes as a buffered, seekable stream, unpacked if they are gzipped."""
    name = os.fspath(path)
    try:
        mode = Path(name).stat().st_mode
        if not stat.S_ISREG(mode):
            if stat.S_ISDIR(mode):
                raise InputError(
                    f"{name}: this is a folder. Name the files in it, as in {Path(name, '*.csv')}."
                )
            raise InputError(f"{name}: this is a pipe or a device. Save the data to a file first.")
        file = Path(name).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}. Check the path and its permissions.") from None
    with file:
        head = file.peek(8)
        for magic, kind in _OTHER_ARCHIVES.items():
            if head.startswith(magic):
                raise InputError(f"{name}: this is packed with {kind}. Unpack it, or pack it with gzip.")
        yield io.BufferedReader(_Gunzip(file, name), 1 << 16) if head.startswith(b"\x1f\x8b") else file


@contextmanager
def seekable_bytes(stream: BinaryIO) -> Iterator[BinaryIO]:
    """Yield the stream itself, or a temporary copy if it is gzipped and so slow to jump around in."""
    if not isinstance(getattr(stream, "raw", None), _Gunzip):
        yield stream
        return
    with writing_temporary_files(), tempfile.TemporaryFile() as unpacked:
        shutil.copyfileobj(stream, unpacked)
        yield unpacked


def share_read(stream: BinaryIO) -> float:
    """How far into the file on disk a stream of :func:`open_input` has got, from 0 to 1."""
    return os.lseek(stream.fileno(), 0, os.SEEK_CUR) / max(os.fstat(stream.fileno()).st_size, 1)
