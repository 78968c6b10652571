"""A release's claim against an attacker that shares no code with mixlane's, and the causes of refusals."""

import numpy as np
import polars as pl
import pytest
from probe_fleets import DAY, MONDAY, drive, lone_cars
from scenes import main_road, read
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import mixlane
from mixlane.releasing.search import Search

# A weaker learned tracker makes claims lower, and so these tests stricter.
pytestmark = pytest.mark.usefixtures("few_trees")


def followed_by_nearest_ends(run):
    """The best of a few untrained attackers, which see only the messages. The key scores them."""
    ends = {
        f"{name}{side}": pick(name)
        for name in ("time", "x", "y", "vx", "vy")
        for side, pick in enumerate((pl.first, pl.last))
    }
    table = run.messages.hstack(run.key.select("trip", "true_time"))
    pieces = table.group_by("pseudonym").agg(pl.first("trip", "true_time"), **ends).sort("trip", "true_time")
    trip, step = pieces["trip"].to_numpy(), run.summary["message_interval_s"]
    period = np.searchsorted(run.summary["periods"], pieces["time0"], "right")
    (start, start_velocity), (end, end_velocity) = (
        [pieces.select(f"{v}x{side}", f"{v}y{side}").to_numpy() for v in ("", "v")] for side in (0, 1)
    )
    later, shares = period[None, :] - period[:, None], []
    for seconds, velocity_weight in ((0.0, 1.0), (step, 5.0)):
        cost = cdist(end + seconds / 2 * end_velocity, start - seconds / 2 * start_velocity)
        cost += velocity_weight * cdist(end_velocity, start_velocity) + np.where(later < 0, 1e4, 30.0 * later)
        np.fill_diagonal(cost, 1e9)
        successor = linear_sum_assignment(np.minimum(cost, 1000.0 + 30.0 * step))[1]
        wrong = (successor != np.arange(len(trip)) + 1)[:-1] & (trip[:-1] == trip[1:])
        shares.append(1.0 - len(set(trip[:-1][wrong])) / len(set(trip)))
    return max(shares)


def made_up_traffic(step, headway, stop_s, speed, lasting_ids, seed):
    """220 trips on four roads in two days. Half of them stop on the way."""
    rng, trips, length = np.random.default_rng(seed), [], max(1500, 4 * step * speed)
    for number in range(220):
        road, day, turn = number % 4, number // 4 % 2, number // 8
        start = MONDAY + day * DAY + 8 * 3600 + headway * (turn + rng.uniform(0, 0.3))
        way, stop = (
            [(0, 2000 * road), (length, 2000 * road + 100)],
            (rng.uniform(0.3, 0.7) * length, stop_s * (turn % 2)),
        )
        name = f"{road}-{turn}" if lasting_ids else str(number)
        trip = drive(name, way, start, speed * rng.uniform(0.85, 1.15), max(int(step), 1), rng, stop)
        trips.append(trip if step >= 1 else _filled(trip, step))
    return pl.concat(trips)


def _filled(trip, step):
    time = np.arange(trip["time"][0], trip["time"][-1], step).round(3)
    values = {name: np.interp(time, trip["time"], trip[name]) for name in ("x", "y", "vx", "vy")}
    return pl.DataFrame({"time": time, "vehicle": trip["vehicle"][0], **values})


def drawn_case(seed):
    rng = np.random.default_rng(seed)
    step = (0.1, 8, 60, 1, 2, 20)[seed % 6]
    headway, stop_s, speed = rng.choice([10, 200, 1500]), rng.choice([0, 100, 320]), rng.choice([9, 15, 28])
    return step, int(headway), int(stop_s), int(speed), bool(rng.integers(2)), seed


@pytest.mark.parametrize("case", [drawn_case(seed) for seed in range(3)], ids=str)
def test_a_release_is_refused_or_its_claim_holds(case):
    """The target is lax, so that the release is weak and an overstated claim would show."""
    try:
        run = mixlane.release(read(made_up_traffic(*case)), 0.4, seed=1)
    except mixlane.ReleaseRefused as refusal:
        assert "leak" not in str(refusal)
        return
    assert run.summary["controls"]["passed"] and run.summary["followed_end_to_end"] <= 0.4
    assert followed_by_nearest_ends(run) <= run.summary["followed_end_to_end"] + 0.03


def test_pieces_that_are_alone_are_followed_by_both_attackers():
    """The shuffle with no rule on company, and periods in which no second car passes."""
    scheme = mixlane.Scheme.named("shuffle", least_vehicles=1, cell_m=600)
    run = mixlane.obfuscate(read(lone_cars(8, roads=20, cars=8, length=2500)), scheme=scheme, seed=1)
    result = mixlane.audit(run)
    assert followed_by_nearest_ends(run) > 0.9
    assert min(result["controls"][key] for key in ("nearest_ends", "drawing_lots", "joints_listed")) > 0.9
    assert result["trackers"]["learned"]["followed_end_to_end_by_place"] > 0.9


def parked():
    rows = pl.DataFrame({"vehicle": range(210)}).join(
        pl.DataFrame({"time": np.arange(0.0, 1000, 10)}), how="cross"
    )
    return rows.with_columns(x=pl.col("vehicle") * 100.0, y=0.0, vx=0.0, vy=0.0)


@pytest.mark.parametrize(
    ("traffic", "message"),
    [
        (lambda: lone_cars(8, roads=70, cars=3, length=2000, headway=30_000), "The cars are alone"),
        (parked, "The vehicles mostly stand still"),
        (
            lambda: main_road(210, rate=1).filter(pl.col("time") % 12 < 2),
            "gaps that are longer than `max_gap`",
        ),
    ],
)
def test_a_refusal_names_its_cause(traffic, message):
    with pytest.raises(mixlane.ReleaseRefused, match=message):
        mixlane.release(read(traffic(), max_gap=2) if "gap" in message else read(traffic()))


def test_settings_whose_confirmation_fails_are_not_written_or_drawn_again(monkeypatch, tmp_path):
    """Two rungs are waved through their trials. Pieces of 600 m and 400 m leave a short road little doubt."""
    offered = []

    def promising_settings(_):
        for cell_m in (600.0, 400.0):
            offered.append(cell_m)
            yield mixlane.Scheme.named("shuffle", cell_m=cell_m, speed_swap=0, lane_swap_m=0, rate_noise=0)

    monkeypatch.setattr(Search, "promising_settings", promising_settings)
    with pytest.raises(mixlane.ReleaseRefused, match=r"under 10%. The best gave [1-9]\d"):
        mixlane.release(read(main_road(205, rate=1, length=1000)), out=tmp_path / "out", seed=1)
    assert offered == [600.0, 400.0] and not list(tmp_path.iterdir())
