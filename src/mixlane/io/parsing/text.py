"""Bytes as text, whatever the encoding and the line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO

from mixlane.errors import InputError, argument
from mixlane.io.schema.table import ReadingLog

BLOCK_CHARACTERS = 4 << 20
MAX_LINE = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# The five bytes that Windows-1252 leaves out keep their Latin-1 meaning, so different ids stay different.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def find_encoding(head: bytes, chosen: str | None) -> str:
    """What the file marks, or else what the user chose, or else what it declares, or else UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if chosen:
        return chosen
    even, odd = head[:256:2].count(0), head[1:256:2].count(0)
    if abs(even - odd) > len(head[:256]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", head):
        try:
            if b"<?xml".decode(declared[1].decode()) == "<?xml":
                return codecs.lookup(declared[1].decode()).name
        except (LookupError, ValueError):
            pass  # the declaration is wrong, since it could be read as ASCII
    return "utf-8"


def text_blocks(stream: BinaryIO, encoding: str, log: ReadingLog) -> Iterator[str]:
    """The text in pieces, with ``\\n`` for every line end."""
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
    while True:
        data = stream.read(BLOCK_CHARACTERS)
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeError as error:
            raise InputError(
                f"the text is not {encoding} ({error}). Give another {argument('encoding')}."
            ) from None
        if not text.isascii() and re.search("[\udc80-\udcff]", text):
            log.note("Text that is not UTF-8 was read as Windows-1252. If ids look wrong, give --encoding.")
            text = text.translate(_WESTERN)
        yield text
        if not data:
            return


def line_blocks(blocks: Iterator[str], longest: int = MAX_LINE) -> Iterator[str]:
    """The same text, cut only at line ends. No line is longer than ``longest``."""
    rest, lines = "", 0
    for block in blocks:
        text, start = rest + block, 0
        while len(text) - start > longest:
            end = text.rfind("\n", start, start + longest + 1)
            if end < 0:
                line = lines + text.count("\n", 0, start) + 1
                raise InputError(
                    f"line {line} is longer than the limit of {longest:,} characters. "
                    "Check that this is a table with one row to a line."
                )
            start = end + 1
        cut = text.rfind("\n") + 1
        rest, lines = text[cut:], lines + text.count("\n")
        if cut:
            yield text[:cut]
    if rest:
        yield rest


def lines_of(blocks: Iterator[str], longest: int = MAX_LINE) -> Iterator[str]:
    """The text line by line, without the line ends."""
    for block in line_blocks(blocks, longest):
        yield from block.removesuffix("\n").split("\n")
