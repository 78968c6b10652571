"""Looking for the mildest settings of ``shuffle`` under which few enough trips are followed."""

import shutil
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import polars as pl

from mixlane._numeric.memory import return_freed_memory
from mixlane._numeric.randomness import Randomness
from mixlane.attacks.learned.tracker import Learned
from mixlane.auditing.contest import prepared_contest
from mixlane.auditing.subject import Subject
from mixlane.errors import ReleaseRefused, argument
from mixlane.files import scratch_folder
from mixlane.metrics.shares import wilson_interval
from mixlane.metrics.usefulness import SurveyedInput
from mixlane.progress import Progress
from mixlane.results import FollowedShare, TriedSettings, Usefulness
from mixlane.runs.engine import obfuscate
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.pools import thread_pool
from mixlane.runs.run import Run, batches
from mixlane.schemes.frames import plain_values
from mixlane.releasing.adapter import Shuffle
from mixlane.traffic.table import Trace, Traffic

LADDER = (
    Shuffle(cell_m=600.0, window_s=300.0, speed_swap=0.1),
    Shuffle(cell_m=400.0, window_s=300.0),
    Shuffle(cell_m=300.0, window_s=600.0),
    Shuffle(cell_m=200.0, window_s=900.0, speed_swap=0.2),
    Shuffle(cell_m=150.0, window_s=3600.0, speed_swap=0.25),
)
"""From long pieces and fine periods to short and coarse ones.

Every rung swaps speeds and lanes. Without that, the figure would rest on how well an attacker reads driving
style, and someone else's attacker may read it better than ours.
"""
LEAST_VEHICLES = 200
"""With fewer in the output, our attacker learns too little to stand for a real one."""
_GOOD_KEPT, _LEAST_KEPT = 0.87, 0.5
_WORTH_A_RUNG = 0.02
"""A rung that keeps less than the good share is passed over if the next one keeps this much more."""
_GOOD_COUNTS, _LONG_PERIOD_S = 0.97, 900.0
"""Unless this share of the counts is good, a rung is also tried with the usual period of traffic counts."""


def kept_share(run: Run, traffic: Traffic) -> float:
    """Of the messages, at the rate at which the run was written."""
    thinning = round(run.summary["message_interval_s"] * traffic.summary["rate_hz"])
    return min(run.summary["messages"] * thinning / len(traffic), 1.0)


def published_vehicles(run: Run) -> int:
    return int((run.vehicles["messages"] > 0).sum())


