"""Each rule on a drive whose changes and silences can be worked out by hand."""

import json
import re

import numpy as np
import polars as pl
import pytest
import scenes
from scenes import JUNCTION, read
from typer.testing import CliRunner

import mixlane
from mixlane.cli.app import app
from mixlane.errors import InputError

RULES = {
    "c2c-cc": {"first_m": [10, 40], "second_m": 5, "second_wait_s": [1, 3]},
    "j2945": {"lifetime_s": 3, "distance_m": 20},
    "csp": {"lifetime_s": 4, "silence_s": 1},
    "cpn": {},
    "caps": {"lifetime_s": [2, 35], "silence_s": [3, 6]},
    "mix-zones": {"radius_m": 15},
    "split-gap": {"piece_s": [2, 4], "silence_s": 1, "trim_m": [1, 5]},
}


def drive(vehicle, seconds, start=(0.0, 0.0), velocity=(0.0, 0.0), begin=0.0):
    """One state a second. ``velocity`` may be given for each."""
    velocity = np.broadcast_to(np.asarray(velocity, float), (seconds, 2))
    places = start + np.vstack(([0, 0], (velocity[1:] + velocity[:-1]) / 2)).cumsum(axis=0)
    table = pl.DataFrame(np.hstack((places, velocity)), ["x", "y", "vx", "vy"], orient="row")
    return table.select(
        pl.Series("time", begin + np.arange(float(seconds))), pl.lit(vehicle).alias("vehicle"), pl.all()
    )


def spells(name, *drives, seed=0, **parameters):
    """Per vehicle, the first and last time of each of its pseudonyms."""
    states = pl.concat(drives).sort("time", "vehicle")
    sent = mixlane.Scheme.named(name, **parameters).send(states, np.random.default_rng(seed))
    used = sent.group_by("vehicle", "pseudonym").agg(first=pl.min("time"), last=pl.max("time")).sort("first")
    assert used["pseudonym"].is_unique().all()
    return {key[0]: own.select("first", "last").rows() for key, own in used.group_by("vehicle")}


def changes(found):
    return [first for first, _ in found]


def test_c2c_cc_goes_through_its_four_stages():
    """At 20 m/s: 1 km takes 50 s, 800 m and 200 s take 240 s, 10 km 500 s, and 30 km 1,500 s."""
    fixed = {"first_m": 1000, "second_wait_s": 200, "third_m": 10_000, "later_m": 30_000}
    found = spells("c2c-cc", drive("a", 4000, velocity=(12, 16)), **fixed)
    assert changes(found["a"]) == [0, 50, 290, 790, 2290, 3790]


def test_c2c_cc_draws_from_the_ranges_of_the_standard():
    found = spells("c2c-cc", *(drive(str(car), 1800, velocity=(40, 0)) for car in range(150)))
    steps = np.array([np.diff(changes(own)[:5]) for own in found.values()])
    for step, low, high in zip(steps.T, (20, 20 + 120, 250, 625), (37.5, 20 + 360, 500, 875), strict=True):
        assert low <= step.min() < low + 0.1 * (high - low)
        assert high - 0.1 * (high - low) < step.max() <= np.ceil(high)


def test_a_standing_car_keeps_its_pseudonym_and_a_parked_one_begins_again():
    jitter = drive("a", 2000).with_columns(x=pl.col("time") % 2 * 3)
    assert spells("c2c-cc", jitter) == {"a": [(0, 1999)]}
    stops = (drive("a", 10), drive("a", 10, begin=500), drive("a", 10, begin=1200))
    assert spells("c2c-cc", *stops) == {"a": [(0, 509), (1200, 1209)]}


def test_split_gap_trims_each_journey_and_splits_the_rest():
    """At 10 m/s, 100 m take 10 s. The short journey has no state that is 100 m from both its ends."""
    journeys = (drive("a", 200, velocity=(6, 8)), drive("a", 50, velocity=(10, 0), begin=1000))
    short = drive("short", 20, velocity=(10, 0))
    found = spells("split-gap", *journeys, short, piece_s=60, silence_s=20, trim_m=100)
    assert found == {"a": [(10, 69), (90, 149), (170, 189), (1010, 1039)]}


def test_split_gap_draws_from_its_ranges():
    cars = [drive(str(car), 400, velocity=(10, 0)) for car in range(150)]
    first, second = np.array([own[:2] for own in spells("split-gap", *cars).values()]).transpose(1, 2, 0)
    ends = np.array([own[-1][1] for own in spells("split-gap", *cars, silence_s=0).values()])
    drawn = (first[0], 399 - ends, first[1] + 1 - first[0], second[0] - first[1] - 1)
    for seconds, low, high in zip(drawn, (5, 5, 60, 10), (20, 20, 180, 30), strict=True):
        assert low <= seconds.min() <= low + 0.1 * (high - low)
        assert high - 0.1 * (high - low) <= seconds.max() <= high
    assert abs(np.corrcoef(drawn[0], drawn[1])[0, 1]) < 0.25


