"""The types of the dictionaries that mixlane returns. docs/runs.md and docs/audit.md explain each key.

None always means "not measured", and never 0.
"""

from typing import Any, NotRequired, TypedDict

FORMAT_VERSION = 1
MARGIN = "_margin"
"""Added to the key of a mean over repeats, it gives half the width of that mean's 95% confidence interval."""


class Spread(TypedDict):
    min: float
    median: float
    p95: float
    max: float


class Adoption(TypedDict, total=False):
    """Present only if some vehicles are no members of the scheme."""

    adoption: float
    members: int
    member_messages: int


class RunSummary(Adoption):
    format_version: int
    scheme: str
    messages: int
    messages_silenced: int
    vehicles: int
    entropy_bits: float | None
    entropy_bits_per_message: float | None
    target_bits: float | None
    rms_budget: float
    rms_expected: float
    rms_realised: float
    position_rms_realised: float
    max_shift: float
    max_shift_realised: float
    saturated: bool
    vehicle_rms_realised: Spread
    vehicle_bits_per_message: Spread | None
    no_cover_share: float
    no_cover: dict[str, int]
    tau_s: float
    input: dict[str, Any]
    crs: str | None
    notes: list[str]
    format: NotRequired[str]
    parts: NotRequired[int]
    part_messages: NotRequired[int]
    group_size: NotRequired[int]
    phi: NotRequired[float]
    period_s: NotRequired[float]
    mechanism: NotRequired[dict[str, Any]]
    noise: NotRequired[dict[str, Any]]
    causal: NotRequired[bool]
    parameters: NotRequired[dict[str, Any]]
    columns: NotRequired[dict[str, str]]
    custom: NotRequired[dict[str, Any]]
    message_interval_s: NotRequired[float]
    pieces: NotRequired[int]
    periods: NotRequired[list[float]]
    borders: NotRequired[dict[str, list[float]]]
    dropped: NotRequired[dict[str, int]]
    time_kind: NotRequired[str]
    public_files: NotRequired[dict[str, str]]
    generation: NotRequired[str]
    messages_waiting: NotRequired[int]
    publish_size: NotRequired[bool]
    sizes_drawn: NotRequired[int]


class EntropyResult(TypedDict):
    entropy_bits_promised: float | None
    entropy_bits_measured: float | None
    entropy_bits_standard_error: float | None
    entropy_bits_per_message_measured: float | None
    entropy_estimated_share: float | None
    min_entropy_bits_per_message: float | None
    anonymity_set_size: float | None
    senders_guessed: float | None
    consistent: bool
    mismatches: list[str]


class TrackerScore(TypedDict):
    trips: int
    trips_never_heard: int
    followed_end_to_end_by_place: float
    traceability_by_place: float
    time_to_confusion_s_by_place: float
    never_confused_by_place: float
    followed_end_to_end_by_sender: float
    traceability_by_sender: float
    time_to_confusion_s_by_sender: float
    never_confused_by_sender: float


class FollowedShare(TypedDict):
    followed_end_to_end: float
    followed_end_to_end_low: float
    followed_end_to_end_high: float


class TripLengthRow(FollowedShare):
    from_s: float
    to_s: float | None
    trips: int


class JointScore(TypedDict):
    joints: int
    joints_right: float | None
    sighting_median_m: float | None
    sighting_p95_m: float | None


class Controls(TypedDict):
    nearest_ends: float
    drawing_lots: float | None
    joints_listed: float | None
    known_answer_followed: float | None
    known_answer_joints_right: float | None
    known_answer_vehicles_followed: float | None
    thinned_joints_right: float | None
    passed: bool


class ListenerPlace(TypedDict):
    x: float
    y: float
    lat: NotRequired[float]
    lon: NotRequired[float]


class ListeningResult(TypedDict, total=False):
    """Present only for a weaker eavesdropper."""

    listeners: int | None
    listener_places: list[ListenerPlace] | None
    range_m: float | None
    loss: float
    heard_share: float


class ListenerCountRow(TypedDict):
    listeners: int
    followed_end_to_end: float | None


class TrackingResult(TrackerScore, JointScore, ListeningResult):
    followed_end_to_end: float | None
    followed_end_to_end_low: float | None
    followed_end_to_end_high: float | None
    vehicles_followed: float | None
    controls: Controls
    followed_while_heard: NotRequired[float]
    by_listeners: NotRequired[list[ListenerCountRow]]
    by_trip_length: list[TripLengthRow]
    trackers: dict[str, TrackerScore]


