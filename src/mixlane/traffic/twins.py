"""Noticing one vehicle that is there twice, under two ids."""

import numpy as np

from mixlane.traffic.neighbours import has_neighbour
from mixlane.traffic.table import Trace

TWINS_M = 0.5
"""Two cars cannot be this close. A copied file, or two sensors that see one car, can."""
_SAMPLE_ROWS = 50_000


def twin_share(trace: Trace) -> float:
    """The share of messages with another in the same place, in a sample of scans."""
    sample = trace.sample(_SAMPLE_ROWS) if len(trace) > _SAMPLE_ROWS else trace
    scans = sample.scans(0, len(sample.time))
    return float(has_neighbour(scans.state, scans.starts, TWINS_M, np.zeros(len(scans), np.bool_)).mean())
