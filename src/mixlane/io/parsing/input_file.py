"""An open input file, as each reader is given it."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from mixlane.io.parsing.source import open_input
from mixlane.io.parsing.text import find_encoding, text_blocks
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import ReadingLog

HEAD_BYTES = 1 << 13


class InputFile:
    def __init__(
        self, name: str, options: Options, log: ReadingLog, cleanup: ExitStack, known: dict[str, Any]
    ) -> None:
        """Open the file until ``cleanup`` is closed. A reader may keep findings for others in ``known``."""
        self.known = known
        self.name, self.options, self.log, self.cleanup = name, options, log, cleanup
        self.stream = cleanup.enter_context(open_input(name))
        self.head = self.stream.read(HEAD_BYTES)
        self.stream.seek(0)
        self.row_groups: list[int] | None = None
        """The only ones of a table's ``row_groups`` that are wanted. None stands for all."""

    @functools.cached_property
    def encoding(self) -> str:
        return find_encoding(self.head, self.options.encoding)

    @functools.cached_property
    def start(self) -> str:
        """The first bytes as text, by which a reader recognises its format."""
        return self.head.decode(self.encoding, "replace").lstrip().replace("\r\n", "\n").replace("\r", "\n")

    def text(self) -> Iterator[str]:
        """Return the whole text in blocks, from its start."""
        self.stream.seek(0)
        return text_blocks(self.stream, self.encoding, self.log)
