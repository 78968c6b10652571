"""One run of a comparison, and its audit."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mixlane._numeric.search import find_price
from mixlane.auditing.audit import audit_subject
from mixlane.auditing.controls import why_blind
from mixlane.auditing.subject import Subject
from mixlane.comparing.finished import Outcome
from mixlane.comparing.plan import Plan, Setting
from mixlane.comparing.scene import Scene
from mixlane.files import scratch_folder
from mixlane.metrics.entropy import Eavesdropper
from mixlane.runs.engine import obfuscate
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.run import Run
from mixlane.runs.sizes import split_by_size
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.joint.sender import OutOfReach
from mixlane.schemes.pull import tracking_caveats
from mixlane.traffic.table import Trace, Traffic

_IN_MEMORY_ROWS = 2_000_000
_SEARCH_ROWS = 20_000
_MOST_NOISE_M = 100.0
NOT_IN_CSV = ("by_listeners", "listener_places")
"""Lists that a row keeps, and that a table cannot hold."""
_FROM_SUMMARY = ("rms_budget", "entropy_bits_per_message", "no_cover_share", "saturated")


def _least_noise(traffic: Traffic, scheme: BuiltInScheme, bits: float, options: dict[str, Any]) -> float:
    """Noise promises no entropy, so search on what the eavesdropper measures, always with the same draws."""
    if len(traffic) > _SEARCH_ROWS and not scheme.promises_bits:  # a fleet needs its scans in a row
        traffic = Trace(traffic).sample(_SEARCH_ROWS).traffic

    def shortfall(rms: float) -> float:
        run = obfuscate(traffic, rms, scheme=scheme, **options)
        if scheme.promises_bits:
            return bits / max(run.info.entropy_bits_per_message or 0.0, 1e-12)
        eavesdropper = Eavesdropper(run.info)
        for batch in read_ground_truth(run):
            eavesdropper.add(split_by_size(batch, run.info))
        measured = eavesdropper.result([])["entropy_bits_per_message_measured"]
        if measured is None:
            raise OutOfReach("Its entropy cannot be measured, so no error can be found for a target in bits.")
        return bits / max(measured, 1e-12)

    if bits == 0.0:
        return 0.0
    found = find_price(
        shortfall,
        1.0,
        start=8.0,
        slope=-2.0,
        slack=(0.0, 0.01),
        resolution=0.005,
        bounds=(1e-3, _MOST_NOISE_M),
    )
    if found.cost > 1.0:
        raise OutOfReach(
            f"No error up to {_MOST_NOISE_M:g} m RMS was found to reach {bits:g} bits per message. "
            f"At that error it gives {bits / found.cost:.3g}."
        )
    return found.price


def _flat(result: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """An audit's figures as the cells of one row."""
    for key, value in result.items():
        if key == "trackers":
            yield from (
                (f"followed_by_{name}", own["followed_end_to_end_by_place"]) for name, own in value.items()
            )
        elif key == "controls":
            yield from ((f"control_{name}", figure) for name, figure in value.items())
        elif "_error_" in key and isinstance(value, dict):
            yield from ((f"{key}_{part}", figure) for part, figure in value.items())
        elif key in ("mismatches", *NOT_IN_CSV) or not (
            key in ("format_version", "scheme") or isinstance(value, dict | list)
        ):
            yield key, value


def _run(
    traffic: Traffic,
    scheme: BuiltInScheme,
    rms: float | None,
    bits: float | None,
    options: dict[str, Any],
    folder: Path,
) -> Run:
    stored: dict[str, Any] = {"out": folder, "format": "parquet"} if len(traffic) > _IN_MEMORY_ROWS else {}
    if bits is not None and scheme.takes("target_bits"):
        return obfuscate(traffic, target_bits=bits, scheme=scheme, **options, **stored)
    if bits is not None and scheme.takes("rms"):
        rms = _least_noise(traffic, scheme, bits, options)
    return obfuscate(traffic, rms, scheme=scheme, **options, **stored)


def trial(traffic: Traffic, plan: Plan, setting: Setting, seed: int, scene: Scene | None) -> Outcome:
    """Run and audit one setting. With a ``scene``, also keep what the run sent in it."""
    label, scheme = setting.label, setting.variant.scheme
    options = plan.shared_options | asdict(setting.broadcast) | {"seed": seed}
    pull = getattr(scheme, "pull", None)
    if not scheme.takes("period"):
        options.pop("period", None)
    with scratch_folder() as folder:
        try:
            run = _run(traffic, scheme, setting.rms, plan.target_bits, options, Path(folder, "run"))
        except OutOfReach as error:
            return Outcome({}, [], out_of_reach=str(error))
        notes, hearing = [], None if run.info.moved_in_time else plan.listening
        if hearing is not plan.listening:
            notes.append(f"The scheme {label} publishes a table, so its attacker has all of it.")
        audited = audit_subject(Subject.of_run(run), plan.trackers, listening=hearing)
        if audited["followed_end_to_end"] is None:
            notes.append(f"The attack on {label} vouches for nothing: {why_blind(audited)}.")
        elif plan.listening:
            # A caveat on one scheme's pull would be read as one on all. The findings make that point.
            notes += [note for note in audited["notes"] if note not in tracking_caveats(pull)]
        if not scheme.promises_bits:  # its notes are on saturation, which the row shows
            notes += run.info.notes
        summary: Mapping[str, Any] = run.summary
        figures = {key: summary[key] for key in _FROM_SUMMARY} | dict(_flat(audited))
        return Outcome(figures, notes, vehicles=run.vehicles, shift=scene.shift(run) if scene else None)
