"""What the rest of mixlane asks of a scheme, beyond the public ``send``.

Every answer has a default that assumes nothing, so a built-in scheme overrides only what it knows.
"""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints
from mixlane._numeric.randomness import Randomness
from mixlane.schemes.base import Scheme, description_of
from mixlane.schemes.frames import FrameSender, messages_frame, trace_of
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Recorded, Sender, Work
from mixlane.schemes.settings import SHARED_NAMES, Settings

if TYPE_CHECKING:
    from mixlane.schemes.likelihood import Likelihood


@dataclass(frozen=True)
class Silence:
    """The pauses that a scheme makes in a vehicle's messages."""

    shortest_s: float
    longest_s: float
    while_slow: bool = False
    """Whether the vehicle spends most of a long pause standing or creeping."""


@dataclass(frozen=True)
class Disclosure:
    """What an attacker may know of a scheme. Where it is not ``known``, trackers try every possibility."""

    known: bool = True
    pull: float | None = None
    """If groups draw who sends which point: how far those points are pulled together, from 0 to 1."""
    price: float | None = None
    """The price β at which they do, if it is one number."""
    silence: Silence | None = None
    periods: tuple[float, ...] = ()
    """If pieces of trips are moved in time: the edges of the periods that they stay in."""

    @property
    def merges_points(self) -> bool:
        """Whether neighbours' messages are pulled together."""
        return bool(self.pull)

    @property
    def keeps_places(self) -> bool:
        """Whether each point stays tied to one vehicle's place, whoever sends it."""
        return self.pull is not None and self.pull < 1.0

    @property
    def only_swaps(self) -> bool:
        """Whether the points are the true states, so that a tracker sees as much as with no defence."""
        return self.pull == 0.0


@dataclass(frozen=True, kw_only=True)
class BuiltInScheme(Scheme):
    """A scheme that also answers the audit's questions. It is a frozen dataclass of its parameters."""

    promises_bits: ClassVar[bool] = False
    """Whether it guarantees an entropy, which the audit then checks."""
    changes_nothing: ClassVar[bool] = False
    """Whether it is the yardstick of no defence at all."""
    sends_true_states: ClassVar[bool] = False
    """Whether each message is exactly its sender's state, which the audit then checks."""
    for_the_air: ClassVar[bool] = True
    """Whether its messages can be broadcast, and so written as CAMs."""
    falls_silent: ClassVar[bool] = True
    """Whether it may leave states unsent. Its runs then have the table ``silent``."""
    key_columns: ClassVar[tuple[str, ...]] = ()
    """Columns of numbers that it adds to the key, and that its likelihood needs."""
    public_columns: ClassVar[tuple[str, ...] | None] = None
    """The further columns that its messages may have. None if that is not known in advance."""

    def __post_init__(self) -> None:
        checked = self.settings
        for name in self.shared_names():
            object.__setattr__(self, name, getattr(checked, name))

    @classmethod
    def shared_names(cls) -> list[str]:
        return [f.name for f in fields(cls) if f.name in SHARED_NAMES]

    @property
    def settings(self) -> Settings:
        """Its own values for the shared arguments, and the defaults for the rest."""
        return Settings(**{name: getattr(self, name) for name in self.shared_names()})

    @property
    def description(self) -> str:
        return description_of(type(self))

    @property
    def parameters(self) -> dict[str, Any]:
        """Its parameters other than the shared arguments."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.init and f.name not in SHARED_NAMES}

    def takes(self, setting: str) -> bool:
        return setting in self.shared_names()

    @property
    def why_fixed_generation(self) -> str | None:
        """Why its vehicles must send in every scan. None if they can wait for ETSI's triggers."""
        if self.promises_bits:
            return (
                "partners hide each other only if they send at the same moment, and a time that a vehicle's "
                "own motion triggers would name the sender"
            )
        if "rms" in self.shared_names():
            return "noise sets off a trigger in nearly every scan, and its error budget would no longer hold"
        return None

    @property
    def why_no_sizes(self) -> str | None:
        """Why its messages must not carry a vehicle's length and width. None if they may."""
        return "a size names the sender, which would void the promised bits" if self.promises_bits else None

    @property
    def why_no_adoption(self) -> str | None:
        """Why it cannot be tried with only some vehicles taking part. None if it can."""
        return None if self.promises_bits else "it forms no groups for a vehicle to be a member of"

    def is_same(self, other: "BuiltInScheme") -> bool:
        return other is self or (type(other) is type(self) and repr(other) == repr(self))

    def recording(self, work: Work, randomness: Randomness) -> Recorded | None:
        """All messages at once, from a scheme that does not send in real time. It then needs no sender."""
        return None

    def sender(self, work: Work) -> Sender:
        """Make the sender that applies this scheme to a trace."""
        return FrameSender(self, self.parameters, work)

    @classmethod
    def likelihood(cls, info: RunInfo) -> "Likelihood | None":
        """How an eavesdropper who knows every true state weighs this run's messages, if that is known."""
        return None

    @classmethod
    def partners(cls, key: pl.DataFrame) -> Ints | None:
        """Per row of the key, a number that is the same for vehicles that share their true states in a scan.

        A scheme whose vehicles do so says who they are in a column ``group`` that it adds to the key.
        """
        if "group" not in key:
            return None
        return key["group"].cast(pl.Int64, strict=False).fill_null(-1).to_numpy()

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        return Disclosure(known=False)


@dataclass(frozen=True, kw_only=True)
class ArrayScheme(BuiltInScheme):
    """A scheme written for the fast path. It overrides :meth:`sender`, and :meth:`send` goes through that."""

    chunked = True
    falls_silent = False
    public_columns: ClassVar[tuple[str, ...]] = ()

    def send(self, states: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
        work, randomness = Work(trace_of(states)), Randomness(rng.bytes(32))
        sender = self.sender(work)
        return pl.concat(
            messages_frame(work.trace, scans, sender.send(scans, randomness)) for scans in work.chunks("")
        )

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        return Disclosure()
