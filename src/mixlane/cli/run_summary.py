"""A run's summary, for a reader who is no specialist."""

import shlex
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from mixlane.cli.terminal import paragraph, print_rows, say
from mixlane.report.words import bits, counted, metres, share
from mixlane.runs.folder import table_path
from mixlane.runs.run import Run
from mixlane.runs.totals import NO_COVER
from mixlane.schemes.custom import scheme_of
from mixlane.schemes.run_info import RunInfo

Rows = Iterator[tuple[str, str]]


def _gain(info: RunInfo, vehicles: pl.DataFrame) -> Rows:
    if not scheme_of(info).promises_bits:
        yield "Privacy", "this scheme guarantees no bits; the audit shows who can be followed"
        return
    each = bits(info.entropy_bits_per_message)
    yield "Privacy", f"{each} bits per message, {info.entropy_bits:,.1f} in all"
    yield "", "(a mean: 0 is a certain sender, 0.5 a toss-up between two)"
    if (known := scheme_of(info).disclosure(info)).only_swaps:
        yield "Trips followed", "as many as under the scheme none: the tracks are the true ones"
    elif known.keeps_places:
        yield "Trips followed", "expect nearly as many as under the scheme none: no points merge"
    least = vehicles.row(vehicles["bits_per_message"].arg_min() or 0, named=True)
    yield "Least covered", f"vehicle {least['vehicle']}: {bits(least['bits_per_message'])} bits per message"
    yield "No cover", f"{share(info.no_cover_share)} of vehicles"
    for reason, count in info.no_cover.items():
        yield "", f"{counted(count, 'vehicle')}: {NO_COVER[reason]}"


def _cost(info: RunInfo, vehicles: pl.DataFrame) -> Rows:
    if silenced := info.messages_silenced:
        yield "Silenced", f"{silenced:,} messages, {share(silenced / info.true_states)}"
    if info.messages_waiting is not None:
        rate = info.input.rate_hz * info.messages
        rate /= max(info.messages + info.messages_waiting, 1)
        yield "Timing", f"by ETSI's triggers: {rate:.1f} messages a second from a vehicle that is not silent"
    if info.publish_size:
        yield "Sizes", "each message carries its vehicle's length and width"
    budget, expected, realised = map(metres, (info.rms_budget, info.rms_expected, info.rms_realised))
    saturated = ", saturated" * info.saturated
    limited = "max_shift" in scheme_of(info).shared_names()
    planned = f"{expected} expected, {realised} realised (budget {budget}{saturated})"
    yield "Error (RMS)", planned if limited else realised
    if info.rms_realised > 0.0:
        worst = vehicles.row(vehicles["rms_realised"].arg_max() or 0, named=True)
        median = metres(float(np.median(vehicles["rms_realised"])))
        yield (
            "Worst off",
            f"vehicle {worst['vehicle']}: {metres(worst['rms_realised'])} RMS (median {median})",
        )
        limit = f" (limit {metres(info.max_shift)})" * limited
        yield "Largest shift", metres(info.max_shift_realised) + limit


def print_run(run: Run, out: Path) -> None:
    info, vehicles = run.info, run.vehicles.filter(pl.col("no_cover").ne_missing("no_member"))
    messages, senders = counted(info.messages, "message"), counted(info.vehicles, "vehicle")
    groups = f", in groups of up to {info.group_size}" if scheme_of(info).promises_bits else ""
    if (known := scheme_of(info).disclosure(info)).keeps_places:
        groups += f", with a pull of {known.pull:g}"
    say(f"{messages} from {senders}, scheme {info.scheme}{groups}.")
    if info.adoption is not None:
        say(f"The figures are those of its {counted(len(vehicles), 'member')}. The others send true states.")
    say()
    print_rows(
        [
            *_gain(info, vehicles),
            *_cost(info, vehicles),
            ("Messages", str(table_path(out, "messages", info.format))),
            ("Keep secret", f"{out / 'private'} (true states and senders)"),
        ]
    )
    say()
    if scheme_of(info).promises_bits and info.no_cover_share == 1.0:
        paragraph("No vehicle is protected: nearly every message can be attributed to its sender.")
    paragraph(
        "Bits measure doubt about who sent a message. They do not hide where cars are, or stop a tracker."
    )
    paragraph(
        "Trips may still be followed through these messages. To share recorded data, use `mixlane release`."
    )
    say("For senders guessed, tracking and the cost to safety, run:")
    say(f"  mixlane audit {shlex.quote(str(out))}")
