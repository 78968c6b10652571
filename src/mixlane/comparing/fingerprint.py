"""Digests of all that decides a run, so that a stored run is used again only for the very same job.

A user's code is taken both as it is loaded and as it is on disk. The first covers notebooks, closures, and
files that were edited since their import. The second covers modules that are imported only during a run.
"""

import ast
import contextlib
import copyreg
import functools
import hashlib
import importlib.util
import os
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import mixlane
from mixlane.errors import InputError
from mixlane.traffic.real_fixes import table_of_fixes
from mixlane.traffic.table import Trace

_CHUNK_ROWS = 1 << 18
_LIBRARIES = ("numba", "numpy", "polars", "randomgen", "scikit-learn", "scipy")
_PLAIN = (type(None), bool, int, float, complex, str, type(...), types.BuiltinFunctionType)
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


class NoFingerprint(Exception):
    """A value holds something whose state cannot be read, such as an open connection."""


def digest(*parts: bytes | str) -> bytes:
    whole = hashlib.sha256()
    for part in parts:
        whole.update(hashlib.sha256(ascii(part).encode() if isinstance(part, str) else part).digest())
    return whole.digest()


def of_mixlane() -> bytes:
    """Of mixlane's source, and the versions of the libraries that compute for it."""
    sources = sorted(Path(mixlane.__file__).parent.rglob("*.py"))
    return digest(*map(Path.read_bytes, sources), *map(metadata.version, _LIBRARIES), sys.version)


def of_traffic(trace: Trace, with_real_fixes: bool) -> bytes:
    """Of the states as they were read, whatever file and flags they came from."""
    parts = [of_value(trace.traffic.summary, trace.names.to_list(), trace.zone)]
    for scans in trace.chunks(_CHUNK_ROWS):
        arrays = (scans.time, scans.starts, scans.vehicle, scans.state, *scans.extras.values())
        parts.append(digest(*scans.extras, *map(np.ndarray.tobytes, arrays)))
    if with_real_fixes:
        with contextlib.suppress(InputError):  # this traffic has none
            fixes = trace.real_fixes()
            for section in fixes.by_vehicle().sections(_CHUNK_ROWS):
                parts.append(digest(table_of_fixes(section, fixes.clean).hash_rows().to_numpy().tobytes()))
    return digest(*parts)


def of_named_files(values: Iterable[object]) -> bytes:
    """Of the contents of the files that any of these values name."""
    parts = []
    for value in values:
        if isinstance(value, list | tuple | dict):
            parts.append(of_named_files(value.values() if isinstance(value, dict) else value))
        elif isinstance(value, str | os.PathLike) and os.path.isfile(value):  # noqa: PTH113
            with contextlib.suppress(OSError), Path(value).open("rb") as file:
                parts.append(hashlib.file_digest(file, "sha256").digest())
    return digest(*parts)


def of_value(*values: object, own: Iterable[object] = ()) -> bytes:
    """Of any values, with their code. The packages of the objects in ``own`` count even if installed."""
    walk = _Walk({_package(kind.__module__) for one in own for kind in type(one).__mro__})
    try:
        return digest(walk.digest(values), *sorted(walk.sources.values()))
    except Exception as error:  # it has asked the user's objects for their state
        raise NoFingerprint(str(error)) from None


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)


def _imported_packages(source: bytes) -> Iterator[str]:
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (_package(one.name) for one in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield _package(node.module)


class _Walk:
    """Goes through values and all that they refer to. Code of libraries counts by its name and version."""

    def __init__(self, own_packages: set[str]) -> None:
        self._own_packages = own_packages
        self._seen: dict[int, tuple[object, bytes]] = {}
        """By id. Each value is kept, so that its id is not given out again."""
        self._is_own: dict[str, bool] = {}
        self.sources: dict[Path, bytes] = {}
        """The digests of the user's source files that were met, and of those that they import."""

    def digest(self, value: Any) -> bytes:
        if isinstance(value, bytes):
            return digest("bytes", value)
        if type(value) in _PLAIN:
            is_function = isinstance(value, types.BuiltinFunctionType)
            return digest(f"{value.__module__}.{value.__qualname__}" if is_function else repr(value))
        if id(value) not in self._seen:
            self._seen[id(value)] = value, digest("a circular reference")
            self._seen[id(value)] = value, digest(type(value).__name__, *map(self.digest, self._parts(value)))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterable[object]:
        if type(value) in (list, tuple):
            return value
        if type(value) in (dict, types.MappingProxyType):
            return value.items()
        if type(value) in (set, frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, types.ModuleType):
            return self._library_name(value.__name__, "") or ()
        if isinstance(value, type):
            return self._library_name(value.__module__, value.__qualname__) or self._class_parts(value)
        if isinstance(value, types.FunctionType):
            module, wrapped = value.__globals__.get("__name__"), getattr(value, "__wrapped__", None)
            name = self._library_name(module, value.__qualname__)
            return (name, wrapped) if name else self._function_parts(value)
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property | functools.cached_property):
            return [value.fget if isinstance(value, property) else value.func]
        if hasattr(value, "__wrapped__"):  # such as a cached or compiled function
            return [value.__wrapped__]
        reduce = copyreg.dispatch_table.get(type(value))
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)  # what pickle would store
        if isinstance(reduced, str):
            return [reduced]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def _class_parts(self, kind: type) -> Iterable[object]:
        members = {
            name: member
            for name, member in vars(kind).items()
            if callable(member) or not name.startswith(("__", "_abc_"))
        }
        return kind.__name__, kind.__bases__, members

    def _function_parts(self, function: types.FunctionType) -> Iterable[object]:
        names = sorted(set(_names_in(function.__code__)))
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        modules = [one for one in (*used.values(), *cells) if isinstance(one, types.ModuleType)]
        members = []
        for module in modules:  # the list grows by the modules that these hold
            if not self._library_name(module.__name__, ""):
                members += (found := [vars(module)[name] for name in names if name in vars(module)])
                modules += [one for one in found if isinstance(one, types.ModuleType) and one not in modules]
        return function.__code__, function.__defaults__, function.__kwdefaults__, cells, used, members

    def _library_name(self, module: str | None, name: str) -> tuple[str, ...] | None:
        """The full name and version of something from a library. None if it is the user's own."""
        if self._read_if_own(package := _package(module)):
            return None
        return str(module), name, str(getattr(sys.modules.get(package), "__version__", ""))

    def _read_if_own(self, package: str) -> bool:
        """Say whether a top-level module or package is the user's, and if so read its source files."""
        if package in self._is_own:
            return self._is_own[package]
        places = self._places(package)
        installed = any(place.is_relative_to(folder) for place in places for folder in _LIBRARY_FOLDERS)
        is_own = package != "mixlane" and package not in sys.stdlib_module_names
        self._is_own[package] = is_own = is_own and (package in self._own_packages or not installed)
        for place in places if is_own else ():
            for file in place.rglob("*.py") if place.is_dir() else [place] * place.is_file():
                self.sources[file] = digest(source := file.read_bytes())
                for imported in _imported_packages(source):
                    self._read_if_own(imported)
        return is_own

    @staticmethod
    def _places(package: str) -> list[Path]:
        """The folders of a package, or the file of a module. It imports nothing."""
        if module := sys.modules.get(package):
            folders, file = getattr(module, "__path__", None), getattr(module, "__file__", None)
        elif package and (spec := importlib.util.find_spec(package)):
            folders, file = spec.submodule_search_locations, spec.origin
        else:
            return []
        return [Path(place) for place in folders or [file] if place]
