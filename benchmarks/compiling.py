"""The processor time that the first `mixlane demo` spends compiling, against an earlier release."""

import statistics
import tempfile
from pathlib import Path

from processes import python
from released import COMMIT, TODAY, released, skipped
from results import Row

MOST_SHARE = 0.6


def compiling_seconds(environment):
    """The processor time of a demo that starts with an empty cache, less that of the next one."""
    with tempfile.TemporaryDirectory() as folder:
        environment = environment | {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}
        cold, warm = (
            python("-m", "mixlane", "demo", "-o", Path(folder, "demo"), environment=environment)[0]
            for _ in range(2)
        )
    return cold.processor_seconds - warm.processor_seconds


def measure():
    """The release is measured between two runs of today's code, in case the machine's speed drifts."""
    work, target = "Compiling for the first `demo`", f"at most {MOST_SHARE:.0%}"
    if (earlier := released()) is None:
        yield skipped(work, target)
        return
    first, before, second = map(compiling_seconds, (TODAY, earlier, TODAY))
    now = statistics.mean([first, second])
    measured = f"{now / before:.0%} of the processor time of {COMMIT} ({now:.0f} s)"
    yield Row(work, measured, target, now <= MOST_SHARE * before)
