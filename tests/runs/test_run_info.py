"""An edited summary.json gives an audit or a clear refusal, and never a traceback."""

import dataclasses
import json
from functools import reduce

import pytest
from scenes import drifting, read, standing

import mixlane
from mixlane.results import RunSummary
from mixlane.schemes.joint import mechanism, sender

MISSING = object()
VALUES = [MISSING, None, "x", "\ud800", -1, 2.5, float("nan"), float("inf"), 10**400, True, [], {"a": []}]
PLAUSIBLE = {
    "crs": ["EPSG:4326", "IAU_2015:49900"],
    "scheme": ["joint", "none", "slow"],
    "format": ["csv", "pcap", "parquet"],
    "columns": [{"x": "String"}, {"pseudonym": "String"}],
    "group_size": [2.0],
    "vehicles": [1, 9, 2**28],
    "messages": [0, 9],
}
"""Values of the right type that do not fit the run."""


def outcome(folder, summary, keys, value):
    edited = json.loads(json.dumps(summary))
    entries = reduce(dict.__getitem__, keys[:-1], edited)
    entries[keys[-1]] = value
    if value is MISSING:
        del entries[keys[-1]]
    (folder / "summary.json").write_text(json.dumps(edited))
    try:
        json.dumps(mixlane.audit(folder), allow_nan=False)
    except mixlane.InputError:
        return "refused"
    return "audited"


@pytest.mark.parametrize(
    ("options", "nested"),
    [
        ({}, [("mechanism",), ("mechanism", "tariff")]),
        ({"scheme": "gaussian", "format": "pcap"}, [("noise",)]),
    ],
)
def test_no_edit_gives_a_traceback(options, nested, tmp_path):
    traffic = read(drifting(0, 3, 3, side=8), origin=(48.1, 11.5))
    summary = mixlane.obfuscate(traffic, 2.0, seed=1, out=tmp_path, **options).summary
    places = [(key,) for key in (PLAUSIBLE if options else RunSummary.__annotations__)] + [
        ("input", "rate_hz")
    ]
    places += [(*keys, key) for keys in nested for key in reduce(dict.__getitem__, keys, summary)]
    outcomes = set()
    for index, keys in enumerate(places):
        # Refusals are quick, and audits are not. A key that nothing checks gets only one value.
        audits = 0
        for value in PLAUSIBLE.get(keys[-1], []) + VALUES[index % 4 :] + VALUES[: index % 4]:
            outcomes.add(found := outcome(tmp_path, summary, keys, value))
            audits += found == "audited"
            if audits == 1 + len(PLAUSIBLE.get(keys[-1], [])):
                break
    assert outcomes == {"refused", "audited"}


def test_a_silent_run_under_the_name_of_another_scheme_is_refused(tmp_path):
    summary = mixlane.obfuscate(read(standing([(0, 0)], 3)), scheme="slow", out=tmp_path).summary
    assert outcome(tmp_path, summary, ["scheme"], "none") == "refused"


def test_the_record_is_frozen_and_typed(tmp_path):
    mixlane.obfuscate(read(standing([(0, 0), (9, 0)], 3)), 1.0, scheme="laplace", out=tmp_path)
    info = mixlane.Run.open(tmp_path).info
    assert (info.true_states, info.noise.power, info.interval_s, info.geo) == (6, 1, 0.1, None)
    with pytest.raises(dataclasses.FrozenInstanceError):
        info.messages = 0


def test_a_run_is_replayed_by_its_own_version_of_the_mechanism(tmp_path, monkeypatch):
    class Later(mechanism.Mechanism):
        def plan(self, *_, **__):
            raise NotImplementedError

    summary = mixlane.obfuscate(read(drifting(0, 3, 3, side=8)), 2.0, seed=1, out=tmp_path).summary
    later = sender.MECHANISM_VERSION + 1
    assert outcome(tmp_path, summary, ["mechanism", "version"], later) == "refused"
    monkeypatch.setitem(mechanism.MECHANISMS, later, Later)
    with pytest.raises(NotImplementedError):
        mixlane.audit(tmp_path)
    assert outcome(tmp_path, summary, ["mechanism", "version"], later - 1) == "audited"
