"""Runs in which only some vehicles are members."""

import polars as pl
import pytest
from scenes import STATE, TRUE_STATE, drifting, read, standing
from typer.testing import CliRunner

import mixlane
from mixlane.cli.app import app

TABLE = drifting(0, 20, 30)
NOT_PRIVACY = (
    "warnings",
    "_error_",
    "gospa",
    "within",
    "silent",
    "member",
    "adoption",
    "messages",
    "vehicles",
)


def members_of(run):
    return set(run.key.filter(member=1)["vehicle"])


def test_members_fare_as_if_alone_and_the_others_send_true_states_under_lasting_names():
    run = mixlane.obfuscate(read(TABLE), 2, adoption=0.4, seed=1)
    both, members = run.messages.hstack(run.key.drop("time")), members_of(run)
    alone = mixlane.obfuscate(read(TABLE.filter(pl.col("vehicle").is_in(members))), 2, seed=1)
    assert (len(members), run.summary["members"], run.summary["member_messages"]) == (8, 8, 240)
    assert both.filter(member=1).select("time", *STATE).equals(alone.messages)
    for key in ("entropy_bits_per_message", "rms_expected", "rms_realised", "no_cover_share"):
        assert run.summary[key] == pytest.approx(alone.summary[key])
    others = both.filter(member=0)
    assert (others.select(STATE).to_numpy() == others.select(TRUE_STATE).to_numpy()).all()
    assert (others["pseudonym"].n_unique(), both.filter(member=1)["pseudonym"].n_unique()) == (12, 240)

    result, expected = mixlane.audit(run), mixlane.audit(alone)
    privacy = [key for key in result if not any(word in key for word in NOT_PRIVACY)]
    assert {"followed_end_to_end", "trips", "entropy_bits_per_message_measured"} <= set(privacy)
    for key in privacy:
        wanted = expected[key]
        assert result[key] == (pytest.approx(wanted) if isinstance(wanted, float) else wanted), key


def test_chunks_change_nothing_even_before_the_first_member_and_a_larger_share_adds_members():
    traffic = read(TABLE.filter(pl.col("time") * 10 >= pl.col("vehicle").rank("dense")))
    options = {"scheme": "fleet", "seed": 1}
    whole, cut = (mixlane.obfuscate(traffic, 3, adoption=0.2, chunk_size=n, **options) for n in (9999, 1))
    assert whole.key["member"][0] == 0
    assert whole.messages.equals(cut.messages) and whole.key.equals(cut.key)
    assert members_of(whole) < members_of(mixlane.obfuscate(traffic, 3, adoption=0.6, **options))


@pytest.mark.parametrize("format", ["csv", "pcap"])
def test_the_commands_take_it_and_a_stored_run_passes_its_audit(format, tmp_path):
    TABLE.write_csv(tmp_path / "in.csv")
    flags = f"--scheme fleet --rms 3 --adoption 0.5 --origin 48,11 --format {format} -o {tmp_path}/run"
    made = CliRunner().invoke(app, f"obfuscate {tmp_path}/in.csv {flags}", catch_exceptions=False)
    audited = CliRunner().invoke(app, f"audit {tmp_path}/run", catch_exceptions=False)
    assert "its 10 members" in made.stdout and audited.exit_code == 0
    assert all(who in audited.stdout for who in ("A member", "A car that is no member", "A roadside unit"))


def test_a_member_with_a_lasting_pseudonym_or_a_moved_outsider_fails_the_audit():
    run = mixlane.obfuscate(read(standing([(0, 0), (4, 0), (0, 4), (4, 4)], 30)), 2, adoption=0.5, seed=1)
    named = run.messages.with_columns(pseudonym=run.key["vehicle_index"].cast(pl.Int64) * 7919)
    moved = run.messages.with_columns(pl.col("x") + 1e-6 * (1 - run.key["member"]))
    for messages, cause in ((named, "not fresh"), (moved, "does not send")):
        tables = {"messages": messages, "key": run.key, "vehicles": run.vehicles}
        assert cause in " ".join(mixlane.audit(mixlane.Run(run.summary, tables))["mismatches"])


def test_a_comparison_applies_it_to_the_schemes_with_groups():
    found = mixlane.compare(read(TABLE), 3, schemes=["fleet", "none"], adoption=0.5, seed=1)
    assert [(row["adoption"], row["trips"]) for row in found["results"]] == [(0.5, 10), (1.0, 20)]
    assert "every vehicle took part: none" in found["findings"]["Notes"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"adoption": 0}, "adoption"), ({"adoption": 30}, "adoption"), ({"scheme": "slow"}, "forms no groups")],
)
def test_an_impossible_adoption_is_refused(options, cause):
    with pytest.raises(mixlane.InputError, match=cause):
        mixlane.obfuscate(read(TABLE), 2, **{"adoption": 0.5} | options)
