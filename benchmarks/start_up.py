"""What `mixlane --help` loads."""

import subprocess
import sys

from results import Row

NUMERICAL = {"numpy", "scipy", "numba", "polars", "pyarrow", "pandas", "pyproj", "plotly", "dask"}


def loaded_by_help():
    command = [sys.executable, "-X", "importtime", "-m", "mixlane", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.split("|")[-1].strip().split(".")[0] for line in lines}


def measure():
    found = sorted(loaded_by_help() & NUMERICAL)
    yield Row("`mixlane --help`", f"loads {', '.join(found) or 'none'}", "no numerical library", not found)