def test_j2945_waits_for_both_five_minutes_and_two_kilometres():
    shuttle = np.tile(np.repeat([[15, 0], [-15, 0]], 100, axis=0), (5, 1))  # never 1.5 km from its start
    cars = {"fast": (20, 0), "slow": (0, 5), "shuttle": shuttle}
    found = spells("j2945", *(drive(name, 1000, velocity=velocity) for name, velocity in cars.items()))
    assert {name: changes(own) for name, own in found.items()} == {
        "fast": [0, 300, 600, 900],
        "slow": [0, 400, 800],
        "shuttle": [0],
    }


def test_csp_has_one_clock_for_all():
    found = spells("csp", drive("early", 140), drive("late", 78, begin=62))
    assert found == {"early": [(0, 59), (65, 124), (130, 139)], "late": [(65, 124), (130, 139)]}


def test_cpn_changes_with_two_neighbours_or_a_signal():
    """Only b has two neighbours. It signals at 1 s and 3 s, which a and c hear, and the far pair does not."""
    places = {"a": 0, "b": 90, "c": 180, "d": 281, "e": 300}
    found = spells("cpn", *(drive(name, 6, (x, 0)) for name, x in places.items()))
    assert {name: changes(own) for name, own in found.items()} == {
        **dict.fromkeys("abc", [0, 2, 4]),  # noqa: RUF024
        **dict.fromkeys("de", [0]),  # noqa: RUF024
    }


class Heads:
    """Draws that are all just above 0, so that every coin says yes."""

    def __init__(self, seed):
        self._rng = np.random.Generator(np.random.PCG64(seed))

    def random(self, shape):
        return self._rng.random(shape) * 1e-3


def test_caps_alone_keeps_its_longest_lifetime_and_silence():
    found = spells("caps", drive("a", 400, velocity=(10, 0)), initial_age_s=0)
    assert found == {"a": [(0, 179), (193, 372), (386, 399)]}


def test_caps_joins_a_silence_and_resumes_when_confusable(monkeypatch):
    """a is silent from 180 s, and missed at 181 s. b joins it, and c is too young, and d too far away.

    b then moves over into a's lane, where a's last message fits it better than its own. So b resumes after
    the shortest silence, and a, which is where it should be, after the longest.
    """
    monkeypatch.setattr(np.random, "default_rng", Heads)
    b = drive("b", 100, (1000, 4), (10, 0), begin=100).with_columns(y=4.0 * (pl.col("time") < 182))
    others = drive("c", 50, (1490, 0), (10, 0), begin=150), drive("d", 100, (940, 0), (10, 0), begin=100)
    assert spells("caps", drive("a", 200, velocity=(10, 0)), b, *others, initial_age_s=0) == {
        "a": [(0, 179), (193, 199)],
        "b": [(100, 180), (184, 199)],
        "c": [(150, 199)],
        "d": [(100, 199)],
    }


def test_caps_takes_half_of_its_opportunities():
    pairs = [
        drive(f"{name}{pair}", seconds, (0, 1000 * pair), begin=begin)
        for pair in range(200)
        for name, seconds, begin in (("a", 40, 0), ("b", 30, 10))
    ]
    found = spells("caps", *pairs, lifetime_s=[5, 20], initial_age_s=0)
    at_once = sum(found[f"b{pair}"][0] == (10, 20) for pair in range(200))
    assert 75 < at_once < 125


def test_mix_zones_silence_and_rename_those_who_cross_them():
    cars = drive("through", 60, (-300, 0), (10, 0)), drive("past", 60, (-300, 151), (10, 0))
    found = spells("mix-zones", *cars, zones=[[0, 0], [250, 0, 10]])
    assert found == {"through": [(0, 14), (46, 53), (57, 59)], "past": [(0, 59)]}


def town():
    """A main road with a busy crossing at x = 400, a quiet T at x = 1200, and a bend at x = 2000."""
    bend = np.repeat([[5, 0], [0, 5]], [400, 100], axis=0)
    cars = [drive(f"main{k}", 500, (k, 0), bend, begin=k) for k in range(4)]
    cars += [drive(f"cross{k}", 100, (400, -250 + k), (0, 5)) for k in range(3)]
    return read(pl.concat([*cars, drive("side", 50, (1200, -250), (0, 5))]))


def test_mix_zones_go_to_the_busiest_crossings_and_not_to_bends():
    summary = mixlane.obfuscate(town(), scheme="mix-zones").summary
    assert np.array(summary["parameters"]["zones"]) == pytest.approx(
        np.array([[400, 0, 150], [1200, 0, 150]]), abs=8
    )
    assert "placed 2 of 6 zones" in summary["notes"][0]
    one = mixlane.obfuscate(town(), scheme=mixlane.Scheme.named("mix-zones", count=1)).summary
    assert (one["parameters"]["zones"], one["notes"]) == (summary["parameters"]["zones"][:1], [])


