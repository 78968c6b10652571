"""What is audited: a run, and how much of it can be relied on."""

from dataclasses import dataclass, field

from mixlane.metrics.trip_log import RealTimeLog, ReplayLog, TripLog
from mixlane.runs.run import Run
from mixlane.schemes.built_in import ReplayScheme
from mixlane.schemes.custom import scheme_of


@dataclass(frozen=True)
class Subject:
    run: Run
    trip_gap_s: float
    """A vehicle that has no true state for longer than this starts a new trip."""
    has_truth: bool = True
    """False if the key's true states are only estimates from the messages."""
    has_order: bool = True
    """False if the order of arrival within a scan is not known."""
    made_here: bool = False
    """True for a run that mixlane made. Only then is it known what the public bytes should be."""
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_run(cls, run: Run) -> "Subject":
        return cls(run, trip_gap_s=max(1.001, 1.5 / run.summary["input"]["rate_hz"]), made_here=True)

    @property
    def is_replay(self) -> bool:
        """Whether its messages were moved in time. No receiver relies on those."""
        return issubclass(scheme_of(self.run.info), ReplayScheme)

    def new_log(self) -> TripLog:
        if self.is_replay:
            return ReplayLog()
        return RealTimeLog(self.run.summary["vehicles"], self.trip_gap_s)
