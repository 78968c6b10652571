"""The source of the release that speed is compared with, taken from the clone's history into build/."""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

from results import Row

COMMIT = "9115f08"
_ROOT = Path(__file__).resolve().parents[1]
TODAY = {"PYTHONPATH": str(_ROOT / "src")}


def released():
    """The environment in which Python runs that release, or None if the clone lacks it."""
    folder = _ROOT / "build" / COMMIT
    if not folder.exists():
        try:
            archive = subprocess.run(
                ["git", "archive", COMMIT, "src"], cwd=_ROOT, capture_output=True, check=True
            )
        except (OSError, subprocess.CalledProcessError):
            return None
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as draft:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(draft, filter="data")
            Path(draft, "src").rename(folder)
    return {"PYTHONPATH": str(folder)}


def skipped(work, target):
    return Row(work, f"skipped: it needs git, and a clone whose history has {COMMIT}", target, True)
