"""Looking for the mildest settings of ``shuffle`` under which few enough trips are followed."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from mixlane._numeric.randomness import Randomness
from mixlane.auditing.contest import DRAWING_LOTS
from mixlane.auditing.moved_attack import MovedResult
from mixlane.errors import ReleaseRefused, argument
from mixlane.metrics.shares import wilson_interval
from mixlane.progress import Progress
from mixlane.releasing import refusals
from mixlane.releasing.census import DAY_S
from mixlane.releasing.homes import Homes
from mixlane.releasing.kept_columns import KeptColumns
from mixlane.releasing.reasons import PARKED
from mixlane.releasing.recording import ShuffledRecording
from mixlane.releasing.refusals import LEAST_TRIPS, Failure
from mixlane.releasing.replaying import replay
from mixlane.releasing.settings import DAYS, ShuffleSettings
from mixlane.releasing.shuffling import Cut, cut
from mixlane.releasing.trial import attack_quickly, sample_of
from mixlane.releasing.trip_ends import TripEnds
from mixlane.releasing.trips import Survey
from mixlane.results import TriedSettings

DENSE_LADDER = (
    ShuffleSettings(cell_m=600.0, window_s=300.0, speed_swap=0.1),
    ShuffleSettings(cell_m=400.0, window_s=300.0),
    ShuffleSettings(cell_m=300.0, window_s=600.0),
    ShuffleSettings(cell_m=200.0, window_s=900.0, speed_swap=0.2),
    ShuffleSettings(cell_m=150.0, window_s=3600.0, speed_swap=0.25),
)
"""From long pieces and fine periods to short and coarse ones.

