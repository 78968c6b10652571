"""`release` of the town against `obfuscate --rms 3`, and of ten towns against one."""

import statistics
import tempfile
from pathlib import Path

from city import against, obfuscate
from processes import command
from results import Row
from town import town, write_longer


def release(trace, out):
    return command("release", trace, "--format", "parquet", "--seed", 1, out=out)


def measure():
    with tempfile.TemporaryDirectory() as name:
        out, long = Path(name) / "out", Path(name) / "long.parquet"
        obfuscate(town(), out, "--scheme", "shuffle")  # compiles
        joint = statistics.median_low(obfuscate(town(), out) for _ in range(3))
        one = release(town(), out)
        yield against(joint, "`release`", one, 8, 2)
        write_longer(long, 10)
        ten = release(long, out)
        ratio = ten.seconds / 10 / one.seconds
        yield Row(
            "`release` with ten times the messages",
            f"{ratio:.2f}× the time per message ({ten.seconds:.0f} s), {ten.memory_gb:.2f} GB",
            "at most 1.2×, under 2 GB",
            ratio <= 1.2 and ten.memory_gb < 2,
        )
