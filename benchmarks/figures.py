"""The tables of docs/figures.md, other than speed, as Markdown. Name some parts to print only those.

The parts `town`, `fleet`, `adoption`, `pull`, `protection` and `release` need only a clone. The others are
skipped where their data is absent.
"""

import argparse
import contextlib
import functools
import itertools
import tempfile
from importlib.resources import files
from pathlib import Path

import numpy as np
import polars as pl
from platoons import share_of_optimum
from protection import cut, screen
from town import town
from uncut import shares_of_uncut

import mixlane
from mixlane.report import words

ROOT = Path(__file__).resolve().parents[1]
TRACES = {
    "US-101": "ngsim/us101.csv",
    "Songdo": "songdo/U_video_cut.csv",
    "OpenACC": "openacc/dynamic_part5.csv",
    "SUMO grid": "sumo/fcd_60s.csv",
}
ADOPTIONS = (0.1, 0.3, 0.6, 1.0)
RADIO_LOSSES = (0.0, 0.05)
ON_BOLOGNA = ("joint", "swap", "slow", "csp", "mix-zones")
PULLS_ON_A_CUT = (0.5, 0.8, 0.99, 1.0)
SCENES = 40


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(
            "|",
            " | ".join(cell.replace("\n", " ").replace(words.NOT_MEASURED, "-") for cell in row),
            "|",
            flush=True,
        )


def city_row(result):
    hand_tuned = max(
        result["followed_by_kalman"], result["followed_by_informed"], result["control_nearest_ends"]
    )
    scheme, followed, *costs = (column.cell(result) for column in words.HEADLINE_COLUMNS)
    others = (
        *map(words.share, (result["followed_by_learned-motion"], hand_tuned, result["joints_right"])),
        words.metres(result["sighting_median_m"]),
    )
    return scheme, words.bits(result["entropy_bits_per_message_measured"]), followed, *others, *costs


def city(name, trace, schemes):
    traffic = mixlane.read(trace)
    results = mixlane.compare(traffic, 3, schemes=schemes, seed=1)["results"]
    header = (
        "Scheme",
        "Bits",
        "Followed",
        "Without style",
        "Not learned",
        "Joints right",
        "From a sighting",
        "Silent",
        "Missed",
        "False",
    )
    table(f"{name}: {traffic}", header, map(city_row, results))


@contextlib.contextmanager
def stored_run(trace, rms, **options):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        yield mixlane.obfuscate(mixlane.read(trace), rms, seed=1, out=out, format="parquet", **options)


@functools.cache
def audited_fleet(trace, loss, adoption):
    """The audit of `fleet`, and the expected error of the car that has the largest."""
    with stored_run(
        trace, 3, scheme=mixlane.Scheme.named("fleet", radio_loss=loss), adoption=adoption
    ) as run:
        result = mixlane.audit(run)
        assert result["consistent"], result["mismatches"]
        return result, run.vehicles["rms_expected"].max()


def privacy_cells(result):
    followed = f"{words.share(result['followed_end_to_end'])} ({words.interval(result)})"
    return words.bits(result["entropy_bits_per_message_measured"]), followed


def warning_cells(result, *receivers):
    for who in receivers:
        false = result[f"{who}warnings_false_share"]
        yield "-" if false is None else f"{words.missed_warnings(result, who)}, {words.share(false)}"


def fleet_rows(name, trace):
    with stored_run(trace, 3) as run:
        of_joint = run.summary["entropy_bits"]
    for loss in RADIO_LOSSES:
        result, worst = audited_fleet(trace, loss, 1.0)
        yield (
            name,
            words.share(loss),
            words.share(result["entropy_bits_promised"] / of_joint),
            *privacy_cells(result),
            f"{result['rms_expected']:.2f} m, {worst:.2f} m",
            *warning_cells(result, "", words.COOPERATIVE, words.ROADSIDE),
        )


def fleets(cities):
    header = ("Traffic", "Radio loss", "Of `joint`'s bits", "Bits", "Followed", "RMS: all, worst car")
    rows = (row for one in cities.items() for row in fleet_rows(*one))
    table("`fleet` at 3 m", (*header, "By messages alone", "Member", "Roadside unit"), rows)


def adoption_row(trace, adoption):
    result, _ = audited_fleet(trace, 0.0, adoption)
    warnings = warning_cells(result, words.COOPERATIVE, words.OUTSIDER, words.ROADSIDE)
    return words.share(adoption), *privacy_cells(result), *warnings


def adoptions(trace):
    header = ("Adoption", "Bits", "Followed", "Member", "No member", "Roadside unit")
    table("Adoption of `fleet` in the town, at 3 m", header, (adoption_row(trace, one) for one in ADOPTIONS))


