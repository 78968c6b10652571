"""GPX tracks."""

import unicodedata
from collections.abc import Iterator

from mixlane.io.parsing.xml import XmlStream, local_name
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import ReadingLog, Table, record_batches

_GPX = Dialect("GPX", heading="compass", ids_per_file=True, tentative_ids=True)
_LABELS = ("time", "lat", "lon", "speed", "course")
_TRACK = "track"


class _TrackPoints:
    """Collects one mapping per track point as the document is parsed."""

    def __init__(self, document: XmlStream, log: ReadingLog) -> None:
        self._document, self._log = document, log
        self._points: list[dict[str, str]] = []
        self._point: dict[str, str] | None = None
        self._text = ""
        self._track_names: set[str] = set()
        self._track = self._given_name = ""
        self._track_depth = -1
        document.parser.StartElementHandler = self._open
        document.parser.EndElementHandler = self._close
        document.parser.CharacterDataHandler = self._keep_text

    def __iter__(self) -> Iterator[dict[str, str]]:
        for _ in self._document.advance():
            yield from self._points
            self._points.clear()

    def _open(self, name: str, attributes: dict[str, str]) -> None:
        self._document.depth += 1
        self._text, name = "", local_name(name)
        if name == "trk":
            self._track, self._given_name, self._track_depth = "", "", self._document.depth
        elif name == "trkpt":
            self._track = self._track or self._new_track_name()
            self._point = attributes | {_TRACK: self._track}
        elif name in ("wpt", "rtept"):
            self._log.skipped["waypoint or route point, not a track point"] += 1

    def _new_track_name(self) -> str:
        """The track's own name or else its number, and both if another track has that name."""
        number = len(self._track_names) + 1
        name = unicodedata.normalize("NFC", self._given_name) or f"track {number}"
        while name in self._track_names:
            name = f"{name}#{number}"
        self._track_names.add(name)
        return name

    def _keep_text(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:200]

    def _close(self, name: str) -> None:
        self._document.depth -= 1
        name = local_name(name)
        if self._point is not None and name == "trkpt":
            self._points.append(self._point)
            self._point = None
        elif self._point is not None and name in _LABELS:
            self._point.setdefault(name, self._text)
        elif name == "name" and self._document.depth == self._track_depth:
            self._given_name = self._text.strip()


def read_gpx(document: XmlStream, log: ReadingLog) -> Table:
    """Return a table in which each track is a vehicle, with all its segments."""
    labels = (*_LABELS, _TRACK)
    return Table("", Header(labels, _GPX), record_batches(iter(_TrackPoints(document, log)), labels))
