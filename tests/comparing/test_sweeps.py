"""Lists of values, repeats, and the table that they give."""

import json
import re
from pathlib import Path

import polars as pl
import pytest
from scenes import drifting, read
from scipy import stats

import mixlane
from mixlane import InputError
from mixlane.cli.value_lists import set_values
from mixlane.comparing.means import mean_figures
from mixlane.comparing.variants import labelled, makers, variants
from mixlane.errors import naming_flags
from mixlane.report.panels import panels

SEED = 918273645546
MINE = """
import mixlane, polars as pl

class Mine(mixlane.Scheme):
    def __init__(self, metres, levels=None, axis="x", span=(1, 2), count=1, messages=None):
        self.step, self.levels, self.axis = metres, levels, axis

    def send(self, states, rng):
        extra = sum(map(float, self.levels.split(","))) if self.levels else 0
        return states.with_columns(pl.col(self.axis.split(",")) + (self.step + extra))
"""


@pytest.fixture(scope="module")
def traffic():
    return read(drifting(0, 4, 12, side=12))


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    return f"{tmp_path}/mine.py:Mine"


def test_repeats_give_a_row_per_run_and_means_with_intervals(traffic, tmp_path):
    out = tmp_path / "out"
    found = mixlane.compare(
        traffic, 2, schemes=["joint", "caps"], group_size=[2, 6], repeats=3, seed=SEED, out=out
    )
    table = pl.read_csv(out / "comparison.csv")
    assert table.select("scheme", "scheme_name", "group_size", "silence_s", "repeat").rows() == [
        (*setting, repeat)
        for setting in (
            ("joint (group_size=2)", "joint", 2, None),
            ("joint (group_size=6)", "joint", 6, None),
            ("caps", "caps", None, "[3.0, 13.0]"),
        )
        for repeat in (1, 2, 3)
    ]
    key = "entropy_bits_per_message_measured"
    draws, mean = table[key][:3], pl.read_csv(out / "means.csv").row(0, named=True)
    assert draws.n_unique() == 3
    expected = stats.ttest_1samp(draws, 0).confidence_interval()
    assert (mean[key] - mean[f"{key}_margin"], mean[key] + mean[f"{key}_margin"]) == pytest.approx(expected)

    alone = mixlane.audit(mixlane.obfuscate(traffic, 2, group_size=2, seed=SEED))
    assert found["results"][0][key] == alone[key]
    assert not any(str(SEED) in path.read_text("utf-8") for path in out.rglob("*.*"))
    assert "mean of 3 repeats" in (out / "report-to-share.html").read_text("utf-8")
    (curve,) = panels(found)["Varying group_size"][0]["data"]
    assert (curve["name"], curve["x"]) == ("joint at 2 m", [2, 6])
    assert curve["error_y"]["array"][0] == mean[f"{key}_margin"]


