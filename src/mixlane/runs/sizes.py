"""Publishing each vehicle's length and width, as real CAMs do."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError, argument
from mixlane.io.writers.cams import SIZE_COLUMNS, SIZE_STEPS_PER_METRE, size_steps
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Sender, Sent, Work
from mixlane.traffic.observations import GroundTruth, Observations
from mixlane.traffic.table import Scans

_CLASSES = {
    "city car": (0.07, 3.60, 1.63),
    "small car": (0.20, 4.05, 1.74),
    "compact car": (0.33, 4.35, 1.80),
    "family car": (0.24, 4.65, 1.85),
    "large car": (0.09, 4.95, 1.93),
    "van": (0.07, 5.40, 2.00),
}
"""The share, length and width of each. They are plausible for Europe, and come from no survey."""
_SPREAD_M = (0.12, 0.03)
"""The standard deviations of length and width among the models of one class."""


def _known_sizes(work: Work) -> Floats:
    """Per vehicle, the first length and width that the input gives, or NaN. A real car never changes them."""
    sizes = np.full((len(work.trace.names), len(SIZE_COLUMNS)), np.nan)
    given = [(axis, name) for axis, name in enumerate(SIZE_COLUMNS) if name in work.trace.extra_columns]
    for scans in work.chunks("Reading sizes") if given else ():
        for axis, name in given:
            values = scans.extras[name]
            new = np.flatnonzero((values > 0.0) & np.isnan(sizes[scans.vehicle, axis]))
            vehicles, first = np.unique(scans.vehicle[new], return_index=True)
            sizes[vehicles, axis] = values[new[first]]
    return sizes


def _drawn_sizes(vehicles: int, randomness: Randomness) -> Floats:
    from scipy.special import ndtri  # slow to load, and most runs publish no sizes

    classes, draws = np.array(list(_CLASSES.values())), randomness.uniform("sizes", 0, vehicles, 3)
    chosen = np.searchsorted(classes[:-1, 0].cumsum(), draws[:, 0])
    return classes[chosen, 1:] + _SPREAD_M * ndtri(draws[:, 1:])


class SizedSender:
    """Adds the columns ``length`` and ``width`` to a scheme's messages, in a CAM's steps of 0.1 m."""

    def __init__(self, sender: Sender, scheme: BuiltInScheme, work: Work, randomness: Randomness) -> None:
        self._scheme_sender, self.sequential = sender, sender.sequential
        self._scheme_columns = scheme.public_columns or ()
        known = _known_sizes(work)
        sizes = np.where(np.isnan(known), _drawn_sizes(len(known), randomness), known)
        steps = np.column_stack([size_steps(name, sizes[:, axis]) for axis, name in enumerate(SIZE_COLUMNS)])
        self._sizes, self._drawn = steps / SIZE_STEPS_PER_METRE, int(np.isnan(known).any(axis=1).sum())

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        sent = self._scheme_sender.send(scans, randomness)
        if own := [name for name in SIZE_COLUMNS if name in sent.public]:
            raise InputError(
                f"The scheme publishes a column {own[0]!r} of its own. Leave {argument('publish_size')} out."
            )
        sizes = self._sizes[scans.vehicle[sent.sender]]
        return replace(sent, public=sent.public | dict(zip(SIZE_COLUMNS, sizes.T, strict=True)))

    def facts(self) -> dict[str, Any]:
        facts = self._scheme_sender.facts()
        columns = facts.get("columns", dict.fromkeys(self._scheme_columns, "Int64"))
        notes = list(facts.get("notes", ()))
        if self._drawn:
            notes.append(
                f"The input gives no length or width for {self._drawn:,} of {len(self._sizes):,} vehicles, "
                "so those of a plausible model were drawn at random."
            )
        return facts | {
            "columns": columns | dict.fromkeys(SIZE_COLUMNS, "Float64"),
            "publish_size": True,
            "sizes_drawn": self._drawn,
            "notes": notes,
        }


def split_by_size(batch: GroundTruth, info: RunInfo) -> GroundTruth:
    """The messages as an eavesdropper takes them who knows every vehicle's size.

    Only vehicles of one size can be confused, so each size makes a scan of its own. The sizes are then
    accounted for, and are left out.
    """
    if not info.publish_size or not len(batch.sender):
        return batch
    heard, sizes = batch.heard, batch.messages.select(SIZE_COLUMNS).to_numpy()
    keys = np.column_stack((heard.row_time, sizes))
    order = np.lexsort(keys.T[::-1])
    starts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=np.nan, append=np.nan).any(axis=1))
    time, rows = keys[order[starts[:-1]], 0], batch.sender[order]
    return GroundTruth(
        messages=batch.messages.drop(SIZE_COLUMNS)[order],
        heard=Observations(time, starts, heard.state[order], heard.pseudonym[order], heard.further[order]),
        truth=Scans(time, starts, batch.truth.vehicle[rows], batch.truth.state[rows], batch.truth.first_row),
        sender=np.arange(len(order)),
        marked=batch.marked[order],
        key=batch.key[order],
    )
