"""The simulated radio over which the cars of a fleet hear each other."""

from typing import NamedTuple

from mixlane._numeric.compiled import inline
from mixlane.theory.fleet import as_share, scramble

BEACON, ANSWER = 0, 1
"""The kinds of datagram."""


class Radio(NamedTuple):
    """A datagram reaches each car within ``range_m``, unless it is among the share ``loss`` that is lost."""

    range_m: float
    loss: float
    seed: int
    """Decides which are lost. The eavesdropper may know it."""


@inline
def arrives(radio: Radio, kind: int, scan: int, sender: int, receiver: int, squared_gap: float) -> bool:
    """Whether a datagram gets from one token to another. A car always has its own."""
    if sender == receiver:
        return True
    if squared_gap > radio.range_m**2:
        return False
    if radio.loss == 0.0:
        return True
    datagram = scramble(scramble(radio.seed ^ (2 * scan + kind)) ^ sender)
    return as_share(scramble(datagram ^ receiver)) >= radio.loss
