import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of third-party sample data, which is read in place."""
    if not DATA.is_dir():
        pytest.skip("the sample data folder ../shared/data is absent")
    return DATA


@pytest.fixture(scope="module")
def few_trees():
    """A quick learned tracker, for a module whose tests do not depend on how strong it is."""
    from mixlane.attacks.learned import scoring

    with pytest.MonkeyPatch.context() as patch:
        for name in ("_FIRST_ROUND", "_SECOND_ROUND"):
            patch.setattr(
                scoring, name, scoring.Trees(rounds=8, leaves=12, learning_rate=0.5, most_rows=20_000)
            )
        yield


@pytest.fixture(scope="session")
def cli():
    """Run `mixlane ...` as a user would, and check its exit code."""

    def run(*arguments, code=0, **options):
        command = [sys.executable, "-m", "mixlane", *map(str, arguments)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=400, **options)
        assert "Traceback" not in result.stderr, result.stderr
        assert result.returncode == code, result.stderr
        return result

    return run