def test_the_tutorial_plots_the_table(traffic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mixlane.compare(traffic, 3, schemes="joint", vary={"pull": [0, 1]}, out="sweep")
    tutorial = (Path(__file__).parents[2] / "docs/tutorial.md").read_text("utf-8")
    exec(re.search(r"```py\n(.*?)```", tutorial, re.DOTALL)[1], names := {})
    assert [list(points.x) for points in names["chart"].data] == [[0, 1]] * 4


def test_repeats_hide_no_failure_and_do_not_narrow_the_interval_of_the_trips():
    def figures(followed, **more):
        interval = {"followed_end_to_end_low": followed - 0.1, "followed_end_to_end_high": followed + 0.1}
        return {"followed_end_to_end": followed, "consistent": True, "joints_right": 0.5} | interval | more

    same = mean_figures([figures(0.5), figures(0.5, consistent=False, joints_right=None)])
    assert (same["followed_end_to_end_low"], same["followed_end_to_end_high"]) == (0.4, 0.6)
    assert (same["consistent"], same["joints_right"]) == (False, None)
    # By hand: t is 4.303 for three values, whose standard error is 0.1 / √3.
    scattered = mean_figures([figures(0.4), figures(0.5), figures(0.6)])
    assert scattered["followed_end_to_end_high"] == pytest.approx(0.5 + 0.2484, abs=1e-4)


def test_a_users_parameters_reach_the_runs_and_the_table(traffic, mine):
    rows = mixlane.compare(traffic, schemes=mine, vary={"metres": [1, 3], "Mine.messages": "a"})["results"]
    assert [(row["scheme"], row["metres"], row["parameter_messages"]) for row in rows] == [
        ("Mine (metres=1)", 1, "a"),
        ("Mine (metres=3)", 3, "a"),
    ]
    assert [row["position_error_m_max"] for row in rows] == pytest.approx([1, 3])


def test_adoption_varies_only_for_schemes_with_groups(traffic):
    rows = mixlane.compare(traffic, 2, schemes=["joint", "none"], adoption=[0.9, 1], seed=1)["results"]
    assert [(row["scheme"], row["adoption"]) for row in rows] == [("joint", 0.9), ("joint", 1), ("none", 1)]


def test_every_combination_is_made_once_and_keeps_an_instances_other_values():
    schemes = makers([mixlane.Scheme.named("joint", max_shift=9), "periodic"])
    made = labelled(variants(schemes, {"joint.tau": [1, 2, 2.0], "group_size": [2, 3], "tau": [7]}))
    joints = [(one.scheme.group_size, one.scheme.tau, one.scheme.max_shift) for one in [*made.values()][:-1]]
    assert joints == [(2, 1, 9), (2, 2, 9), (3, 1, 9), (3, 2, 9)]
    assert [*made][::4] == ["joint (group_size=2, tau=1.0)", "periodic"]


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["Mine.metres=5,10, .5"], [5, 10, 0.5]),
        (["Mine.span=[1,2]"], [[1, 2]]),
        (["Mine.span=[1,2],[3,4]"], [[1, 2], [3, 4]]),
        (["Mine.axis=x,y"], ["x,y"]),
        (['Mine.axis="x,y"'], ["x,y"]),
        (["Mine.axis=x", "Mine.axis=x,y"], ["x", "x,y"]),
        (["Mine.metres=1,2", "Mine.levels=5,10"], ["5,10"]),
        (["caps.silence_s=3,13"], [3, 13]),
        (["mix-zones.zones=[[0,0],[4,8]]"], [[[0, 0], [4, 8]]]),
        (["shuffle.days=date,pool"], ["date", "pool"]),
    ],
    ids=json.dumps,
)
def test_commas_make_a_list_unless_the_text_is_a_value(texts, values, mine):
    with naming_flags():
        assert [*set_values(texts, makers([mine, "caps", "mix-zones", "shuffle"])).values()][-1] == values


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("Mine.count=5,ten", "Give numbers"),
        ("Mine.count=5,", "extra comma"),
        ("Mine.span=1,2", r"span=\[1,2\]"),
        ("other.count=1,2", "names none of the schemes"),
        ("nothing=1,2", "is a parameter of none"),
    ],
)
def test_a_bad_list_is_not_blamed_on_the_users_code(text, remedy, mine):
    with naming_flags(), pytest.raises(InputError, match=remedy):
        set_values([text], makers([mine]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"vary": {"joint.rms": [1, 2]}}, "would override"),
        ({"vary": {"joint.tau": [1, 2]}, "tau": 3}, "would override"),
        ({"vary": {"joint.tau": []}}, "is empty"),
        ({"vary": ["joint.tau"]}, "values by name"),
        ({"period": [10, 20]}, "none of the schemes"),
        ({"group_size": [4, 40]}, "is 40"),
        ({"repeats": 0}, "is 0"),
    ],
)
def test_a_sweep_that_would_mislead_is_refused(arguments, cause, traffic):
    with pytest.raises(InputError, match=cause):
        mixlane.compare(traffic, schemes="joint", **arguments)
