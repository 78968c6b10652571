import pytest
from live_tools import Listener

from mixlane.live.testbed import open_testbed


@pytest.fixture
def testbed():
    with open_testbed(["alice", "bob", "carol"]) as opened:
        yield opened


@pytest.fixture
def listener():
    with Listener() as opened:
        yield opened
