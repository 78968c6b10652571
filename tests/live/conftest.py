import pytest
from live_tools import Listener

from mixlane.live.bench import open_bench


@pytest.fixture
def bench():
    with open_bench() as opened:
        yield opened


@pytest.fixture
def listener():
    with Listener() as opened:
        yield opened