class ErrorSpread(TypedDict):
    median: float
    p95: float
    max: float
    median_vehicle_rms: float
    worst_vehicle_rms: float


class SafetyResult(TypedDict):
    position_error_m: ErrorSpread | None
    speed_error_mps: ErrorSpread | None
    heading_error_deg: ErrorSpread | None
    within_1_5_m: float | None
    silent_share: float | None
    warnings_due: int | None
    warnings_missed: int | None
    warnings_false: int | None
    warnings_missed_share: float | None
    warnings_false_share: float | None
    cooperative_warnings_due: int | None
    cooperative_warnings_missed: int | None
    cooperative_warnings_false: int | None
    cooperative_warnings_missed_share: float | None
    cooperative_warnings_false_share: float | None
    outsider_warnings_due: int | None
    outsider_warnings_missed: int | None
    outsider_warnings_false: int | None
    outsider_warnings_missed_share: float | None
    outsider_warnings_false_share: float | None
    roadside_warnings_due: int | None
    roadside_warnings_missed: int | None
    roadside_warnings_false: int | None
    roadside_warnings_missed_share: float | None
    roadside_warnings_false_share: float | None


class AuditResult(EntropyResult, TrackingResult, SafetyResult, Adoption):
    format_version: int
    scheme: str
    messages: int
    vehicles: int
    rms_expected: float | None
    gospa_m: float | None
    notes: list[str]
    max_followed: NotRequired[float]
    target_met: NotRequired[bool]
    per_vehicle: NotRequired[list[dict[str, Any]]]


class Usefulness(TypedDict):
    messages_input: int
    messages_kept: int
    kept_share: float
    cell_m: float
    busy_vehicles: int
    busy_cells: int
    busy_cells_away: int
    mean_speed_error: float | None
    count_shortfall: float | None
    geh_under_5_share: float | None
    geh_under_5_share_away: float | None
    speed_bin_mps: float
    speed_shares_input: list[float]
    speed_shares_published: list[float]
    speed_distance_mps: float | None
    hard_braking_input: int | None
    hard_braking_kept: int | None
    hard_braking_invented: int | None


class TriedSettings(TypedDict):
    parameters: dict[str, Any]
    followed_end_to_end: float | None
    kept_share: float


class SinglingOut(TypedDict):
    picked_out: float
    trip_learned: float


class BeforeAndAfter(TypedDict):
    singled_out_before: SinglingOut
    singled_out: SinglingOut
    usual_ends: int
    homes_found_before: float | None
    homes_found: float | None
    homes_found_by_extending: float | None


class FileDigest(TypedDict):
    name: str
    sha256: str | None


class Provenance(TypedDict):
    version: str
    made: str
    seeded: bool
    files: list[FileDigest]
    first_time: str
    last_time: str
    timezone: str | None
    columns_left_out: list[str]


class ReleaseSummary(RunSummary, FollowedShare, JointScore, BeforeAndAfter):
    trips: int
    by_trip_length: list[TripLengthRow]
    trackers: dict[str, TrackerScore]
    controls: Controls
    vehicles_followed: float
    followed_with_half_the_times: float
    followed_by_chance: float
    max_followed: float
    kept_share: float
    own_fixes: bool
    kept_columns: list[str]
    usefulness: Usefulness
    tried: list[TriedSettings]
    provenance: Provenance


class Leak(TypedDict):
    field: str
    cams: int
    detail: str


class PseudonymChange(TypedDict):
    time: float
    old_station: int
    new_station: int
    silence_s: float
    linked_by: list[str]
    chance: float | None


class CaptureAudit(ListeningResult):
    format_version: int
    cams: int
    stations: int
    lasting_stations: int
    duration_s: float
    signed_cams: int
    leaks: list[Leak]
    linked_pseudonym_changes: int
    linkable_changes_estimate: float | None
    unjudged_changes: int | None
    artificial_changes: int | None
    artificial_changes_linked: float | None
    pseudonym_changes: list[PseudonymChange]
    skipped: dict[str, int]
    notes: list[str]


class SchemeFacts(TypedDict):
    description: str
    parameters: dict[str, Any]
    varied: dict[str, Any]


class Comparison(TypedDict):
    format_version: int
    input: dict[str, Any]
    settings: dict[str, Any]
    schemes: dict[str, SchemeFacts]
    results: list[dict[str, Any]]
    means: NotRequired[list[dict[str, Any]]]
    out_of_reach: dict[str, str]
    aims: dict[str, dict[str, str]]
    findings: dict[str, str]
