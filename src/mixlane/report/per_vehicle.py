"""The parts of the comparison report that hold true positions or vehicle ids."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.comparing.scene import Scene
from mixlane.report import words
from mixlane.report.markup import paragraph, table
from mixlane.runs.totals import COVER_BITS, NO_COVER

_LISTED_VEHICLES = 50
_SILENT = -(2**15)
"""In place of a shift, for a vehicle that sent no message."""


def cover(result: words.Result, vehicles: pl.DataFrame) -> str:
    if not result["promises_bits"]:
        return paragraph(
            "Only swap, joint and fleet guarantee a vehicle any entropy, and none has a run here."
        )
    bare = vehicles.filter(pl.col("no_cover").is_not_null()).sort("bits_per_message", "vehicle")
    text = (
        f"With {words.run_name(result)}, {len(bare):,} of {len(vehicles):,} vehicles get less than "
        f"{COVER_BITS:g} bits per message, so their messages are almost always attributed to them."
    )
    if not len(bare):
        text = f"With {words.run_name(result)}, no vehicle gets less than {COVER_BITS:g} bits per message."
    text += f" The median vehicle gets {words.bits(np.median(vehicles['bits_per_message'].to_numpy()))}."
    if words.keeps_places(result):
        text += f" Whatever their bits, {words.share(result['followed_end_to_end'])} of trips are followed."
    if "repeats" in result:
        text += " These figures are those of the first repeat."
    if len(bare) > _LISTED_VEHICLES:
        text += f" The first {_LISTED_VEHICLES} are listed. All are in vehicles.csv, beside this page."
    rows = (
        (
            row["vehicle"],
            f"{row['messages']:,}",
            words.bits(row["bits_per_message"]),
            NO_COVER[row["no_cover"]],
        )
        for row in bare.head(_LISTED_VEHICLES).to_dicts()
    )
    worst = vehicles.sort("rms_realised").row(-1, named=True)
    burden = (
        f"The largest error falls on vehicle {worst['vehicle']}: "
        f"{words.metres(worst['rms_realised'])} RMS, "
        f"for {words.bits(worst['bits_per_message'])} bits per message."
    )
    listing = table(("Vehicle", "Messages", "Bits", "Why"), rows) if len(bare) else ""
    return f'<div id="cover">{paragraph(text)}{listing}{paragraph(burden)}</div>'


def _packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()


def map_data(
    scene: Scene, shifts: Sequence[Floats | None], results: Sequence[words.Result], first: int
) -> dict[str, Any]:
    """Pack the map's data as little-endian arrays in base64. Shifts are 16-bit multiples of a ``unit``."""
    shown, vehicle = np.unique(scene.truth.vehicle, return_inverse=True)
    runs = []
    for result, shift in zip(results, shifts, strict=True):
        if shift is None:
            continue
        unit = max(float(np.abs(np.nan_to_num(shift)).max()) / 32_000, 0.01)
        steps = np.nan_to_num(np.rint(shift / unit), nan=_SILENT)
        runs.append({"name": words.run_name(result), "unit": unit, "shift": _packed(steps, "<i2")})
    return {
        "time": np.round(scene.truth.time - scene.truth.time[0], 3).tolist(),
        "starts": scene.truth.starts.tolist(),
        "names": scene.names.gather(shown).to_list(),
        "vehicle": _packed(vehicle, "<i4"),
        "place": _packed(scene.truth.state[:, :2] - scene.centre, "<f4"),
        "runs": runs,
        "first": min(sum(shift is not None for shift in shifts[:first]), len(runs) - 1),
        "silent": _SILENT,
    }
