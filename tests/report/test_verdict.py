"""The report on made-up results, whose right conclusion is plain to see."""

import re
from collections import defaultdict
from itertools import combinations

import numpy as np

from mixlane.report import charts, ranking, words
from mixlane.report.aims import aims
from mixlane.report.findings import findings
from mixlane.report.page import page
from mixlane.report.panels import panels


def run(scheme, followed, missed=0.0, false=0.0, **more):
    """A row in which every figure that is not given is None."""
    known = {
        "scheme": scheme,
        "scheme_name": scheme,
        "trips": 9,
        "messages": 1000,
        "rms_budget": 0.0,
        "consistent": True,
    }
    known |= {"has_budget": False, "promises_bits": False, "changes_nothing": scheme == "none"}
    known |= {"followed_end_to_end": followed, "followed_end_to_end_low": max(followed - 0.03, 0)}
    known |= {"followed_end_to_end_high": min(followed + 0.03, 1)}
    if missed is not None:
        known |= {"warnings_due": 50, "gospa_m": 1.0, "silent_share": 0.0, "rms_expected": 0.0}
        for receiver in ("", "cooperative_"):
            known |= {f"{receiver}warnings_missed_share": missed, f"{receiver}warnings_false_share": false}
    return defaultdict(lambda: None, known | more)


def joint(followed, **more):
    budget = {"has_budget": True, "promises_bits": True, "rms_budget": 2.0, "rms_expected": 2.0}
    members = {"cooperative_warnings_missed_share": 0.01, "cooperative_warnings_false_share": 0.002}
    return run("joint", followed, 0.1, 0.2, **budget | members | more)


def swap(rms=2.0):
    bits = {f"entropy_bits_{key}": 0.3 for key in ("per_message", "measured", "per_message_measured")}
    budget = {"has_budget": True, "promises_bits": True, "rms_budget": rms, "rms_expected": rms}
    return run("swap", 1.0, pull=0.0, entropy_bits_standard_error=0.0, **bits | budget)


def comparison(*results):
    summary = {
        "input": {"vehicles": 9, "messages": 1000, "duration_s": 60, "rate_hz": 10, "left_out": {}},
        "settings": {"target_bits": None, "tau": 1, "max_shift": 25, "group_size": 6, "period": 30},
        "schemes": {result["scheme"]: {"description": "Made up."} for result in results},
        "results": list(results),
        "out_of_reach": {},
    }
    return summary | {"aims": aims(summary), "findings": findings(summary)}


def test_the_verdict_comes_first_and_names_a_rival_that_wins():
    found = comparison(joint(0.7), run("none", 1.0), run("slow", 0.3, 0.25))["findings"]
    assert next(iter(found)) == "Verdict"
    assert "with slow: 30% (27 to 33%), against 100% with no defence" in found["Verdict"]
    assert "misses 25% of due" in found["Verdict"]
    assert "beaten by slow" in found["Who can be followed"]
    assert "its members get, nothing beats it" in found["Who can be followed"]
    assert re.search("messages alone.* 10% .* 20% .*members.* 1% and 0.2%", found["The cost to safety"])


def test_the_verdict_names_joint_when_it_wins_and_says_when_that_is_in_doubt():
    found = comparison(joint(0.3), run("none", 1.0), run("slow", 0.32, 0.5), run("csp", 0.34))["findings"]
    assert "with joint at 2 m: 30%" in found["Verdict"]
    assert "cannot tell it from slow." in found["Verdict"]
    assert "No other run does clearly better" in found["Who can be followed"]


def test_a_gain_within_the_interval_is_no_win():
    assert "No scheme here clearly" in comparison(joint(0.98), run("none", 1.0))["findings"]["Verdict"]


def test_no_run_is_beaten_by_one_that_is_followed_about_as_often():
    found = comparison(joint(1.0), run("gaussian", 1.0, 0.1), run("csp", 0.96, 0.1))["findings"]
    assert "beaten" not in found["Who can be followed"]
    assert "no clear protection" in found["Who can be followed"]


def test_a_run_with_no_trip_to_judge_by_does_not_hide_one_that_helps():
    mute = run("mute", 0.0, 1.0, followed_end_to_end_high=1.0)
    assert "with joint" in comparison(mute, joint(0.5), run("none", 1.0))["findings"]["Verdict"]


def test_the_page_opens_with_each_aims_gain_and_cost():
    shuffle = run("shuffle", 0.08, None, messages=860)
    summary = comparison(swap(), joint(0.7), run("none", 1.0), run("slow", 0.3, 0.6), shuffle)
    doubt, tracking, sharing = summary["aims"].values()
    assert "0.300 bits" in doubt["Gain"] and "100% (97 to 100%) of trips are followed" in doubt["Limit"]
    assert "70% (67 to 73%)" in tracking["Gain"] and "With slow, 30%" in tracking["Rival"]
    assert re.search("10% .* 20% .*members.* 1% and 0.2%", tracking["Cost"])
    assert "8% (5 to 11%)" in sharing["Gain"] and "keeps 86%" in sharing["Cost"]
    assert page(summary).index("<h1>What should I use?") < page(summary).index('class="verdict"')


def test_an_aim_claims_only_what_was_measured():
    doubt, tracking, sharing = comparison(joint(0.96), run("none", 1.0))["aims"].values()
    assert "not tried" in doubt["Note"] and "not tried" in sharing["Limit"]
    assert tracking["Gain"].startswith("None that is clear")
    assert comparison(joint(0.1, consistent=False), run("slow", 0.5))["aims"] == {}


