"""The two pages of a release, from a summary written by hand."""

import re
import shutil
from dataclasses import asdict

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect, sync_playwright

from mixlane.releasing.settings import ShuffleSettings
from mixlane.report.datasheet import datasheet
from mixlane.report.release_page import Examples, private_page

NAME = "</script><img src=x onerror=alert(1)>"
PARAMETERS = asdict(ShuffleSettings(ids="trips"))


def followed(share):
    key = "followed_end_to_end"
    return {key: share, f"{key}_low": share * 0.9, f"{key}_high": share * 1.1}


def summary(top_speed=40, lone_trip=0.0, start=12.3, note="a note", braking=3):
    """The arguments are facts about single trips or the input, which the datasheet must not show."""
    speeds = [0.3, 0.2, 0.4, 0.099] + [0.0] * (top_speed - 4) + [0.001]
    usefulness = {"messages_input": 100_000, "cell_m": 50.0, "busy_vehicles": 20, "mean_speed_error": 0.012}
    usefulness |= {"busy_cells": 80, "geh_under_5_share": 0.85, "speed_distance_mps": 0.21}
    usefulness |= {"busy_cells_away": 0, "geh_under_5_share_away": None, "speed_bin_mps": 1.0}
    usefulness |= {"speed_shares_input": speeds, "speed_shares_published": speeds}
    usefulness |= {"hard_braking_input": braking, "hard_braking_kept": 1, "hard_braking_invented": 2}
    usefulness |= {"count_shortfall": 0.08}
    controls = dict.fromkeys(("nearest_ends", "drawing_lots"), 0.004) | {
        "joints_listed": 0.99,
        "thinned_joints_right": None,
    }
    controls |= {f"known_answer_{name}": 0.9 for name in ("followed", "joints_right", "vehicles_followed")}
    provenance = {"version": "0.1.0", "made": "2024-05-06", "seeded": False, "timezone": None}
    provenance |= {"first_time": f"{start} s", "last_time": "600 s", "columns_left_out": [note]}
    singled_out = {"picked_out": lone_trip, "trip_learned": lone_trip}
    return followed(0.064) | {
        "controls": controls,
        "provenance": provenance | {"files": [{"name": NAME + note, "sha256": "0" * 64}]},
        **{"joints": 999, "joints_right": 0.2, "sighting_median_m": 400.0, "sighting_p95_m": 900.0},
        **{"singled_out": singled_out, "singled_out_before": singled_out, "vehicles_followed": 0.064},
        **{"usual_ends": 100, "homes_found": 0.05, "homes_found_before": 1.0 - lone_trip},
        **{"own_fixes": False, "time_kind": "seconds", "kept_columns": [], "columns": {"pseudonym": "Int64"}},
        "vehicles": 501,
        "homes_found_by_extending": 0.4,
        "messages": 88_000,
        "message_interval_s": 0.1,
        "crs": None,
        "notes": [note],
        "input": {"notes": [note], "left_out": {"repeated": braking}},
        "max_shift_realised": start,
        "followed_with_half_the_times": 0.11,
        "followed_by_chance": 0.004,
        "max_followed": 0.1,
        "trips": 501,
        "by_trip_length": [
            {"from_s": 0.0, "to_s": 60.0, "trips": 500} | followed(0.064),
            {"from_s": 600.0, "to_s": None, "trips": 1} | followed(lone_trip),
        ],
        "trackers": {
            "learned": {"followed_end_to_end_by_place": 0.064, "followed_end_to_end_by_sender": 0.06}
        },
        "kept_share": 0.88,
        "pieces": 1500,
        "parameters": PARAMETERS,
        "periods": [start, 300.0, 600.0],
        "borders": {"x": [210.0], "y": []},
        "dropped": {"beside a border": 9000, "in a piece in which the vehicle parks": braking},
        "usefulness": usefulness,
        "tried": [
            {"parameters": PARAMETERS, "followed_end_to_end": share, "kept_share": 0.88}
            for share in (None, 0.064)
        ],
    }


def examples():
    time = np.arange(60.0)
    true = pl.DataFrame({"time": time, "x": 10 * time, "y": 0.0})
    pieces = [
        part.with_columns(true_time="time", time=pl.col("time") + moved)
        for part, moved in ((true[:20], 100), (true[22:], -17))
    ]
    stranger = pieces[1].with_columns(y=pl.col("x") - 220, time=pl.col("time") + 40)
    trip = {"true": true, "pieces": pieces}
    return Examples(
        [
            trip | {"vehicle": NAME, "followed": False, "guess": [pieces[0], stranger]},
            trip | {"vehicle": "b", "followed": True, "guess": pieces},
        ],
        true.select("x", "y").to_numpy(),
    )


def test_the_datasheet_shows_nothing_of_single_trips_or_of_the_input():
    other = summary(top_speed=61, lone_trip=0.9, start=47.1, note="home.csv", braking=7)
    assert datasheet(other) == datasheet(summary())
    assert private_page(other, examples()) != private_page(summary(), examples())


def test_the_datasheet_gives_the_figures_and_claims_no_more():
    page = datasheet(summary(braking=50))
    assert not re.search("<script|anonym|Private|lat, lon", page)
    for text in (
        "follows 6.4% of",
        "keeps 88% of",
        "5 to 8%",
        ">11%<",
        ">2%<",
        "no such cell",
        "no proof",
        "8% too low",
    ):
        assert text in page
    assert "lat, lon" in datasheet(summary() | {"crs": "EPSG:32632"})


def test_a_page_without_examples_has_no_map():
    assert "<canvas" not in private_page(summary(), Examples([], np.zeros((0, 2))))


def test_both_pages_work_offline_on_a_phone(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    pages = {"datasheet.html": datasheet(summary()), "report.html": private_page(summary(), examples())}
    trouble, requests = [], []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page(
            viewport={"width": 420, "height": 800}
        )
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda request: requests.append(request.url))
        for name, text in pages.items():
            (tmp_path / name).write_text(text, encoding="utf-8")
            page.goto((tmp_path / name).as_uri())
            overflowing = (
                "[...document.querySelectorAll('html, .scroll')].some(e => e.scrollWidth > e.clientWidth)"
            )
            assert not page.evaluate(overflowing)

        assert page.locator("#trip option").all_text_contents() == [f"{NAME} (not followed)", "b (followed)"]
        expect(page.locator("#sent-time")).to_have_text("piece 2 of 2, published 17 s earlier")
        expect(page.locator("#outcome")).to_contain_text(
            "after piece 1 of 2, the attacker went on with a wrong"
        )
        picture = page.evaluate("document.getElementById('after').toDataURL()")
        page.click("#play")
        expect(page.locator("#clock")).not_to_have_text(re.compile("3[567] s"))
        assert page.evaluate("document.getElementById('after').toDataURL()") != picture
        page.select_option("#trip", index=1)
        expect(page.locator("#outcome")).to_contain_text("joined all 2 pieces")
    assert not trouble
    assert requests == [(tmp_path / name).as_uri() for name in pages]
