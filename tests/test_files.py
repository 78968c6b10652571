"""Output never replaces its own input, and a full temporary folder is named as such."""

import errno
import gzip
import io
import tempfile
from pathlib import Path

import pytest
from scenes import drifting, read
from typer.testing import CliRunner

import mixlane
from mixlane import InputError, files
from mixlane.cli.app import app
from mixlane.simulation import programs

MESSAGES = Path("run/public/messages.csv")


def contents():
    return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


@pytest.fixture
def earlier(tmp_path, monkeypatch):
    """The folder `run` holds a run whose messages can be read as traffic. It must be the same afterwards."""
    monkeypatch.chdir(tmp_path)
    mixlane.obfuscate(read(drifting(0, 1, 9)), scheme="none", out="run")
    Path("link.csv").symlink_to(MESSAGES)
    Path("alias").symlink_to("run")
    before = contents()
    yield
    monkeypatch.chdir(tmp_path)
    assert contents() == before


@pytest.mark.parametrize("command", [["obfuscate", "--rms", "1"], ["compare"], ["release"]], ids=str)
@pytest.mark.parametrize(
    ("source", "out"),
    [
        (MESSAGES, "run"),
        ("link.csv", "run"),
        (MESSAGES, "alias"),
        ("alias/private/../public/messages.csv", "run"),
    ],
)
def test_no_command_replaces_the_folder_of_its_input(command, source, out, earlier):
    result = CliRunner().invoke(app, [*command, str(source), "-o", out, "--force"])
    assert f"holds the input {source}, so not even --force" in str(result.exception)


CALLS = {
    "obfuscate": lambda traffic, **place: mixlane.obfuscate(traffic, 1.0, **place),
    "save": lambda traffic, **place: mixlane.obfuscate(traffic, scheme="none").save(**place),
    "compare": mixlane.compare,
    "release": mixlane.release,
}


@pytest.mark.parametrize("name", CALLS)
def test_traffic_remembers_its_files_from_any_working_folder(name, earlier, tmp_path, monkeypatch):
    traffic = read("link.csv")
    monkeypatch.chdir(tmp_path.parent)
    with pytest.raises(InputError, match="holds the input"):
        CALLS[name](traffic, out=tmp_path / "run", force=True)


def test_files_of_listeners_and_zones_are_inputs_too(earlier):
    traffic, zones = read(drifting(0, 2, 3)), mixlane.Scheme.named("mix-zones", zones=MESSAGES)
    with pytest.raises(InputError, match="holds the input"):
        mixlane.compare(traffic, listeners=MESSAGES, out="run", force=True)
    with pytest.raises(InputError, match="holds the input"):
        mixlane.obfuscate(traffic, scheme=zones, out="run", force=True)


def test_no_single_file_replaces_its_input(earlier):
    with pytest.raises(InputError, match="is the input"):
        mixlane.simulate("link.csv", out=MESSAGES, force=True)
    drifting(0, 3, 3).write_csv("trace.csv")
    result = CliRunner().invoke(
        app, ["profile", "trace.csv", "--units", "position=m", "-o", "trace.csv", "--force"]
    )
    assert "is not a profile" in str(result.exception)


def test_another_folder_is_still_replaced(earlier):
    for _ in range(2):
        assert len(mixlane.obfuscate(read(MESSAGES), scheme="none", out="run2", force=True).messages) == 9


@pytest.fixture
def full(tmp_path, monkeypatch):
    """A temporary folder in which every write to a file fails. Returns the message that must name it."""

    class FullFile(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    def full_open(path, mode="r", *more, **options):
        refused = folder in path.parents and "r" not in mode
        return FullFile() if refused else path_open(path, mode, *more, **options)

    folder, path_open = tmp_path / "full", Path.open
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda *_, **__: FullFile())
    monkeypatch.setattr(Path, "open", full_open)
    return rf"{folder}: cannot write temporary files \(No space left on device\).*set TMPDIR"


def test_a_full_tmpdir_is_named_while_reading(full, tmp_path, monkeypatch):
    drifting(0, 3, 9).write_parquet(packed := io.BytesIO())
    (tmp_path / "trace.parquet.gz").write_bytes(gzip.compress(packed.getvalue()))
    with pytest.raises(InputError, match=full):
        read(tmp_path / "trace.parquet.gz")
    monkeypatch.setattr("mixlane.traffic.spool.IN_MEMORY_BYTES", 1)
    with pytest.raises(InputError, match=full):
        read(drifting(0, 3, 9))


def test_a_full_tmpdir_is_not_blamed_on_the_output(full, tmp_path, monkeypatch):
    monkeypatch.setattr("mixlane.comparing.trial._IN_MEMORY_ROWS", 1)
    with pytest.raises(InputError, match=full):
        mixlane.compare(read(drifting(0, 3, 9)), schemes=["none"], out=tmp_path / "out")
    monkeypatch.setattr(programs, "find", lambda program: None)
    with pytest.raises(InputError, match=full):
        mixlane.simulate(out=tmp_path / "town.csv")
    assert [path.name for path in tmp_path.rglob("*")] == ["full"]


def test_a_failure_in_a_scratch_folder_is_put_down_to_room_only_if_there_is_none(request):
    with pytest.raises(InputError, match="sumo failed"), files.scratch_folder():
        raise InputError("sumo failed")
    with pytest.raises(InputError, match=request.getfixturevalue("full")), files.scratch_folder():
        raise InputError("sumo failed")
