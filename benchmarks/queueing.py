"""`mixlane obfuscate` with default groups against an earlier release, on long queues and on the town."""

import json
import shutil
import statistics
import tempfile
from pathlib import Path

from processes import python
from queues import queues
from released import COMMIT, TODAY, released, skipped
from results import Row
from town import town

ROUNDS = 3
LEAST_BITS = 0.995
TRACES = {"long queues": (queues, 1.5), "the town": (town, 1.0)}
"""By name: the trace, and the least that the speed may be as a multiple of the release's."""


def obfuscate(trace, out, environment):
    """The seconds taken, and the bits earned."""
    shutil.rmtree(out, ignore_errors=True)
    arguments = "obfuscate", trace, "--rms", 2, "--format", "parquet", "-o", out, "--json"
    timing, printed = python("-m", "mixlane", *arguments, environment=environment)
    return timing.seconds, json.loads(printed)["entropy_bits"]


def measure():
    """The two take turns, so that a machine whose speed drifts slows both alike. The first round compiles."""
    for name, (trace, least) in TRACES.items():
        work, target = f"`obfuscate` on {name}", f"at least {least}× as fast, {LEAST_BITS:.1%} of the bits"
        if (earlier := released()) is None:
            yield skipped(work, target)
            continue
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "out")
            rounds = [[obfuscate(trace(), out, tree) for tree in (earlier, TODAY)] for _ in range(ROUNDS + 1)]
        speed = statistics.median(before / now for (before, _), (now, _) in rounds[1:])
        (_, bits_before), (_, bits_now) = rounds[-1]
        bits = bits_now / bits_before
        measured = f"{speed:.2f}× as fast as {COMMIT}, {bits:.2%} of its bits"
        yield Row(work, measured, target, speed >= least and bits >= LEAST_BITS)
