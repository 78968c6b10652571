"""Some scans of a run as the audit sees them: what was heard, and apart from that, what was true."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.traffic.table import NO_PSEUDONYM as NO_PSEUDONYM
from mixlane.traffic.table import STATE_COLUMNS, Scans, scan_starts

STANDARD_COLUMNS = ("time", *STATE_COLUMNS, "lat", "lon")
"""The public columns that mixlane itself fills. Any other is a *further* column."""
_CODE_BITS = 52


class Observations(NamedTuple):
    """The public messages of some scans, as arrays: all that a built-in tracker is given."""

    time: Floats
    """Per scan."""
    starts: Ints
    """Scan ``s`` holds the messages ``starts[s]:starts[s + 1]``."""
    state: Floats
    pseudonym: Ints
    further: Floats
    """Per message, the value of each further column but the pseudonym. Text is turned into numbers."""

    @property
    def row_time(self) -> Floats:
        return np.repeat(self.time, np.diff(self.starts))


def observe(
    messages: pl.DataFrame, scan_time: Floats | None = None, starts: Ints | None = None
) -> Observations:
    """From public messages in time order. By default, each time that occurs is a scan."""
    if scan_time is None or starts is None:
        row_time = messages["time"].cast(pl.Float64).to_numpy()
        starts = scan_starts(row_time)
        scan_time = row_time[starts[:-1]]
    others = [messages[name] for name in further_columns(messages) if name != "pseudonym"]
    further = np.empty((len(messages), len(others)))
    for index, column in enumerate(others):
        further[:, index] = column.cast(pl.Float64).to_numpy() if column.dtype.is_numeric() else codes(column)
    pseudonym = (
        codes(messages["pseudonym"]) if "pseudonym" in messages else np.full(len(messages), NO_PSEUDONYM)
    )
    return Observations(scan_time, starts, state_array(messages, STATE_COLUMNS), pseudonym, further)


def further_columns(messages: pl.DataFrame) -> list[str]:
    return [name for name in messages.columns if name not in STANDARD_COLUMNS]


def state_array(table: pl.DataFrame, names: tuple[str, ...]) -> Floats:
    """Those of the named columns that the table has. Blanks become 0."""
    columns = table.select(pl.col(name).cast(pl.Float64) for name in names if name in table)
    return np.nan_to_num(columns.to_numpy(order="c", writable=True), copy=False, posinf=0.0, neginf=0.0)


def codes(column: pl.Series) -> Ints:
    """Equal values of any type as equal whole numbers that a float holds exactly. Blanks become −1."""
    if column.dtype == pl.Categorical:
        column = column.cast(pl.String)
    hashed = (column.hash().to_numpy() >> np.uint64(64 - _CODE_BITS)).astype(np.int64)
    return np.where(column.is_null().to_numpy(), NO_PSEUDONYM, hashed)


@dataclass(frozen=True)
class GroundTruth:
    """Messages beside their key. Only ``messages`` and ``heard`` are public."""

    messages: pl.DataFrame
    heard: Observations
    """The same messages as arrays."""
    truth: Scans
    """The true states in the same scans, those of silent vehicles too."""
    sender: Ints
    """Per message, its sender's row in ``truth``."""
    marked: Bools
    """Per message, whether anything beside its state differs from what the scheme meant to send."""
    key: pl.DataFrame
    """Per message, its row of the key, with any columns of the scheme's own."""

    def only(self, kept: Bools) -> "GroundTruth":
        """As if only the ``kept`` messages had been heard."""
        heard, before = self.heard, np.concatenate(([0], np.cumsum(kept)))
        return replace(
            self,
            messages=self.messages.filter(kept),
            heard=Observations(
                heard.time,
                before[heard.starts],
                heard.state[kept],
                heard.pseudonym[kept],
                heard.further[kept],
            ),
            sender=self.sender[kept],
            marked=self.marked[kept],
            key=self.key.filter(kept),
        )
