"""The scheme ``shuffle``: the steps of a release with settings that the user gives, and no attack."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError
from mixlane.releasing.fixes import gather_fixes
from mixlane.releasing.kept_columns import KeptColumns
from mixlane.releasing.recording import ShuffledRecording
from mixlane.releasing.replaying import replay
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.shuffling import cut
from mixlane.releasing.survey import survey
from mixlane.releasing.trip_ends import TripEnds
from mixlane.schemes.built_in import BuiltInScheme, Disclosure
from mixlane.schemes.frames import messages_frame, trace_of
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Work
from mixlane.traffic.site import SECTION_ROWS


@dataclass(frozen=True, kw_only=True)
class Shuffle(ShuffleSettings, BuiltInScheme):
    """For recorded data: trips are cut at shared borders, and the pieces are moved in time."""

    name = "shuffle"
    falls_silent = False
    key_columns = ("true_time", "trip")
    public_columns = ("pseudonym",)
    why_fixed_generation = "it replays a recording, whose own timing must not show"
    why_no_sizes = "a size would tie the pieces of a trip together"
    for_the_air = False

    def recording(self, work: Work, randomness: Randomness) -> ShuffledRecording:
        surveyed = survey(work.trace, gather_fixes(work.trace, progress=work.progress), self, work.progress)
        made = cut(surveyed, TripEnds.of(surveyed), self, randomness)
        replayed = replay(surveyed, made, randomness, measured=False, progress=work.progress)
        return ShuffledRecording(surveyed, made, replayed, KeptColumns())

    def send(self, states: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
        work = Work(trace_of(states))
        parts = self.recording(work, Randomness(rng.bytes(32))).parts(SECTION_ROWS)
        return pl.concat(messages_frame(work.trace, scans, sent) for part in parts for scans, sent in part())

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        if not info.periods:
            raise InputError("The run's summary has no `periods`. Restore it, or make the run again.")
        return Disclosure(periods=info.periods)
