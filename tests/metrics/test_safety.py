import numpy as np
import pytest
from scenes import STATE, TRUE_STATE, drifting, frame, read, shifts

import mixlane


def test_errors_and_warnings_agree_with_brute_force():
    run = mixlane.obfuscate(read(drifting(0, 12, 50)), 4.0, seed=1)
    result = mixlane.audit(run, per_vehicle=True)
    true, sent = run.key[TRUE_STATE].to_numpy(), run.messages[STATE].to_numpy()
    turn = np.degrees(np.arctan2(sent[:, 3], sent[:, 2]) - np.arctan2(true[:, 3], true[:, 2]))
    for name, errors in {
        "position_error_m": shifts(run),
        "speed_error_mps": np.abs(np.hypot(*sent[:, 2:].T) - np.hypot(*true[:, 2:].T)),
        "heading_error_deg": np.abs(turn),
    }.items():
        expected = np.quantile(errors, [0.5, 0.95, 1], method="inverted_cdf")
        assert [result[name][part] for part in ("median", "p95", "max")] == pytest.approx(expected, rel=2e-3)
        own = errors[run.key["vehicle"] == "car03"]
        assert result["per_vehicle"][3][f"rms_{name}"] == pytest.approx(np.sqrt(np.mean(own**2)))
    assert result["within_1_5_m"] == (shifts(run) <= 1.5).mean()

    def warned(heard):
        relative = heard.reshape(50, 1, 12, 4) - true.reshape(50, 12, 1, 4)
        paths = relative[..., :2] + np.linspace(0, 3, 301).reshape(-1, 1, 1, 1, 1) * relative[..., 2:]
        return ((np.linalg.norm(paths, axis=-1).min(axis=0) < 2) & ~np.eye(12, dtype=bool)).any(axis=2)

    due, given = warned(true), warned(sent)
    assert result["warnings_due"] == due.sum()
    assert result["warnings_missed"] == (due & ~given).sum() > 0
    assert result["warnings_false"] == (given & ~due).sum() > 0


def test_a_silent_car_causes_missed_warnings():
    """A car at 10 m/s nears one that stands 50.5 m ahead. From 1.85 s on, a warning is due to both."""
    places = [[(step, 0), (50.5, 0)] for step in range(40)]
    result = mixlane.audit(mixlane.obfuscate(read(frame(places)), scheme="slow"))
    assert (result["warnings_due"], result["warnings_missed"], result["warnings_false"]) == (42, 21, 0)
    assert result["silent_share"] == 0.5


def test_no_messages_have_no_accuracy():
    result = mixlane.audit(mixlane.obfuscate(read(frame([[(0, 0), (50, 0)]] * 5)), scheme="slow"))
    assert (result["silent_share"], result["within_1_5_m"]) == (1, None)


def brute_force_warnings(run):
    """Each receiver's warnings, from every pair of vehicles and paths in steps of 1 ms."""
    counts = np.zeros((4, 4), int)
    for _, scan in run.key.hstack(run.messages[STATE]).group_by("time"):
        true, sent, group = scan[TRUE_STATE].to_numpy(), scan[STATE].to_numpy(), scan["group"].to_numpy()
        member = scan["member"].to_numpy() == 1 if "member" in scan else np.ones(len(scan), bool)

        def on_course(own, others):
            relative = others[None] - own[:, None]
            near = np.hypot(*relative.T[:2]).T < 2 + 3 * np.hypot(*relative.T[2:]).T
            near &= ~np.eye(len(own), dtype=bool)
            paths = relative[near, :2] + np.linspace(0, 3, 3001)[:, None, None] * relative[near, 2:]
            near[near] = np.linalg.norm(paths, axis=-1).min(axis=0) < 2
            return near

        due, plain, everyone = on_course(true, true), on_course(true, sent), member | True
        cooperative = np.where((group[:, None] == group) & (group >= 0), due, plain)
        cases = (plain, everyone), (cooperative, member), (plain, ~member), (on_course(sent, sent), everyone)
        for row, (given, who) in enumerate(cases):
            counts[row] += np.bincount((2 * due.any(axis=1) + given.any(axis=1))[who], minlength=4)
    return counts


def assert_agrees_with_brute_force(run):
    result = mixlane.audit(run)
    for receiver, (calm, false, missed, given) in zip(
        ("", "cooperative_", "outsider_", "roadside_"), brute_force_warnings(run), strict=True
    ):
        keys = "due", "missed", "false", "missed_share", "false_share"
        assert [result[f"{receiver}warnings_{key}"] for key in keys] == (
            [missed + given, missed, false, missed / (missed + given), false / (calm + false)]
            if calm
            else [None] * 5
        )
    return result


@pytest.mark.parametrize(("scheme", "adoption"), [("joint", 1), ("fleet", 0.7)])
def test_all_receivers_agree_with_brute_force_in_traffic_that_goes_every_way(scheme, adoption):
    random = np.random.default_rng(0)
    start, velocity = random.uniform((0, 0), (25, 700), (90, 2)), random.normal(0, 4, (90, 2))
    traffic = read(frame(start + np.arange(8)[:, None, None] / 10 * velocity))
    run = mixlane.obfuscate(traffic, 3.0, scheme=scheme, adoption=adoption, group_size=2, seed=1)
    result = assert_agrees_with_brute_force(run)
    assert result["cooperative_warnings_false"] < result["warnings_false"]


def test_members_get_almost_no_false_warnings_on_us_101(data):
    run = mixlane.obfuscate(mixlane.read(data / "ngsim" / "us101.csv"), 2.0, seed=1)
    result = assert_agrees_with_brute_force(run)
    assert result["cooperative_warnings_false_share"] <= 0.005 < 0.18 < result["warnings_false_share"]
    assert (result["cooperative_warnings_missed"], result["warnings_due"]) == (3, 38)


def test_without_partners_both_receivers_fare_alike_and_without_truth_neither_is_known():
    run = mixlane.obfuscate(read(drifting(0, 12, 20)), 4.0, scheme="gaussian", seed=1)
    result, blind = mixlane.audit(run), mixlane.audit(run.messages.with_columns(run.key["vehicle"]))
    for key in ("warnings_missed", "warnings_false", "warnings_missed_share", "warnings_false_share"):
        assert result[f"cooperative_{key}"] == result[f"outsider_{key}"] == result[key] > 0
        assert blind[f"cooperative_{key}"] is None


def test_a_receiver_extrapolates_for_as_long_as_a_sender_may_wait():
    """As above, with a warning due to both from 1.9 s to 3.9 s. Both cars are silent from 2.5 s.

    Their last CAMs are at 2 s, and serve until 2.9 s. So the last 10 scans have no warning.
    """
    traffic = read(frame([[(step, 0), (50.5, 0)] for step in range(40)]))
    sparse = mixlane.obfuscate(traffic, scheme="none", generation="etsi")
    silenced = mixlane.obfuscate(
        traffic, scheme=mixlane.Scheme.named("csp", lifetime_s=2.5), generation="etsi"
    )
    table = sparse.messages.with_columns(sparse.key["vehicle"])
    results = mixlane.audit(sparse), mixlane.audit(table, truth=traffic), mixlane.audit(silenced)
    assert [(one["warnings_due"], one["warnings_missed"], one["silent_share"]) for one in results] == [
        (42, 0, 0.0),
        (42, 0, 0.0),
        (42, 20, 15 / 40),
    ]
