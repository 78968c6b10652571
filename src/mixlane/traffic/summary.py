"""The type of ``Traffic.summary``. The manual's page on input explains each key."""

from typing import Literal, TypedDict


class TrafficSummary(TypedDict):
    messages: int
    vehicles: int
    scans: int
    duration_s: float
    rate_hz: float
    crs: str | None
    median_speed_mps: float
    format: str
    columns: dict[str, str]
    other_columns: dict[str, str]
    units: dict[str, str]
    unused_columns: list[str]
    heading: str | None
    id_names: Literal["vehicles", "trips", "unknown"]
    fix_step_s: float | None
    max_gap_s: float
    velocities: Literal["given", "speeds", "derived"]
    rows_read: int
    left_out: dict[str, int]
    interpolated: int
    notes: list[str]
    start_s: float
    start_utc: str | None
    place: dict[str, float] | None
    first_rows: list[dict[str, float | str]]
