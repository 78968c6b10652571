"""What is audited: a run, and how much of it can be relied on."""

from dataclasses import dataclass, field

from mixlane.metrics.trip_log import RealTimeLog
from mixlane.runs.run import Run
from mixlane.traffic.trips import longest_pause_s


@dataclass(frozen=True)
class Subject:
    run: Run
    has_truth: bool = True
    """False if the key's true states are only estimates from the messages."""
    has_order: bool = True
    """False if the order of arrival within a scan is not known."""
    made_here: bool = False
    """True for a run that mixlane made. Only then is it known what the public bytes should be."""
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_run(cls, run: Run) -> "Subject":
        return cls(run, made_here=True)

    def new_log(self) -> RealTimeLog:
        return RealTimeLog(self.run.info.vehicles, longest_pause_s(self.run.info.interval_s))
