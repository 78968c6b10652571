"""`mixlane release`, in this process."""

import json

import polars as pl
import pytest
from scenes import JUNCTION, main_road
from typer.testing import CliRunner

from mixlane.cli.app import app
from mixlane.errors import InputError


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_a_release_says_what_to_share(tmp_path, few_trees):
    main_road(240, rate=1, headway=1.0, length=2000).write_parquet(tmp_path / "road.parquet")
    out = tmp_path / "out"
    flags = ("--max-followed", 0.5, "--format", "parquet", "--seed", 1)
    result = command("release", tmp_path / "road.parquet", "-o", out, *flags)
    assert result.exit_code == 0, result.output
    assert sorted(path.name for path in (out / "public").iterdir()) == [
        "counts.csv",
        "datasheet.html",
        "messages.parquet",
    ]
    messages = pl.read_parquet(out / "public/messages.parquet")
    assert f"{len(messages):,} messages in {messages['pseudonym'].n_unique():,} pieces" in result.stdout
    assert "of 240 trips" in result.stdout and "target 50%" in result.stdout
    assert "Leave --seed out" in result.stderr


def test_a_refusal_says_why_and_writes_nothing(tmp_path):
    result = command("release", JUNCTION, "-o", tmp_path / "out", "--json")
    assert result.exit_code == 1
    reason = json.loads(result.stdout)["refused"]
    assert "Record more vehicles" in reason and f"Not released: {reason}" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("flag", "value"), [("--max-followed", 10), ("--format", "pcap")])
def test_a_wrong_flag_is_refused_before_the_input_is_read(flag, value, tmp_path):
    error = command("release", tmp_path / "absent.csv", "-o", tmp_path / "out", flag, value).exception
    assert isinstance(error, InputError) and str(error).startswith(f"{flag} is ")


def test_obfuscate_warns_that_its_output_can_be_followed(tmp_path):
    text = command("obfuscate", JUNCTION, "--scheme", "none", "-o", tmp_path / "out").stdout
    assert "may still be followed" in text and "mixlane release" in text and "Publish only" not in text
