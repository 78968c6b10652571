import base64
import csv
import html
import json
import re
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect
from scenes import drifting, read, standing

import mixlane
from mixlane.io.writers.track_plot import write_track_plot

NAMES = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(2)>",
    "=1+1",
    "@SUM(A1)",
    "$data <!--",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, cli):
    """Eight cars in company, and five with awkward names far from any."""
    folder = tmp_path_factory.mktemp("comparison")
    loners = standing([(200.0 * (k + 1), 0) for k in range(5)], 60)
    loners = loners.with_columns(vehicle=pl.Series(NAMES * 60))
    pl.concat([drifting(0, 8, 60, side=20), loners]).write_csv(folder / "trace.csv")
    printed = cli("compare", folder / "trace.csv", "--rms", "1,2", "-o", folder / "out", "--json").stdout
    assert json.loads(printed) == json.loads((folder / "out/summary.json").read_text())
    return folder / "out"


def test_the_table_has_every_scheme_and_budget(folder):
    table = pl.read_csv(folder / "comparison.csv")
    assert table["scheme"].n_unique() == 8
    assert table.filter(scheme="joint")["rms_budget"].to_list() == [1.0, 2.0]
    assert len(table) == 12
    assert table["consistent"].all()


def test_the_finding_leads_with_the_exact_promise():
    # By hand: ν = 0.1 at 3 m yields 0.469 bits per scan. So few draws measure that only roughly.
    summary = mixlane.compare(read(standing([(0, 0), (10, 0)], 20)), 3, schemes=["joint"], seed=1)
    assert "lacks 0.234 bits per message about who sent it (measured: " in summary["findings"]["Who sent it"]


def test_it_is_filed_as_private(folder):
    assert [path.name for path in folder.glob("*.html")] == ["report-to-share.html"]
    for path in (folder / "private", *(folder / "private").iterdir()):
        assert path.stat().st_mode & 0o077 == 0


def test_the_page_to_share_holds_no_position_and_no_id(folder):
    private, shared = (
        (folder / name).read_text("utf-8") for name in ("private/report.html", "report-to-share.html")
    )
    for secret in ("car07", "@SUM(A1)", '"place": "', "Do not publish"):
        assert secret in private
        assert secret not in shared
    assert list(json.loads(re.search('id="data">(.*?)</script>', shared)[1])) == ["charts"]
    assert json.loads((folder / "summary.json").read_text())["findings"]["Verdict"] in html.unescape(shared)


def test_names_stay_text_in_spreadsheets(folder):
    with (folder / "private/vehicles.csv").open(newline="") as file:
        names = {row["vehicle"] for row in csv.DictReader(file)}
    assert {"'=1+1", "'@SUM(A1)", NAMES[0]} <= names


def test_the_page_works_offline_in_a_browser(folder, browser):
    trouble, requests, address = [], [], (folder / "private/report.html").as_uri()
    with browser.new_page() as page:
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)

        def picture():
            return page.evaluate("document.getElementById('map').toDataURL()")

        expect(page.locator(".private")).to_contain_text("Do not publish")
        expect(page.locator(".findings")).to_contain_text("joint at 2 m")
        expect(page.locator(".charts .trace.scatter")).to_have_count(4 * 4)
        expect(page.locator("#trade-off .scatterlayer .point")).to_have_count(12)
        axis_title, legend = (
            page.locator(f".charts {part}").first.bounding_box() for part in (".xtitle", ".legend")
        )
        assert axis_title["y"] + axis_title["height"] <= legend["y"]
        assert set(NAMES) <= set(page.locator("#cover td").all_text_contents())
        assert set(NAMES) <= set(page.locator("#follow option").all_text_contents())

        with page.expect_download() as saved:
            page.click("#trade-off-save")
        assert saved.value.suggested_filename.endswith(".svg")
        assert "Trips followed end to end" in ElementTree.parse(saved.value.path()).getroot().itertext()

        clock, before = page.inner_text("#clock"), picture()
        page.click("#play")
        expect(page.locator("#clock")).not_to_have_text(clock)
        page.click("#play")
        clock, paused = page.inner_text("#clock"), picture()
        page.wait_for_timeout(300)
        assert page.inner_text("#clock") == clock
        page.select_option("#run", label="none")
        assert len({before, paused, picture()}) == 3
    assert trouble == []
    assert requests == [address]


def test_the_plot_of_tracks_fits_a_phone(folder, browser):
    write_track_plot(mixlane.read(folder.parent / "trace.csv"), plot := folder.parent / "tracks.html")
    with browser.new_page(viewport={"width": 390, "height": 800}, is_mobile=True) as page:
        page.goto(plot.as_uri())
        assert 350 < page.locator("svg").bounding_box()["width"] <= 390


def test_target_bits_gives_each_scheme_its_least_error():
    traffic = read(standing([(0, 0), (10, 0)], 2000))
    # By hand: ν = 0.1 yields 0.469 bits per scan, and costs 18 m² over its two messages.
    summary = mixlane.compare(traffic, target_bits=0.4689956 / 2, schemes=["joint", "gaussian"], seed=1)
    joint, gaussian = summary["results"]
    assert joint["rms_expected"] == pytest.approx(3.0, rel=1e-5)
    assert gaussian["rms_expected"] > 8.0
    assert gaussian["entropy_bits_per_message_measured"] == pytest.approx(0.2345, rel=0.02)
    assert "joint needs 3 m" in summary["findings"]["The least error"]


def test_a_target_out_of_reach_is_said():
    traffic = read(standing([(0, 0), (10, 0)], 200))
    summary = mixlane.compare(traffic, target_bits=0.9, schemes=["joint", "gaussian", "none"], seed=1)
    assert list(summary["out_of_reach"]) == ["joint", "gaussian"]
    assert "no error is enough for joint" in summary["findings"]["The least error"]


def map_runs(out):
    """By name, the shifts that the private report's map draws. None if it has no map."""
    text = (out / "private/report.html").read_text()
    data = json.loads(re.search(r'<script[^>]* id="data"[^>]*>(.*?)</script>', text, re.S)[1])
    if "map" not in data:
        return None
    steps = {run["name"]: np.frombuffer(base64.b64decode(run["shift"]), "<i2") for run in data["map"]["runs"]}
    return {name: np.where(own == data["map"]["silent"], np.nan, own) for name, own in steps.items()}


def test_the_map_draws_neither_waiting_nor_shuffled_vehicles_as_silent(tmp_path):
    traffic = read(drifting(0, 8, 60, side=20))
    mixlane.compare(traffic, schemes=["none"], generation="etsi", out=tmp_path / "sparse")
    assert np.abs(map_runs(tmp_path / "sparse")["none"]).max() <= 1  # steady cars are extrapolated exactly
    mixlane.compare(traffic, schemes=["shuffle", "none"], out=tmp_path / "both")
    assert list(map_runs(tmp_path / "both")) == ["none"]
    mixlane.compare(traffic, schemes=["shuffle"], out=tmp_path / "shuffled")
    assert map_runs(tmp_path / "shuffled") is None
