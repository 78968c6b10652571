"""Further public columns that give the sender away."""

from collections import Counter

import numpy as np
import polars as pl

from mixlane.traffic.observations import GroundTruth, further_columns
from mixlane.traffic.table import STATE_COLUMNS

_NEARLY_ALWAYS = 0.99
_MOSTLY = 0.5


class ColumnTest:
    """Counts, batch by batch, the signs that a column names the sender or holds its true state.

    A pseudonym is meant to last, so it counts only if it holds the vehicle's own id.
    """

    def __init__(self) -> None:
        self._counts: dict[str, Counter[str]] = {}

    def add(self, batch: GroundTruth) -> None:
        for name in further_columns(batch.messages):
            counts = self._counts.setdefault(name, Counter())
            counts.update(_signs(batch, batch.messages[name]))

    def lasting_columns(self) -> list[str]:
        """The columns whose value stays with a vehicle, and mostly tells it from all others in its scan."""
        return [
            name
            for name, counts in self._counts.items()
            if name != "pseudonym"
            and counts["kept"] > _NEARLY_ALWAYS * counts["steps"]
            and counts["unique"] > _MOSTLY * counts["in_company"]
        ]

    def giveaways(self, by_scan: bool = True) -> list[str]:
        found, lasting = [], self.lasting_columns() if by_scan else []
        for name, counts in self._counts.items():
            copies = [
                c for c in STATE_COLUMNS if counts[f"true_{c}"] > _NEARLY_ALWAYS * counts[f"changed_{c}"]
            ]
            if counts["own_id"] > _NEARLY_ALWAYS * counts["messages"]:
                cause = "it holds the vehicle's own id"
            elif name in lasting:
                cause = "each vehicle keeps a value of its own"
            elif copies:
                cause = f"it holds the true {copies[0]}"
            else:
                continue
            found.append(f"The public column {name!r} gives the sender away: {cause}.")
        return found


def _signs(batch: GroundTruth, column: pl.Series) -> dict[str, int]:
    table = pl.DataFrame({"value": column, "vehicle": batch.key["vehicle"], "time": batch.heard.row_time})
    value, vehicle = pl.col("value"), pl.col("vehicle").cast(pl.String)
    before, company, text = value.shift().over("vehicle"), pl.len().over("time") > 1, value.cast(pl.String)
    # The id as a word of its own: "car7-2" holds "car7", and a random number seldom holds "7" in that way.
    words = pl.format("-{}-", text.str.replace_all(r"[\W_]+", "-"))
    own_id = words.str.contains(pl.format("-{}-", vehicle.str.replace_all(r"[\W_]+", "-")), literal=True)
    signs = table.select(
        messages=pl.len(),
        steps=before.is_not_null().sum(),
        kept=(value == before).sum(),
        in_company=company.sum(),
        unique=(company & (pl.len().over("time", "value") == 1)).sum(),
        own_id=own_id.sum(),
    ).row(0, named=True)
    if column.dtype.is_numeric():
        true = batch.truth.state[batch.sender]
        for axis, sent in enumerate(batch.heard.state.T[: true.shape[1]]):
            changed = sent != true[:, axis]
            signs[f"changed_{STATE_COLUMNS[axis]}"] = int(changed.sum())
            signs[f"true_{STATE_COLUMNS[axis]}"] = int(np.sum(changed & (column.to_numpy() == true[:, axis])))
    return signs
