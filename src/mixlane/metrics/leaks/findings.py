"""What a check for leaks reports."""

from dataclasses import dataclass, field


@dataclass
class Findings:
    mismatches: list[str] = field(default_factory=list)
    """Anything that is unexplained, and so could name a sender."""
    notes: list[str] = field(default_factory=list)
    """What could be checked only in part."""

    def extend(self, other: "Findings") -> None:
        self.mismatches = list(dict.fromkeys(self.mismatches + other.mismatches))
        self.notes = list(dict.fromkeys(self.notes + other.notes))