Every rung swaps speeds and lanes. Without that, the figure would rest on how well an attacker reads driving
style, and someone else's attacker may read it better than ours.
"""
SHORT_STEP_LADDER = (
    ShuffleSettings(cell_m=600.0, window_s=300.0),
    ShuffleSettings(cell_m=300.0, window_s=900.0, position_step_m=10.0),
    ShuffleSettings(cell_m=600.0, window_s=900.0, position_step_m=10.0, single_fixes=True),
    ShuffleSettings(
        cell_m=600.0, window_s=3600.0, position_step_m=10.0, single_fixes=True, speed_step_mps=4.0
    ),
)
"""For sparse fixes so near each other that one predicts the next to a few metres, unless both are rounded."""
LONG_STEP_LADDER = (
    ShuffleSettings(cell_m=600.0, window_s=300.0),
    ShuffleSettings(cell_m=600.0, window_s=900.0, single_fixes=True),
    ShuffleSettings(cell_m=600.0, window_s=3600.0, single_fixes=True),
    SHORT_STEP_LADDER[-1],
)
_LONG_STEP_M = 150.0
_PERIOD_COSTS = {
    300.0: 0.0,
    900.0: 0.01,
    1800.0: 0.03,
    3600.0: 0.05,
    7200.0: 0.085,
    14_400.0: 0.13,
    21_600.0: 0.155,
}
_DAY_COSTS = dict(zip(DAYS, (0.0, 0.05, 0.08), strict=True))
"""A longer period, or pooling days, is chosen only if it keeps this much more of the rows."""
_LONGEST_BEFORE_POOLING_S = 7200.0
_GOOD_KEPT, _GOOD_SPARSE_KEPT, _LEAST_KEPT = 0.87, 0.77, 0.5
"""Of the rows in which vehicles are not parked."""
_WORTH_A_RUNG = 0.02
"""A rung that keeps less than the good share is passed over if the next one keeps this much more."""
_GOOD_COUNTS, _LONG_PERIOD_S = 0.97, 900.0
"""Unless this share of the counts is good, a rung is also tried with the usual period of traffic counts."""
_TRIM_GROWTH, _LONGEST_TRIM_M = 1.2, 1200.0


class Search:
    """``days`` is one of DAYS, or ``auto`` to choose among them."""

    def __init__(
        self,
        survey: Survey,
        kept: KeptColumns,
        target: float,
        days: str,
        randomness: Randomness,
        progress: Progress,
    ) -> None:
        self._survey, self._columns, self._target, self._days = survey, kept, target, days
        self._randomness, self._progress, self._draws = randomness, progress, 0
        self._ends = TripEnds.of(survey)
        self.homes = Homes(survey, self._ends)
        self.tried: list[TriedSettings] = []
        self._failures: list[Failure] = []
        self._refusal: ReleaseRefused | None = None
        """Why the settings that keep the most could not be attacked."""
        self._most_kept = -1.0

    def fresh_draws(self) -> Randomness:
        self._draws += 1
        return self._randomness.keyed(f"release {self._draws}")

    def _cut(self, settings: ShuffleSettings) -> Cut:
        self._progress("Choosing the settings", self._draws, self._draws + 10)
        return cut(self._survey, self._ends, settings, self.fresh_draws())

    def _kept(self, made: Cut) -> float:
        return made.rows / max(self._survey.rows - self._survey.dropped.get(PARKED, 0), 1)

    def _why_unusable(self, made: Cut, homes_found: float) -> ReleaseRefused | None:
        trips = np.flatnonzero(made.per_trip)
        if self._kept(made) < _LEAST_KEPT or not len(trips):
            dropped = made.dropped | ({PARKED: 0} if len(trips) else {})
            return refusals.too_little_kept(self._survey, made.kept_share, dropped, self._days)
        if len(trips) < LEAST_TRIPS:
            return refusals.too_few(
                len(np.unique(self._survey.census.vehicle[trips])), len(trips), "the output would have"
            )
        if (best := wilson_interval(0, len(trips))[1]) > self._target:
            return ReleaseRefused(
                f"Even if none of these {len(trips):,} trips were followed, that would show only that the "
                f"share is under {best:.1%}. Record more trips, or raise {argument('max_followed')}."
            )
        if homes_found > self._target:
            return refusals.homes_found(homes_found, made.settings.trim_m, self._target)
        return None

    def usable_cut(self, settings: ShuffleSettings) -> Cut | None:
        """Cut with fresh draws, trimming more until few homes are found. None if that is of no use."""
        made = self._cut(settings)
        while (found := self.homes.found_in(made) or 0.0) > self._target:
            trim_m = round(made.settings.trim_m * _TRIM_GROWTH, -1)
            if (
                trim_m > _LONGEST_TRIM_M
                or self._kept(wider := self._cut(replace(settings, trim_m=trim_m))) < _LEAST_KEPT
            ):
                break
            made = wider
        if (refusal := self._why_unusable(made, found)) is None:
            return made
        self._note(made, None)
        if self._kept(made) > self._most_kept:
            self._most_kept, self._refusal = self._kept(made), refusal
        return None

    def _note(self, made: Cut, followed: float | None) -> None:
        parameters = made.parameters(self._survey)
        self.tried.append(
            {"parameters": parameters, "followed_end_to_end": followed, "kept_share": made.kept_share}
        )

    def passes(self, made: Cut, attack: MovedResult, *, vouched: bool) -> bool:
        """Note the outcome of an attack, which counts only if it is ``vouched`` for.

        The whole confidence interval must meet the target, so that one lucky draw does not decide.
        """
        result = attack.tracking
        self._note(made, result["followed_end_to_end"])
        if vouched and (high := result["followed_end_to_end_high"]) is not None and high <= self._target:
            return True
        self._failures.append(Failure(result, attack.floors[DRAWING_LOTS]))
        return False

    def _sample(self, made: Cut) -> ShuffledRecording:
        only = sample_of(self._survey, made)
        replayed = replay(self._survey, made, self.fresh_draws(), only=only, progress=self._progress)
        return ShuffledRecording(self._survey, made, replayed, self._columns)

    def _passes_a_trial(self, sample: ShuffledRecording) -> bool:
        return self.passes(sample.made, attack_quickly(sample, self._progress), vouched=True)

    def _with_true_counts(self, made: Cut) -> ShuffledRecording:
        """A piece goes into one period whole, so long waits in queues falsify short periods' counts."""

        def good_counts(sample: ShuffledRecording) -> float:
            figures = sample.replayed.comparison.figures(sample.replayed.borders, self._survey.rows)
            return 1.0 if (good := figures["geh_under_5_share_away"]) is None else good

        sample = self._sample(made)
        if made.settings.window_s >= _LONG_PERIOD_S or len(made.clock.edges) <= 2:
            return sample
        if (good := good_counts(sample)) < _GOOD_COUNTS and (
            longer := self.usable_cut(replace(made.settings, window_s=_LONG_PERIOD_S))
        ):
            other = self._sample(longer)
            if good_counts(other) > good:
                self._note(made, None)
                sample, other = other, sample
            other.replayed.shelf.discard()
        return sample

    def _ladder(self) -> tuple[ShuffleSettings, ...]:
        if not self._survey.timing.sparse:
            return DENSE_LADDER
        step_m = self._survey.step_m
        ladder = SHORT_STEP_LADDER if step_m < _LONG_STEP_M else LONG_STEP_LADDER
        return tuple(rung for rung in ladder if rung.single_fixes or rung.cell_m >= 2.0 * step_m)

    def _shortest_period(self, settings: ShuffleSettings, longest_s: float) -> tuple[float, float]:
        """Return the merit and the length of the period that best gives pieces company for its cost."""
        merits: dict[float, float] = {}
        for window_s, cost in _PERIOD_COSTS.items():
            if merits and (window_s > longest_s or _GOOD_KEPT - cost <= max(merits.values())):
                break
            merits[window_s] = (
                min(self._kept(self._cut(replace(settings, window_s=window_s))), _GOOD_KEPT) - cost
            )
        return max((merit, window_s) for window_s, merit in merits.items())

    def _timings(self, mildest: ShuffleSettings) -> list[tuple[str, float]]:
        """What to keep of the day, each with its period: the best choice, and then those that keep less."""
        survey, kinds = self._survey, [self._days]
        span_s = max(survey.span[1] - survey.span[0], 0.0)
        if self._days == "auto":
            kinds = (
                [kind for kind in DAYS if kind != "weekday" or survey.timing.dated]
                if span_s > DAY_S
                else ["date"]
            )
        merits, timings = [], []
        for days in kinds:
            longest_s = min(2.0 * span_s, np.inf if days == kinds[-1] else _LONGEST_BEFORE_POOLING_S)
            merit, window_s = self._shortest_period(replace(mildest, days=days), longest_s)
            merits.append(merit - _DAY_COSTS[days])
            timings.append((days, window_s))
        return timings[int(np.argmax(merits)) :]

    def promising_settings(self) -> Generator[ShuffleSettings, None, None]:
        """Those that pass a trial, mildest first."""
        ladder, good = self._ladder(), _GOOD_SPARSE_KEPT if self._survey.timing.sparse else _GOOD_KEPT
        for days, window_s in self._timings(ladder[0]):
            rungs = [replace(rung, days=days, window_s=max(rung.window_s, window_s)) for rung in ladder]
            rungs = list(dict.fromkeys(rungs))
            for rung, stronger in zip(rungs, [*rungs[1:], None], strict=True):
                if not (made := self.usable_cut(rung)):
                    continue
                if stronger and self._kept(made) < good:
                    other = self._cut(replace(stronger, trim_m=made.settings.trim_m))
                    if self._kept(other) > self._kept(made) + _WORTH_A_RUNG:
                        self._note(made, None)
                        continue
                if settings := self._tried_on_a_sample(made):
                    yield settings

    def _tried_on_a_sample(self, made: Cut) -> ShuffleSettings | None:
        """The settings, perhaps with longer periods, if they pass."""
        sample = self._with_true_counts(made)
        passed = self._passes_a_trial(sample)
        sample.replayed.shelf.discard()
        return sample.made.settings if passed else None

    def refusal(self) -> ReleaseRefused:
        return (
            refusals.followed(self._failures, self._target)
            if self._failures or not self._refusal
            else self._refusal
        )
