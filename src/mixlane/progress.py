"""How long work reports its progress, without knowing who listens."""

from collections.abc import Callable

Progress = Callable[[str, float, float], None]
"""Called with the stage's name, the work done and the stage's total work."""


def silent(stage: str, done: float, total: float) -> None:
    """Report to nobody."""