@dataclass
class Search:
    traffic: Traffic
    max_followed: float
    randomness: Randomness
    progress: Progress
    tried: list[TriedSettings] = field(default_factory=list)
    _draws: int = 0
    _most_kept: Run | None = None

    def shuffle(self, scheme: Shuffle, out: Path, format: str = "parquet") -> Run:
        """With draws that no other run of this search has."""
        self._draws += 1
        return_freed_memory()
        seed = int.from_bytes(self.randomness.bytes("release", self._draws, 1, 32).tobytes())
        return obfuscate(
            self.traffic, scheme=scheme, seed=seed, out=out, format=format, progress=self.progress
        )

    @cached_property
    def _surveyed(self) -> SurveyedInput:
        return SurveyedInput(Trace(self.traffic))

    def usefulness(self, run: Run) -> Usefulness:
        own = run.summary

        def published() -> Iterator[pl.DataFrame]:
            for batch in read_ground_truth(run):
                self.progress("Measuring usefulness", batch.truth.first_row, 2 * own["messages"])
                yield batch.messages.with_columns(batch.key.select("vehicle_index", "true_time"))

        return self._surveyed.usefulness(
            published(), periods=own["periods"], borders=own["borders"], gap_m=own["parameters"]["gap_m"]
        )

    def _with_true_counts(self, scheme: Shuffle, run: Run, folder: Path) -> tuple[Shuffle, Run]:
        """A piece goes into one period whole, so long waits in queues falsify short periods' counts."""
        if scheme.window_s >= _LONG_PERIOD_S or len(run.summary["periods"]) <= 2:
            return scheme, run
        good = self.usefulness(run)["geh_under_5_share_away"]
        if good is None or good >= _GOOD_COUNTS:
            return scheme, run
        longer = replace(scheme, window_s=_LONG_PERIOD_S)
        other = self.shuffle(longer, folder)
        if not self.is_usable(other) or (self.usefulness(other)["geh_under_5_share_away"] or 0.0) <= good:
            return scheme, run
        self._note(run, None)
        return longer, other

    def is_usable(self, run: Run) -> bool:
        return kept_share(run, self.traffic) >= _LEAST_KEPT and published_vehicles(run) >= LEAST_VEHICLES

    def passes(self, run: Run, attack: FollowedShare) -> bool:
        """The whole confidence interval must meet the target, so that one lucky draw does not decide."""
        self._note(run, attack["followed_end_to_end"])
        return attack["followed_end_to_end_high"] <= self.max_followed

    def _note(self, run: Run, followed: float | None) -> None:
        parameters = plain_values(run.summary["parameters"])
        self.tried.append(
            {
                "parameters": parameters,
                "followed_end_to_end": followed,
                "kept_share": kept_share(run, self.traffic),
            }
        )
        if self._most_kept is None or run.summary["messages"] > self._most_kept.summary["messages"]:
            self._most_kept = run

    def _check_enough_trips(self, run: Run) -> None:
        """No attack is worth running if even a perfect result would not meet the target."""
        trips = pl.concat(keys["trip"].unique() for keys in batches(run, "key")).n_unique()
        best = wilson_interval(0, trips)[1]
        if best > self.max_followed:
            raise ReleaseRefused(
                f"Even if none of these {trips:,} trips were followed, that would show only that the share "
                f"is under {best:.1%}. Record more trips, or raise {argument('max_followed')}."
            )

    def _attack(self, run: Run) -> FollowedShare:
        with thread_pool() as pool:
            contest = prepared_contest(
                run.summary, {Learned.name: Learned()}, (), pool, Subject.of_run(run).new_log
            )
            for batch in read_ground_truth(run):
                self.progress("Attacking a trial", batch.truth.first_row, 2 * run.summary["messages"])
                contest.add(batch)
            return contest.result()

    def promising_settings(self) -> Generator[Shuffle, None, None]:
        """Those that pass a trial, mildest first."""
        with scratch_folder() as folder:
            runs: dict[int, Run] = {}

            def trial(rung: int) -> Run:
                if rung not in runs:
                    runs[rung] = self.shuffle(LADDER[rung], Path(folder, str(rung), "trial"))
                return runs[rung]

            for rung, scheme in enumerate(LADDER):
                run, kept = trial(rung), kept_share(trial(rung), self.traffic)
                wasteful = (
                    kept < _GOOD_KEPT
                    and rung + 1 < len(LADDER)
                    and kept_share(trial(rung + 1), self.traffic) > kept + _WORTH_A_RUNG
                )
                if self.is_usable(run):
                    self._check_enough_trips(run)
                if wasteful or not self.is_usable(run):
                    self._note(run, None)
                else:
                    chosen, run = self._with_true_counts(scheme, run, Path(folder, str(rung), "longer"))
                    if self.passes(run, self._attack(run)):
                        yield chosen
                shutil.rmtree(Path(folder, str(rung)))

    def refusal(self) -> ReleaseRefused:
        more = "Record more vehicles on the same roads, or a longer stretch of road or time"
        attacked = [
            one["followed_end_to_end"] for one in self.tried if one["followed_end_to_end"] is not None
        ]
        if attacked:
            return ReleaseRefused(
                f"No settings keep the share of trips followed safely under {self.max_followed:.1%}. The "
                f"best gave {min(attacked):.1%}, and the target must also hold for the top of its 95% "
                f"confidence interval. {more}, or raise {argument('max_followed')}."
            )
        assert self._most_kept is not None
        dropped, kept = self._most_kept.summary["dropped"], kept_share(self._most_kept, self.traffic)
        if kept < _LEAST_KEPT:
            reason = max(dropped, key=dropped.__getitem__)
            return ReleaseRefused(
                f"The traffic is too thin or its trips too short: at best {kept:.0%} of the messages could "
                f"be kept, and most of the others lie {reason}. {more}."
            )
        return ReleaseRefused(
            f"Fewer than {LEAST_VEHICLES} vehicles would be left in the output, too few to train an attacker "
            f"that could vouch for it. {more}."
        )