def test_mix_zones_come_from_a_file_in_metres_or_degrees(tmp_path):
    file, traffic = tmp_path / "zones.csv", read(drive("a", 60, (-300, 0), (10, 0)), origin=(48.0, 11.0))
    for text, silenced in (("name;X;Y;radius\nsquare;0;0;25\n\n", 5), ("lon,lat\n11.00001,48\n", 30)):
        file.write_text(text)
        run = mixlane.obfuscate(traffic, scheme=mixlane.Scheme.named("mix-zones", zones=file))
        assert run.summary["messages_silenced"] == silenced
    with pytest.raises(InputError, match="only in metres"):
        mixlane.obfuscate(read(drive("a", 5)), scheme=mixlane.Scheme.named("mix-zones", zones=file))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no header"),
        ("x,y\n", "lists no zone"),
        ("x,y\n1,2\n3\n", "line 3 has 1 cells"),
        ("x,y\n1,nan\n", "line 2: y is 'nan'"),
        ("lat,lon\n91,0\n", "line 2: lat is '91'"),
        ("x,y,radius\n1,2,0\n", "line 2: radius is '0'"),
        ('x,y\n"1,2\n', "cannot be read as CSV"),
    ],
)
def test_a_bad_file_of_zones_is_refused_at_once(text, complaint, tmp_path):
    (tmp_path / "zones.csv").write_text(text)
    with pytest.raises(InputError, match=re.escape(complaint)):
        mixlane.Scheme.named("mix-zones", zones=tmp_path / "zones.csv")


@pytest.mark.parametrize(
    ("name", "parameter", "value"),
    [
        ("c2c-cc", "first_m", [1500, 800]),
        ("j2945", "lifetime_s", 0),
        ("csp", "silence_s", "long"),
        ("cpn", "neighbours", 1.5),
        ("caps", "silence_s", [1, 2, 3]),
        ("caps", "lifetime_s", 0),
        ("mix-zones", "zones", [1, 2]),
        ("mix-zones", "zones", [[1, 2, -3]]),
    ],
)
def test_a_bad_parameter_is_named(name, parameter, value):
    with pytest.raises(InputError, match=f"The parameter {parameter} of {name}"):
        mixlane.Scheme.named(name, **{parameter: value})


@pytest.mark.parametrize("name", RULES)
def test_a_rule_sends_true_states_whatever_the_chunks(name):
    traffic = read(pl.read_parquet(JUNCTION).filter(pl.col("time") < 20))
    scheme = mixlane.Scheme.named(name, **RULES[name])
    whole, pieces = (mixlane.obfuscate(traffic, scheme=scheme, seed=1, chunk_size=n) for n in (10**6, 397))
    assert whole.messages.equals(pieces.messages)
    assert whole.summary == pieces.summary
    assert whole.summary["rms_realised"] == 0.0
    names = whole.messages["pseudonym"]
    assert names.n_unique() > whole.summary["vehicles"]
    assert 2**47 < names.max() < 2**48


def test_one_instance_can_be_used_on_one_trace_after_another():
    scheme, states = mixlane.Scheme.named("j2945"), drive("a", 400, velocity=(20, 0))
    first, second = (scheme.send(states, np.random.default_rng(0)) for _ in range(2))
    assert first.equals(second)


def test_trackers_know_how_long_a_coordinated_silence_lasts():
    """Of an unknown scheme, they would expect no silence of 40 s at full speed."""
    traffic = read(pl.concat([drive(name, 80, (0, y), (30, 0)) for name, y in (("a", 0), ("b", 20))]))
    run = mixlane.obfuscate(traffic, scheme=mixlane.Scheme.named("csp", lifetime_s=20, silence_s=40))
    assert mixlane.audit(run)["trackers"]["informed"]["followed_end_to_end_by_place"] == 1.0


def test_the_entropy_of_split_gap_is_not_measured_and_never_shown_as_zero(tmp_path):
    trace, run, compared = (str(tmp_path / name) for name in ("trace.csv", "run", "compared"))
    scenes.main_road(3, 1.0).write_csv(trace)
    mixlane.obfuscate(mixlane.read(trace), scheme="split-gap", seed=1, out=run)
    result = mixlane.audit(run)
    assert (result["entropy_bits_measured"], result["senders_guessed"], result["consistent"]) == (
        None,
        None,
        True,
    )
    assert "bits per message" not in CliRunner().invoke(app, ["audit", run], catch_exceptions=False).stdout
    shown = CliRunner().invoke(app, ["compare", trace, "--schemes", "split-gap", "-o", compared]).stdout
    assert re.search(r"split-gap +- +not measured +not measured", shown)
    row = json.loads((tmp_path / "compared/summary.json").read_text())["results"][0]
    assert row["entropy_bits_per_message_measured"] is None
    assert "entropy of split-gap is not measured" in (tmp_path / "compared/report-to-share.html").read_text()
