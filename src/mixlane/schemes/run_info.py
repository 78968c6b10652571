"""The typed record of a run. ``summary.json`` is its file form, and docs/runs.md explains each entry."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np

from mixlane.schemes.records import DamagedEntry, Within, read_record
from mixlane.traffic.geo import Georeference

Count = Annotated[int, Within(0, 1e15)]
Amount = Annotated[float, Within(0.0, 1e15)]
Figure = Annotated[float, Within(0.0, sys.float_info.max)]
"""A number that is only shown, and never computed with."""
TimeKind = Literal["seconds", "date", "weekday", "pooled"]
"""What a release's ``time`` is: undated seconds, Unix time, or the time of a kind of day or of any day."""
_MOST_ABSENT_VEHICLES = 1 << 20
"""Vehicles with no state at all. The audit sets memory aside for each, so a wild count must be refused."""


@dataclass(frozen=True)
class InputInfo:
    """The traffic that a run was made from."""

    rate_hz: Annotated[float, Within(1e-9, 1e6)]


@dataclass(frozen=True)
class NoiseInfo:
    """Each block of ``axes`` axes of a state gets noise of density ∝ exp(−(length / scale)^power)."""

    axes: Annotated[int, Within(1, 2)]
    power: Annotated[int, Within(1, 2)]
    scale: Annotated[float, Within(0.0, 1e101)]
    limit: Amount
    """The greatest length of the noise on a block of the position."""


@dataclass(frozen=True, kw_only=True)
class RunInfo:
    """The entries of a run's summary that mixlane itself reads.

    An entry with a default is one that some runs lack. NaN stands for a figure that is not known, as in the
    run that the audit makes of a table of messages.
    """

    scheme: str
    format: Literal["csv", "parquet", "parquet-parts", "pcap"] | None = None
    """None for a run in memory."""
    parts: Count = 0
    part_messages: Count = 0
    messages: Count
    messages_silenced: Count
    messages_waiting: Count | None = None
    """The states for which no CAM was due. None unless the run has the table ``waiting``."""
    vehicles: Annotated[int, Within(1, 1 << 28)]
    entropy_bits: Amount | None
    entropy_bits_per_message: Amount | None = None
    rms_expected: Amount
    rms_budget: Figure = math.nan
    rms_realised: Figure = math.nan
    max_shift: Amount = math.nan
    max_shift_realised: Figure = math.nan
    saturated: bool = False
    no_cover_share: Figure = math.nan
    no_cover: Mapping[str, Count] = field(default_factory=dict)
    tau_s: Annotated[float, Within(0.001, 1000.0)]
    input: InputInfo
    crs: str | None
    notes: tuple[str, ...] = ()

    custom: Mapping[str, Any] | None = None
    """None for a built-in scheme."""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, Literal["Int64", "Float64", "String"]] | None = None
    """The types of the further public columns. None if they are those that the scheme always has."""
    group_size: Count | None = None
    mechanism: Mapping[str, Any] | None = None
    """Only its scheme reads it, since its entries depend on the version of the mechanism."""
    noise: NoiseInfo | None = None
    message_interval_s: Annotated[float, Within(1e-9, 1e9)] | None = None
    publish_size: bool = False
    adoption: Annotated[float, Within(0.0, 1.0)] | None = None
    """None if every vehicle is a member. Otherwise the bits and errors per message are the members'."""
    members: Count | None = None
    member_messages: Count | None = None
    pieces: Count | None = None
    periods: tuple[Annotated[float, Within(-1e15, 1e15)], ...] = ()
    dropped: Mapping[str, Count] = field(default_factory=dict)
    time_kind: TimeKind | None = None
    """None unless the messages have the derived columns of a release."""
    max_followed: Annotated[float, Within(0.0, 1.0)] | None = None
    """The target of a release."""
    public_files: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> "RunInfo":
        """Read a summary that this process made or has checked already."""
        return read_record(cls, summary, check=False)

    @classmethod
    def of_stored(cls, summary: Mapping[str, Any]) -> "RunInfo":
        """Read a summary from a file. An unusable entry raises :class:`DamagedEntry`."""
        info = read_record(cls, summary)
        for key, usable in (
            ("format", info.format is not None),
            ("parts", (info.format == "parquet-parts") == (0 < info.parts <= info.messages + 1)),
            ("crs", _is_on_earth(info.crs) if info.crs is not None else info.format != "pcap"),
            ("member_messages", info.adoption is None or 0 < (info.member_messages or 0) <= info.messages),
            ("periods", len(info.periods) != 1),
            ("vehicles", info.vehicles <= info.true_states + _MOST_ABSENT_VEHICLES),
        ):
            if not usable:
                raise DamagedEntry(key)
        return info

    @property
    def true_states(self) -> int:
        """The number of states that were sent, kept silent, or passed over while no CAM was due."""
        return self.messages + self.messages_silenced + (self.messages_waiting or 0)

    @property
    def moved_in_time(self) -> bool:
        """Whether the messages are pieces of trips that were moved in time, as those of a release are."""
        return bool(self.periods)

    @property
    def interval_s(self) -> float:
        """The longest time between two messages of a vehicle that is not silent."""
        return self.message_interval_s or 1.0 / self.input.rate_hz

    @cached_property
    def geo(self) -> Georeference | None:
        """The place of the run's frame on the earth, if it has one."""
        return Georeference(self.crs) if self.crs else None


def _is_on_earth(crs: str) -> bool:
    import pyproj

    try:
        Georeference(crs).to_lat_lon(np.zeros(1), np.zeros(1))
    except (pyproj.exceptions.ProjError, UnicodeError):
        return False
    return True