def test_what_a_weak_tracker_loses_anyway_is_no_protection():
    undefended = swap() | {f"followed_end_to_end{end}": 0.37 for end in ("", "_low", "_high")}
    summary = comparison(undefended, joint(0.36, heard_share=0.5))
    assert "No scheme here clearly" in summary["findings"]["Verdict"]
    _, tracking, _ = summary["aims"].values()
    assert tracking["Gain"].startswith("None that is clear") and "hears only 50%" in tracking["Limit"]


def test_bits_with_no_message_moved_come_with_the_trips_followed():
    one_budget, two = comparison(swap(), run("none", 1.0)), comparison(swap(1.0), swap(2.0))
    assert "100% (97 to 100%) of trips are followed" in one_budget["findings"]["Who sent it"]
    assert not ranking.is_unbeaten(one_budget["results"][0], one_budget["results"], ranking.PLAIN)
    bars, curves = (next(iter(panels(summary).values()))[0] for summary in (one_budget, two))
    assert bars["data"][0]["type"] == "bar"
    assert bars["layout"]["annotations"][0]["text"] == "swap at 2 m: 0.300, 100% followed"
    assert (curves["data"][0]["name"], curves["data"][0]["x"]) == ("swap: 100% followed", [1.0, 2.0])


def test_a_run_that_fails_its_audit_cannot_win():
    summary = comparison(run("leaky", 0.1, consistent=False), run("slow", 0.5, 0.3), run("none", 1.0))
    assert "with slow" in summary["findings"]["Verdict"]
    assert [ranking.is_unbeaten(r, summary["results"], ranking.PLAIN) for r in summary["results"]] == [
        0,
        1,
        1,
    ]


def test_equalling_no_defence_earns_no_mark():
    results = [run("none", 1.0), run("periodic", 1.0)]
    assert [ranking.is_unbeaten(result, results, ranking.PLAIN) for result in results] == [True, False]


def test_the_unbeaten_are_those_that_a_sweep_by_cost_finds():
    points = np.random.default_rng(0).uniform(0, 1, (40, 2)).tolist()
    results = [run(str(k), followed, missed) for k, (missed, followed) in enumerate(points)]
    front, lowest = [], 2.0
    for missed, followed in sorted(points):
        if followed < lowest:
            front.append(missed)
            lowest = followed
    assert charts.trade_off(results, ranking.PLAIN)["data"][1]["x"] == front


def test_what_is_not_measured_is_never_shown_as_zero():
    shuffle = run("shuffle", 0.08, None)
    summary = comparison(shuffle, run("none", 1.0))
    assert summary["findings"]["Verdict"].endswith("Its cost to safety is not measured.")
    columns = words.RECEIVER_COLUMNS[1:] + words.ERROR_COLUMNS[1:] + words.ENTROPY_COLUMNS[2:-1]
    assert {column.cell(shuffle) for column in columns} == {"not measured"}
    assert [len(trace["x"]) for trace in charts.trade_off(summary["results"], ranking.PLAIN)["data"]] == [
        0,
        1,
    ]
    assert "a figure is not measured: shuffle." in page(summary)
    assert "the best is slow" in comparison(shuffle, run("slow", 0.5))["findings"]["Verdict"]
    alone = comparison(shuffle)
    assert all("not measured" in alone["findings"][title] for title in ("Who sent it", "The cost to safety"))
    assert 'id="trade-off"' not in page(alone)


def test_sixteen_schemes_stay_readable_on_a_phone(browser, tmp_path):
    """Half of them crowd into the corner of no cost and no gain, as real pseudonym schemes do."""
    random, names = np.random.default_rng(0), [f"scheme-{k}" for k in range(14)] + ["<b>mine</b>"]
    shares = np.concatenate([np.ones(8), random.uniform(0.2, 0.9, 7)])
    results = [joint(0.6)] + [
        run(name, s, (1 - s) * random.uniform()) for name, s in zip(names, shares, strict=True)
    ]
    for result in results:
        result["by_listeners"] = [
            {"listeners": n, "followed_end_to_end": result["followed_end_to_end"] * n / 20}
            for n in (1, 5, 20)
        ]
        result |= {"followed_by_learned": 0.5, "followed_by_learned-motion": 0.4}
    (tmp_path / "page.html").write_text(page(comparison(*results, run("shuffle", 0.08, None))), "utf-8")
    with browser.new_page(viewport={"width": 420, "height": 900}) as shown:
        shown.goto((tmp_path / "page.html").as_uri())
        for chart in ("#trade-off", "#listeners"):
            labels = shown.locator(f"{chart} .annotation-text")
            assert sorted(labels.all_text_contents()) == sorted(
                [f"{names[0]} +7", *names[8:], "joint at 2 m"]
            )
            boxes = labels.evaluate_all("labels => labels.map(label => label.getBoundingClientRect())")
            for a, b in combinations(boxes, 2):
                apart = max(
                    a["left"] - b["right"],
                    b["left"] - a["right"],
                    a["top"] - b["bottom"],
                    b["top"] - a["bottom"],
                )
                assert apart > -1
        shown.select_option("#trade-off-choice", index=1)
        assert "for members" in shown.text_content("#trade-off .xtitle")
        shown.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
        wide = "parts => parts.filter(part => part.scrollWidth > part.clientWidth).length"
        assert shown.locator("html, .scroll").evaluate_all(wide) == 0
        assert "without driving style" in shown.inner_text("main")
