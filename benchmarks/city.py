"""Auditing and the other schemes on the town, each against `obfuscate --rms 3`."""

import statistics
import tempfile
from pathlib import Path

import polars as pl
from processes import command
from results import Row
from town import town, write_longer

RULES = ("c2c-cc", "j2945", "csp", "cpn", "caps", "mix-zones", "split-gap")
WARM_UP_S = 60


def obfuscate(trace, out, *flags):
    return command("obfuscate", trace, "--format", "parquet", *(flags or ("--rms", 3)), out=out)


def compile_everything(folder):
    short = folder / "short.parquet"
    pl.scan_parquet(town()).filter(pl.col("time") < pl.min("time") + WARM_UP_S).sink_parquet(short)
    for flags in (*(("--scheme", name) for name in (*RULES, "shuffle")), ()):
        obfuscate(short, folder / "out", *flags)
    command("audit", folder / "out")


def against(yardstick, work, timing, most, most_gb=None):
    ratio = timing.seconds / yardstick.seconds
    measured = f"{ratio:.1f}× `obfuscate --rms 3` ({timing.seconds:.0f} s), {timing.memory_gb:.2f} GB"
    target = f"at most {most}×" + (f", under {most_gb} GB" if most_gb else "")
    return Row(work, measured, target, ratio <= most and timing.memory_gb < (most_gb or float("inf")))


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder, trace = Path(name), town()
        out = folder / "out"
        compile_everything(folder)
        joint = statistics.median_low(obfuscate(trace, out) for _ in range(3))
        audit = command("audit", out)
        yield against(joint, "`audit` of that run", audit, 5, 2)

        rules = {name: obfuscate(trace, out, "--scheme", name) for name in RULES}
        slowest = max(rules, key=lambda name: rules[name].seconds)
        yield against(joint, f"The slowest pseudonym scheme, `{slowest}`", rules[slowest], 1)
        yield against(joint, "One pass of `shuffle`", obfuscate(trace, out, "--scheme", "shuffle"), 1.5, 2)

        write_longer(folder / "long.parquet", 10)
        obfuscate(folder / "long.parquet", out)
        long = command("audit", out)
        ratio = long.per_message / audit.per_message
        measured, met = (
            f"{ratio:.2f}× the time per message, {long.memory_gb:.2f} GB",
            ratio <= 1.3 and long.memory_gb < 4,
        )
        yield Row("`audit` with ten times the messages", measured, "at most 1.3×, under 4 GB", met)
