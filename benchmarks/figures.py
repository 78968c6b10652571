"""The measured figures of the docs, other than speed, as Markdown. Takes the sample data's folder."""

import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
from platoons import share_of_optimum
from uncut import shares_of_uncut

import mixlane
from mixlane.report.words import COLUMNS

TRACES = {
    "US-101": "ngsim/us101.csv",
    "Songdo": "songdo/U_video_cut.csv",
    "OpenACC": "openacc/dynamic_part5.csv",
    "SUMO grid": "sumo/fcd_60s.csv",
}
SCENES = 40


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|", flush=True)


def bits_by_group_size(traffic):
    for rms in (1, 2, 3, 5):
        runs = (mixlane.obfuscate(traffic, rms, group_size=size) for size in (2, 3, 6, 12))
        yield f"{rms} m", *(f"{run.summary['entropy_bits_per_message']:.3f}" for run in runs)


def against_uncut(name, traffic):
    ours, uncut = np.transpose(list(shares_of_uncut(traffic, SCENES)))
    unlimited = np.array([bits for bits, _ in shares_of_uncut(traffic, SCENES, max_shift=1e4)])
    return name, f"{ours.sum() / uncut.sum():.1%}", f"{(unlimited / uncut).min():.1%}"


def main(data):
    if not data.is_dir():
        sys.exit(f"{data} is no folder. Name the folder of sample data that docs/figures.md describes.")
    traces = {name: mixlane.read(data / file) for name, file in TRACES.items()}
    traces["SUMO junction"] = mixlane.read(str(files("mixlane") / "data" / "junction.parquet"))
    for name, traffic in traces.items():
        results = mixlane.compare(traffic, [1, 2, 3], seed=1)["results"]
        results = [r for r in results if r["scheme"] not in ("laplace", "geo-ind") or r["rms_budget"] == 2]
        rows = ([column.cell(result) for column in COLUMNS] for result in results)
        table(f"{name}: {traffic}", [column.title for column in COLUMNS], rows)
    table("Group size", ("RMS", "Pairs", "3", "6", "12"), bits_by_group_size(traces["US-101"]))
    crowded = (against_uncut(name, traces[name]) for name in traces if name != "OpenACC")
    table("Against one uncut group", ("Traffic", "All scenes", "Worst scene, with no shift limit"), crowded)
    trips = ("dynamic_part5.csv", "handling_part40.csv")
    online = ((trip, f"{share_of_optimum(data / 'openacc', trip):.1%}") for trip in trips)
    table("Online against offline", ("Trip", "Share of the optimum"), online)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).resolve().parents[2] / "shared" / "data")
