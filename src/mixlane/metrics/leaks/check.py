"""The checks for leaks in a run's messages."""

from functools import partial

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane.io.writers.cams import SIZE_COLUMNS, SIZE_STEPS_PER_METRE, size_steps
from mixlane.metrics.leaks.csv_bytes import check_csv
from mixlane.metrics.leaks.findings import Findings
from mixlane.metrics.leaks.frames import FrameCheck, state_fields
from mixlane.metrics.leaks.identifiers import IdentifierTest
from mixlane.runs.folder import read_table
from mixlane.runs.ground_truth import meant_columns
from mixlane.runs.run import Run, batches, files_of, path_of
from mixlane.schemes.custom import scheme_of
from mixlane.traffic.geo import Georeference
from mixlane.traffic.observations import GroundTruth
from mixlane.traffic.table import STATE_COLUMNS

_WHOLE_NUMBER_BITS = 63
_REMEMBERED_PIECES = 1 << 21
"""Far more than are under way at once."""
_BORDERLINE_CAMS, _BORDERLINE_SHARE = 2, 1e-5
"""About one value in a million lies so near the middle between two of a CAM's steps that another machine's
projection rounds it the other way. This many, and this share of all, may therefore differ."""


class LeakCheck:
    """Checks the messages batch by batch. A run in memory has no files, so only values are checked."""

    def __init__(self, run: Run) -> None:
        self._run, info = run, run.info
        self._path, self._meant = path_of(run, "messages"), meant_columns(info)
        self._geo = info.geo
        self._frames: FrameCheck | None = None
        if self._path and self._geo and info.format == "pcap" and self._path.is_file():
            named = "pseudonym" in self._meant
            self._frames = FrameCheck(self._path, self._geo, info.vehicles, has_pseudonyms=named)
        self._pseudonyms = IdentifierTest("pseudonym", _WHOLE_NUMBER_BITS, info.vehicles, lasting=True)
        self._scheme = scheme_of(info)
        self._used = np.empty(0, np.int64)
        """The latest pseudonyms of moved pieces."""
        sized = info.vehicles if info.publish_size else 0
        self._sizes, self._wrong_sizes = np.full((sized, len(SIZE_COLUMNS)), np.nan), 0
        self._has_acceleration = False
        self._marked = self._wrong_states = self._inexact_places = self._ambiguous_places = 0

    def add(self, batch: GroundTruth, exact: Floats | None) -> None:
        """Check the next batch. ``exact`` holds the points that the scheme computed for it, if any."""
        self._has_acceleration = batch.truth.state.shape[1] == len(STATE_COLUMNS)
        if not len(batch.sender):
            return
        if self._scheme.sends_true_states:
            exact = batch.truth.state[batch.sender]
        if len(self._sizes):
            self._check_sizes(batch)
        if self._frames:
            records = self._frames.add(batch)
            if records is not None and exact is not None:
                due = state_fields(self._frames.encode(batch, exact))
                self._wrong_states += _unmatched(batch, state_fields(records), due)
            return
        messages = batch.messages
        other_zero = np.signbit(messages["time"].to_numpy()) != np.signbit(batch.key["time"].to_numpy())
        self._marked += int((batch.marked | other_zero).sum())
        if exact is not None:  # compared by their bits, which tells 0 from −0
            sent, due = (np.ascontiguousarray(states).view(np.int64) for states in (batch.heard.state, exact))
            self._wrong_states += _unmatched(batch, sent, due)
        if self._geo and not batch.marked.any():
            self._check_places(messages, self._geo)
        if "pseudonym" in messages and messages["pseudonym"].dtype.is_integer():
            pseudonyms = messages["pseudonym"].fill_null(0).to_numpy()
            rows = self._first_uses(pseudonyms) if self._run.info.moved_in_time else slice(None)
            self._pseudonyms.add(pseudonyms[rows], batch.truth.vehicle[batch.sender][rows])

    def _first_uses(self, pseudonyms: Ints) -> Ints:
        """The rows where a pseudonym first occurs. A trip's moved pieces may overlap, as if taking turns."""
        values, rows = np.unique(pseudonyms, return_index=True)
        new = ~pl.Series(values).is_in(pl.Series(self._used).implode()).to_numpy()
        self._used = np.append(self._used, values[new])[-_REMEMBERED_PIECES:]
        return np.sort(rows[new])

    def _check_sizes(self, batch: GroundTruth) -> None:
        """Count published sizes that are finer than a CAM's steps, or that change within a vehicle."""
        vehicle = batch.truth.vehicle[batch.sender]
        for name, known in zip(SIZE_COLUMNS, self._sizes.T, strict=True):
            sent, new = batch.messages[name].to_numpy(), np.isnan(known[vehicle])
            known[vehicle[new]] = size_steps(name, sent[new]) / SIZE_STEPS_PER_METRE
            self._wrong_sizes += int((sent != known[vehicle]).sum())

    def _check_places(self, messages: pl.DataFrame, geo: Georeference) -> None:
        """Count degrees that differ from this machine's projection, or that differ for one position."""
        lat, lon = geo.to_lat_lon(messages["x"].to_numpy(), messages["y"].to_numpy())
        if inexact := int(((messages["lat"].to_numpy() != lat) | (messages["lon"].to_numpy() != lon)).sum()):
            self._inexact_places += inexact
            self._ambiguous_places += messages.n_unique(["x", "y", "lat", "lon"]) - messages.n_unique(
                ["x", "y"]
            )

    def result(self) -> Findings:
        info, found = self._run.info, Findings()
        random_identifiers = info.custom is None  # a user's own scheme may count its pseudonyms up
        if self._frames:
            found.extend(
                self._frames.result(test_identifiers=random_identifiers or "pseudonym" not in self._meant)
            )
        else:
            found.extend(self._check_table())
            found.mismatches += self._pseudonyms.giveaways() if random_identifiers else []
        if self._wrong_sizes:
            found.mismatches.append("A vehicle's length or width changes, or is finer than a CAM's 0.1 m.")
        allowed = _BORDERLINE_CAMS + _BORDERLINE_SHARE * info.messages if self._frames else 0
        if self._wrong_states > allowed:
            found.mismatches.append(
                f"{self._wrong_states:,} of {info.messages:,} messages hold a state that this scheme "
                "does not send for the true states. The difference could name their senders."
            )
        return found

    def _check_table(self) -> Findings:
        given, found = next(batches(self._run, "messages")).columns, Findings()
        columns = {"time", *STATE_COLUMNS[: None if self._has_acceleration else 4], *self._meant}
        columns |= {"lat", "lon"} if self._geo else set()
        if extra := [name for name in given if name not in columns]:
            return Findings([f"The messages have the column {extra[0]!r}, which the scheme does not send."])
        if self._marked:
            found.mismatches.append(
                f"{self._marked:,} messages have a blank, a time other than their scan's, or a latitude and "
                "longitude other than their position's, or another column that their state does not give."
            )
        if self._ambiguous_places:
            found.mismatches.append("Messages with the same position differ in latitude or longitude.")
        elif self._inexact_places:
            found.notes.append(
                f"In {self._inexact_places:,} messages, the last digits of the latitude or longitude are not "
                "those that this machine computes. They were checked to 10⁻¹² degrees only."
            )
        for path in files_of(self._run, "messages"):
            read = partial(read_table, [path], "messages", self._run.info)
            if path.suffix == ".csv":
                found.extend(check_csv(path, read))
            else:
                from mixlane.metrics.leaks.parquet_bytes import check_parquet  # its library is slow to load

                found.extend(check_parquet(path, read))
        return found


def _unmatched(batch: GroundTruth, sent: Ints, due: Ints) -> int:
    """How many rows of ``sent`` are left over if each may take one equal row of ``due`` from its own scan."""
    if sent.shape != due.shape:
        return len(sent)
    if np.array_equal(sent, due):
        return 0
    scan = pl.Series("scan", batch.heard.row_time)
    hashes = [pl.DataFrame(rows, orient="row").with_columns(scan).hash_rows() for rows in (sent, due)]
    if hashes[0].sort().equals(hashes[1].sort()):
        return 0
    both = pl.DataFrame({"hash": pl.concat(hashes), "sign": np.repeat([1, -1], len(sent))})
    return int(both.group_by("hash").agg(pl.col("sign").sum())["sign"].clip(0).sum())
