"""The cache of compiled kernels, and what the user sees while it fills."""

import importlib
import logging
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from mixlane._numeric import kernel_cache
from mixlane._numeric.compiled import kernel
from mixlane.cli import terminal

CALLER = """
from mixlane._numeric.compiled import kernel
from callee import OFFSET, scaled

@kernel
def total(x):
    return scaled(x) + OFFSET
"""
CALLEE = """
from mixlane._numeric.compiled import inline
OFFSET = {offset}

@inline
def scaled(x):
    return {factor} * x
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Write a new version of the callee, and load the unchanged caller as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "caller.py").write_text(CALLER)

    def load(**values):
        (tmp_path / "callee.py").write_text(CALLEE.format(**values))
        kernel_cache._source_digest.cache_clear()
        importlib.invalidate_caches()
        total = importlib.import_module("caller").total
        result = total(1), bool(total.stats.cache_hits)
        del sys.modules["caller"], sys.modules["callee"]
        return result

    return load


def test_a_change_in_another_file_is_noticed_and_no_change_is_cached(install):
    assert install(factor=2, offset=10) == (12, False)
    assert install(factor=2, offset=10) == (12, True)
    assert install(factor=3, offset=10) == (13, False)
    assert install(factor=3, offset=20) == (23, False)


def test_a_process_that_dies_while_saving_leaves_no_outdated_code(install, tmp_path, monkeypatch):
    install(factor=2, offset=10)
    (tmp_path / "caller.py").write_text(CALLER.replace("+ OFFSET", "+ 2 * OFFSET"))
    with monkeypatch.context() as patch:
        patch.setattr("numba.core.caching.IndexDataCacheFile._save_data", lambda *_: None)
        install(factor=2, offset=10)
    assert install(factor=2, offset=10) == (22, False)


def test_code_that_was_stored_for_other_types_is_not_used(install):
    install(factor=2, offset=10)
    total = importlib.import_module("caller").total
    total(0.5)
    for_ints, for_floats = sorted(Path(total.stats.cache_path).glob("caller.total*.nbc"))
    for_ints.write_bytes(for_floats.read_bytes())
    del sys.modules["caller"], sys.modules["callee"]
    assert install(factor=2, offset=10) == (12, False)


def test_a_kernel_is_compiled_in_turn_but_never_waited_for_without_end(install, monkeypatch):
    install(factor=2, offset=10)
    total, pauses = importlib.import_module("caller").total, []
    del sys.modules["caller"], sys.modules["callee"]
    monkeypatch.setattr(kernel_cache, "time", SimpleNamespace(sleep=pauses.append))
    with total._cache.turn():  # as another process would hold it
        assert pauses == []
        assert total(1) == 12
    assert sum(pauses) == pytest.approx(kernel_cache._LONGEST_WAIT_S)
    pauses.clear()
    assert total(0.5) == 11
    assert pauses == []


@kernel
def _filled(length, value=1.0):
    if length < 0:
        raise ValueError("negative")
    return np.full(length, value), length


@kernel
def _three_calls(length):
    return _filled(2)[0], _filled(length)[0], _filled(value=0.5, length=length)[0]


def test_a_kernel_that_another_calls_is_compiled_as_a_part_of_it():
    _three_calls._cache.disable()
    assert [list(array) for array in _three_calls(1)] == [[1.0, 1.0], [1.0], [0.5]]
    assert len(_filled._parts) == 2  # a constant length needs no part of its own
    assert _filled.signatures == []
    with pytest.raises(ValueError, match="negative"):
        _three_calls(-1)


def test_compiling_shows_the_share_done(monkeypatch, capsys, caplog):
    monkeypatch.setattr("mixlane._numeric.compiled._kernels", [])
    functions = [lambda x: x, lambda x: 2 * x, lambda x: 3 * x, lambda x: 4 * x]
    for function in functions:
        function.__module__ = "mixlane.example"
    kernels = [kernel(function) for function in functions]
    monkeypatch.setattr(terminal, "_COMPILING_NOTICED_AFTER_S", 0.0)
    monkeypatch.setattr(terminal, "_PLAIN_PROGRESS_EVERY_S", 0.0)
    monkeypatch.setattr(logging.getLogger("mixlane.compile"), "handlers", [terminal._CompileProgress()])
    with caplog.at_level(logging.DEBUG, "mixlane.compile"):
        for compiled in kernels[:3]:
            compiled._cache.disable()
            assert compiled(2) == compiled(1) * 2
    lines = capsys.readouterr().err.splitlines()
    assert lines == [f"Compiling, on first use only: about {share}%" for share in (0, 25, 50)]