def receivers_table(title, rows):
    """`rows` gives a label and an audit."""
    header = ("Scheme", "Bits", "Followed", "By messages alone", "Member", "Roadside unit")
    cells = (
        (label, *privacy_cells(result), *warning_cells(result, "", words.COOPERATIVE, words.ROADSIDE))
        for label, result in rows
    )
    table(title, header, cells)


def whole_audit(trace, rms, **options):
    with stored_run(trace, rms, **options) as run:
        return mixlane.audit(run)


def pulls(trace):
    schemes = {pull: mixlane.Scheme.named("joint", pull=pull) for pull in (0, *PULLS_ON_A_CUT)}
    whole = ((f"pull {pull}", whole_audit(trace, 3, scheme=schemes[pull])) for pull in (0, 0.5, 1))
    receivers_table("The pull in the town, at 3 m", whole)
    part = cut(trace)
    runs = ((pull, mixlane.obfuscate(part, 3, scheme=schemes[pull], seed=1)) for pull in PULLS_ON_A_CUT)
    receivers_table("The same on its cut", ((f"pull {pull}", mixlane.audit(run)) for pull, run in runs))


def screen_row(label, result):
    shares = (
        words.share(result[key]) for key in ("followed_end_to_end", "followed_when_told") if key in result
    )
    return label, " → ".join(shares), words.missed_warnings(result, words.COOPERATIVE)


def protection(cities):
    for name, trace in cities.items():
        rows = itertools.starmap(screen_row, screen(trace))
        table(f"The search on a cut: {name}", ("Setting", "Followed", "Members miss"), rows)
    best = ((name, whole_audit(trace, 5, scheme="fleet", group_size=12)) for name, trace in cities.items())
    receivers_table("`fleet` at 5 m in groups of 12", best)


def release_rows(name, trace):
    """A row of each of the three tables of releases."""
    summary = mixlane.release(mixlane.read(trace), seed=1).summary
    settings, useful, controls = (summary[key] for key in ("parameters", "usefulness", "controls"))

    def change(before, after):
        return "-" if after is None else f"{words.share(before)} → {words.share(after)}"

    claim = (
        "1 fix" if settings["single_fixes"] else f"{settings['cell_m']:g} m",
        f"{words.duration(settings['window_s'])}, {settings['days']}",
        f"{words.share(summary['followed_end_to_end'])} ({words.interval(summary)})",
        *map(words.share, (controls["nearest_ends"], controls["drawing_lots"], controls["joints_listed"])),
        *map(words.share, (controls["known_answer_followed"], summary["followed_with_half_the_times"])),
    )
    questions = (
        change(controls["known_answer_joints_right"], summary["joints_right"]),
        f"{words.metres(summary['sighting_median_m'])}, {words.metres(summary['sighting_p95_m'])}",
        change(controls["known_answer_vehicles_followed"], summary["vehicles_followed"]),
        change(summary["singled_out_before"]["picked_out"], summary["singled_out"]["picked_out"]),
        change(summary["homes_found_before"], summary["homes_found"]),
        words.share(summary["homes_found_by_extending"]),
    )
    braking = "{hard_braking_kept:,} of {hard_braking_input:,}, and {hard_braking_invented:,}"
    uses = (
        words.share(summary["kept_share"]),
        f"{useful['busy_cells']:,}",
        words.share(useful["mean_speed_error"]),
        f"{useful['count_shortfall']:.0%}",
        words.share(useful["geh_under_5_share_away"]),
        "-" if useful["hard_braking_input"] is None else braking.format(**useful),
    )
    return [(name, *cells) for cells in (claim, questions, uses)]


RELEASE_TABLES = {
    "Releases: the claim": "Pieces|Period|Followed|Nearest ends|Lots|Joints listed|Told all times|Told half",
    "Releases: three questions": "Joints right|From a sighting|Ids followed|Singled out|Homes found|By "
    "extending",
    "Releases: usefulness": "Kept|Busy cells|Speed error|Counts low by|GEH under 5|Hard braking kept, and "
    "invented",
}


def thinned(trace, step_s):
    """Every vehicle's position at every `step_s` seconds of its own, with no velocity."""
    traffic = mixlane.read(trace)
    every = round(step_s * traffic.summary["rate_hz"])
    fixes = traffic.to_frame().filter(pl.int_range(pl.len()).over("vehicle") % every == 0)
    return fixes.select("time", "vehicle", "x", "y")


