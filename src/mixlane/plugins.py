"""Finding a scheme's or a tracker's class from its name, and building it with parameters.

Loading a class runs its code. So only what the user types comes here, never a name read from a run's folder.
"""

import hashlib
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from mixlane.errors import InputError, on_command_line


@dataclass(frozen=True)
class Registry:
    """All the classes of one role that can be chosen by name."""

    role: str
    """``scheme`` or ``tracker``. Installed packages list theirs under ``mixlane.<role>s``."""
    built_in: Mapping[str, str]
    """Per name, ``module:Class``. Modules load on first use, so that ``--help`` stays quick."""

    def built_in_class(self, name: object) -> Any:
        """The built-in class of this name, or None. It never loads anyone else's code."""
        if not isinstance(name, str) or name not in self.built_in:
            return None
        module, _, attribute = self.built_in[name].partition(":")
        return getattr(importlib.import_module(module), attribute)

    def create(self, name: str, base: type, parameters: Mapping[str, Any]) -> Any:
        """Make an instance from a built-in name, an installed package's entry point, or ``file.py:Class``."""
        return self.build(name, self.load(name, base), parameters)

    def load(self, name: str, base: type) -> Any:
        """Find the class that ``name`` stands for."""
        found = self.built_in_class(name) or self._installed_class(name) or self._class_in_file(name, base)
        if not (isinstance(found, type) and issubclass(found, base)):
            raise InputError(f"{name} is not a subclass of mixlane.{base.__name__}. Derive it from that.")
        if inspect.isabstract(found):
            missing = min(found.__abstractmethods__)  # type: ignore[attr-defined]
            raise InputError(
                f"The {self.role} {name} has no method `{missing}`. Define it, or check its spelling."
            )
        return found

    def build(self, name: str, found: type, parameters: Mapping[str, Any]) -> Any:
        """Make an instance of the class that :meth:`load` found for ``name``."""
        culprit = f"The {self.role} {name}"
        check_parameters(culprit, found, parameters)
        with blaming(culprit):
            instance: Any = found(**parameters)
        if ":" not in name and instance.name == found.__name__:
            object.__setattr__(instance, "name", name)
        return instance

    def _installed(self) -> metadata.EntryPoints:
        return metadata.entry_points(group=f"mixlane.{self.role}s")

    def _installed_class(self, name: str) -> Any:
        for entry in self._installed().select(name=name):
            with blaming(f"The installed {self.role} {name}"):
                return entry.load()
        return None

    def _class_in_file(self, name: str, base: type) -> Any:
        file, _, attribute = (name, "", "") if name.endswith(".py") else name.rpartition(":")
        if not file.endswith(".py"):
            names = ", ".join([*self.built_in, *sorted(self._installed().names)])
            raise InputError(
                f"There is no {self.role} {name!r}. Choose one of {names}, or give your own as file.py:Class."
            )
        module = _load_file(Path(file))
        if not hasattr(module, attribute):
            choices = [
                f"{file}:{key}"
                for key, value in vars(module).items()
                if isinstance(value, type) and issubclass(value, base) and not inspect.isabstract(value)
            ]
            cause = f"{file} defines no class {attribute!r}" if attribute else f"{name} names no class"
            remedy = f"Give {' or '.join(choices)}" if choices else f"Derive one from mixlane.{base.__name__}"
            raise InputError(f"{cause}. {remedy}.")
        return getattr(module, attribute)


def _load_file(path: Path) -> Any:
    module_name = f"_mixlane_plugin_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:16]}"
    spec = importlib.util.spec_from_file_location(module_name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"{path} is no file. Give the path of a Python file, then a colon and the class.")
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)  # dataclasses look it up there
    # The file may import its neighbours. They come last, so that none hides an installed module.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    with blaming(str(path)):
        spec.loader.exec_module(module)
    return module


def check_parameters(culprit: str, kind: type, given: Mapping[str, Any]) -> None:
    """Refuse values that the class's constructor does not take, and a lack of those that it needs."""
    declared, accepted = inspect.signature(kind).parameters, parameter_names(kind)
    takes_any = any(one.kind is inspect.Parameter.VAR_KEYWORD for one in declared.values())
    if not takes_any and (unknown := [key for key in given if key not in accepted]):
        choices = f"Its parameters are {', '.join(accepted)}." if accepted else "It takes none."
        raise InputError(f"{culprit} has no parameter {unknown[0]!r}. {choices}")
    for name in accepted:
        default = declared[name].default
        if name not in given and default is inspect.Parameter.empty:
            raise InputError(f"{culprit} needs a value for {name!r}. Set one, or give it a default.")
        # Any text counts as true, so the text "False" would switch the parameter on.
        if isinstance(default, bool) and isinstance(given.get(name), str):
            raise InputError(f"{culprit} got the text {given[name]!r} for {name!r}. Give true or false.")


def parameter_names(kind: type) -> list[str]:
    """The arguments of a class's constructor that can be given by name."""
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [name for name, one in inspect.signature(kind).parameters.items() if one.kind in named]


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn a failure of the user's own code in the block into a one-line error, unless called from Python.

    In a command, what that code prints goes to stderr, since stdout holds the results.
    """
    if not on_command_line():
        yield
        return
    try:
        with redirect_stdout(sys.stderr):
            yield
    except InputError:
        raise
    except Exception as error:
        own = str(Path(__file__).parent)
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [
            f for f in frames if not f.filename.startswith((own, "<", str(Path(traceback.__file__).parent)))
        ]
        place = f" at {theirs[0].filename}, line {theirs[0].lineno}" if theirs else ""
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{culprit} failed{place}: {type(error).__name__}: {cause}. Mend that code."
        ) from None
