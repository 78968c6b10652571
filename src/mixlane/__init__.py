"""Joint obfuscation of V2X messages, with measured privacy and safety.

The names in ``__all__`` are the public interface. Everything else may change.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from mixlane import hmm as hmm
    from mixlane.attacks.base import Tracker as Tracker
    from mixlane.auditing.audit import audit as audit
    from mixlane.auditing.contract import check_scheme as check_scheme
    from mixlane.auditing.contract import check_tracker as check_tracker
    from mixlane.comparison import compare as compare
    from mixlane.errors import InputError as InputError
    from mixlane.errors import ReleaseRefused as ReleaseRefused
    from mixlane.io.reading import read as read
    from mixlane.live.drive import drive as drive
    from mixlane.releasing.release import release as release
    from mixlane.runs.engine import obfuscate as obfuscate
    from mixlane.runs.run import Run as Run
    from mixlane.schemes.base import Scheme as Scheme
    from mixlane.simulation.simulate import simulate as simulate
    from mixlane.theory.allocation import allocate as allocate
    from mixlane.theory.online import OnlineObfuscator as OnlineObfuscator
    from mixlane.theory.pair import PairResult as PairResult
    from mixlane.theory.pair import obfuscate_pair as obfuscate_pair
    from mixlane.theory.profile import Profile as Profile
    from mixlane.traffic.table import Traffic as Traffic

# Loaded on first use, so that `mixlane --help` imports no numerical library.
_HOMES = {
    "InputError": "errors",
    "OnlineObfuscator": "theory.online",
    "PairResult": "theory.pair",
    "Profile": "theory.profile",
    "ReleaseRefused": "errors",
    "Run": "runs.run",
    "Scheme": "schemes.base",
    "Tracker": "attacks.base",
    "Traffic": "traffic.table",
    "allocate": "theory.allocation",
    "audit": "auditing.audit",
    "check_scheme": "auditing.contract",
    "check_tracker": "auditing.contract",
    "compare": "comparison",
    "drive": "live.drive",
    "obfuscate": "runs.engine",
    "obfuscate_pair": "theory.pair",
    "read": "io.reading",
    "release": "releasing.release",
    "simulate": "simulation.simulate",
}
__all__ = sorted([*_HOMES, "hmm"])


def __getattr__(name: str) -> _typing.Any:
    if name == "hmm":
        return _importlib.import_module("mixlane.hmm")
    if name not in _HOMES:
        raise AttributeError(f"module 'mixlane' has no attribute {name!r}")
    return getattr(_importlib.import_module(f"mixlane.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