def releases(data, cities):
    with tempfile.TemporaryDirectory() as folder:
        mixlane.simulate(out=Path(folder, "commuters.parquet"), days=28, seed=1)
        shuttles = data / "chicago" / "shuttles.parquet"
        traces = {"Chicago shuttles": shuttles} if shuttles.exists() else {}
        traces |= {"Commuters": Path(folder, "commuters.parquet"), **cities}
        traces |= {f"{name} at {step} s": thinned(cities[name], step) for name in cities for step in (30, 60)}
        rows = [release_rows(name, trace) for name, trace in traces.items()]
    for (title, header), own in zip(RELEASE_TABLES.items(), zip(*rows, strict=True), strict=True):
        table(title, ("Traffic", *header.split("|")), own)


def real_rows(traces):
    wanted = (
        "Scheme",
        "Promised",
        "Measured",
        "Guessed",
        "Within 1.5 m",
        "Missed",
        "False",
        "Co-op missed",
        "Co-op false",
    )
    columns = [column for column in words.COLUMNS if column.title in wanted]
    yield "Traffic", *(column.title for column in columns)
    for name in ("US-101", "Songdo", "OpenACC"):
        for result in mixlane.compare(traces[name], [1, 2, 3], schemes=["joint", "gaussian"], seed=1)[
            "results"
        ]:
            yield name, *(column.cell(result) for column in columns)


def bits_by_group_size(traffic):
    for rms in (1, 2, 3, 5):
        runs = (mixlane.obfuscate(traffic, rms, group_size=size) for size in (2, 3, 6, 12))
        yield f"{rms} m", *(f"{run.summary['entropy_bits_per_message']:.3f}" for run in runs)


def bits_by_pull(traffic):
    for rms in (1, 2, 3, 5):
        schemes = (mixlane.Scheme.named("joint", pull=pull) for pull in (1, 0.5, 0))
        runs = (mixlane.obfuscate(traffic, rms, scheme=scheme) for scheme in schemes)
        yield f"{rms} m", *(f"{run.summary['entropy_bits_per_message']:.3f}" for run in runs)


def against_uncut(name, traffic):
    ours, uncut = np.transpose(list(shares_of_uncut(traffic, SCENES)))
    unlimited = np.array([bits for bits, _ in shares_of_uncut(traffic, SCENES, max_shift=1e4)])
    return name, f"{ours.sum() / uncut.sum():.1%}", f"{(unlimited / uncut).min():.1%}"


def short_traces(data):
    traces = {name: mixlane.read(data / file) for name, file in TRACES.items()}
    traces["SUMO junction"] = mixlane.read(str(files("mixlane") / "data" / "junction.parquet"))
    header, *rows = real_rows(traces)
    table("Real traffic", header, rows)
    table("Group size", ("RMS", "Pairs", "3", "6", "12"), bits_by_group_size(traces["US-101"]))
    table("Pull", ("RMS", "1", "0.5", "0"), bits_by_pull(traces["US-101"]))
    crowded = (against_uncut(name, traces[name]) for name in traces if name != "OpenACC")
    table("Against one uncut group", ("Traffic", "All scenes", "Worst scene, with no shift limit"), crowded)
    trips = ("dynamic_part5.csv", "handling_part40.csv")
    online = ((trip, f"{share_of_optimum(data / 'openacc', trip):.1%}") for trip in trips)
    table("Online against offline", ("Trip", "Share of the optimum"), online)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help="town, fleet, adoption, pull, protection, release, bologna or real"
    )
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data", help="the sample data")
    parser.add_argument("--bologna", type=Path, default=ROOT / "build" / "bologna.parquet", help="its trace")
    given = parser.parse_args()
    bologna = {"Bologna": given.bologna} if given.bologna.exists() else {}
    parts = {
        "town": (ROOT, lambda: city("The town", town(), ["all"])),
        "fleet": (ROOT, lambda: fleets({"The town": town()} | bologna)),
        "adoption": (ROOT, lambda: adoptions(town())),
        "pull": (ROOT, lambda: pulls(town())),
        "protection": (ROOT, lambda: protection({"The town": town()} | bologna)),
        "release": (ROOT, lambda: releases(given.data, {"The town": town()} | bologna)),
        "bologna": (given.bologna, lambda: city("Bologna", given.bologna, ON_BOLOGNA)),
        "real": (given.data, lambda: short_traces(given.data)),
    }
    if not set(given.parts) <= set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    for name in given.parts or parts:
        needed, run = parts[name]
        if needed.exists():
            run()
        else:
            print(f"\nSkipped {name}: {needed} is absent. docs/figures.md says where to get it.")


if __name__ == "__main__":
    main()
