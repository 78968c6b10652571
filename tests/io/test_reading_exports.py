"""Made-up exports of fleets and feeds, each with the figures that were worked out for it."""

import json
import re

import pytest
from reading_tools import FAULTS, inspected

CASES = [
    pytest.param(FAULTS / kind, case, id=case["inputs"][0])
    for kind in ("fleet", "formats")
    for case in json.loads((FAULTS / kind / "expected.json").read_text())
]


@pytest.mark.parametrize(("folder", "case"), CASES)
def test_the_figures_are_right(folder, case):
    inputs = [folder / name for name in case["inputs"]]
    summary = inspected(*inputs, *case["flags"])
    for key, wanted in case["wanted"].items():
        assert summary[key] == pytest.approx(wanted, abs=case["slack"][key]), key
    assert re.search(case.get("note", ""), json.dumps(summary))
    if inputs[1:]:
        whole = inspected(folder / case["inputs"][0].partition("/")[0], *case["flags"])
        assert [whole[key] for key in case["wanted"]] == [summary[key] for key in case["wanted"]]
