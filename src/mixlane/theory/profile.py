"""What past trips say about the gaps to come."""

import json
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mixlane._numeric.compiled import Floats, Ints
from mixlane._numeric.search import find_price
from mixlane.errors import InputError, number, on_command_line
from mixlane.theory.allocation import confusion_cap, fill_confusions
from mixlane.theory.pair import paired_states, partial_distortions

FORMAT = "mixlane profile"
FORMAT_VERSION = 1
BINS_PER_OCTAVE = 16
_LAST_BIN = 80 * BINS_PER_OCTAVE
BIN_DELTA_SQ = np.exp2(np.arange(-_LAST_BIN, _LAST_BIN + 1) / BINS_PER_OCTAVE)
"""The Δ² that each bin stands for. The last bin also counts steps with no partner."""


def bins_of(delta_sq: Floats) -> Ints:
    """The index into ``BIN_DELTA_SQ`` of the bin nearest to each Δ²."""
    clipped = np.clip(delta_sq, BIN_DELTA_SQ[0], BIN_DELTA_SQ[-1])
    return np.rint(np.log2(clipped) * BINS_PER_OCTAVE).astype(np.int64) + _LAST_BIN


def histogram(delta_sq: Floats) -> Floats:
    """The number of steps in each bin."""
    return np.bincount(bins_of(delta_sq), minlength=len(BIN_DELTA_SQ)).astype(np.float64)


def price_for(delta_sq: Floats, steps: Floats, budget: float, cap: float, start: float, pull: float) -> float:
    """The price at which ``steps[i]`` steps at each ``delta_sq[i]`` cost the budget."""
    nu, weight = np.empty_like(delta_sq), steps * delta_sq

    def cost(price: float) -> float:
        if pull < 1.0:
            return float((steps * partial_distortions(delta_sq, price, pull, cap)).sum())
        fill_confusions(delta_sq, price, cap, nu)
        return float((weight * nu * (1.0 - nu)).sum())

    return find_price(cost, budget, start=start, slack=(1e-9, 1e-6), resolution=1e-9).price


class Profile:
    """The gaps between two neighbours on past trips, as a histogram of Δ² = 2‖a − b‖².

    A profile stands in for the future of a trip, so that a budget can be spent as the trip happens.
    It holds no positions or times. Make one with :meth:`fit`, :meth:`typical` or :meth:`from_json`,
    and pool two with ``+``.

    Parameters
    ----------
    counts : numpy.ndarray
        The number of steps in each bin of the histogram.

    Examples
    --------
    >>> from mixlane import Profile
    >>> Profile.fit(alice=[0, 1, 2], bob=[4, 6, 9]) + Profile.fit(alice=[0], bob=[5])
    <Profile of 4 steps>
    >>> Profile.from_json(Profile.typical().to_json()) == Profile.typical()
    True
    """

    def __init__(self, counts: Floats) -> None:
        if not counts.sum() > 0:
            raise InputError("A profile needs at least one step of two vehicles. Give a longer trip.")
        self._counts = counts

    @classmethod
    def fit(cls, alice: ArrayLike, bob: ArrayLike) -> "Profile":
        """Learn a profile from a past trip.

        Parameters
        ----------
        alice, bob : array_like, shape (N,) or (N, z)
            The two vehicles' true states.
        """
        return cls(histogram(paired_states(alice, bob)[2]))

    @classmethod
    def typical(cls) -> "Profile":
        """A broad guess for when there is no past trip: gaps spread evenly from 3 m to 50 m."""
        return cls(histogram(2.0 * np.linspace(3.0, 50.0, 1000) ** 2))

    @staticmethod
    def best_match(profiles: Sequence["Profile"], alice: ArrayLike, bob: ArrayLike) -> "Profile":
        """Choose the profile whose gaps are most like those of a trip.

        Parameters
        ----------
        profiles : sequence of Profile
            The candidates.
        alice, bob : array_like, shape (N,) or (N, z)
            The two vehicles' true states on the trip, or on the trip so far.

        Returns
        -------
        Profile
            The candidate with the least :meth:`distance` to the trip.

        Examples
        --------
        >>> from mixlane import Profile
        >>> queue, motorway = Profile.fit([0], [5]), Profile.fit([0], [40])
        >>> Profile.best_match([queue, motorway], alice=[0, 1], bob=[6, 8]) is queue
        True
        """
        if not profiles:
            raise InputError("There is no profile to choose from. Give at least one.")
        return min(profiles, key=Profile.fit(alice, bob).distance)

    def distance(self, other: "Profile") -> float:
        """Measure how unlike two profiles are.

        Gaps under 0.1 m count as 0.1 m. Gaps over 200 m, and steps with no partner, count as 200 m.

        Parameters
        ----------
        other : Profile
            The profile to compare with.

        Returns
        -------
        float
            The earth mover's distance between the two histograms, in doublings of the gap.

        Examples
        --------
        >>> from mixlane import Profile
        >>> Profile.fit([0], [4]).distance(Profile.fit([0], [16]))
        2.0
        """
        low, high = bins_of(2.0 * np.array([0.1, 200.0]) ** 2)
        moved = np.cumsum(shares(self) - shares(other))[low:high]
        return float(np.abs(moved).sum() / (2 * BINS_PER_OCTAVE))

    def price(self, budget: float, steps: float = 1, phi: float = 0.5) -> float:
        """Find the price at which a trip like the past ones spends a budget.

        The price β is the common slope of entropy against error: the constant C of the paper's
        equation (26), with natural logarithms.

        Parameters
        ----------
        budget : float
            The expected squared error, summed over both messages of every step.
        steps : float, default 1
            The length of the trip.
        phi : float, default 0.5
            φ, the probability that Alice's message arrives first.

        Returns
        -------
        float
            β, in nats per unit of squared error.

        Examples
        --------
        A gap of 4 and a budget of 6 give ν = ¼, and so β = ln 3 / 16:

        >>> from mixlane import Profile
        >>> round(Profile.fit([0], [4]).price(budget=6.0), 4)
        0.0687
        """
        budget = number("budget", budget) / number("steps", steps, above=True)
        used = np.flatnonzero(self._counts)
        return price_for(
            BIN_DELTA_SQ[used], shares(self)[used], budget, confusion_cap(phi), start=1.0, pull=1.0
        )

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(self._counts + other._counts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Profile) and bool(np.array_equal(self._counts, other._counts))

    def __repr__(self) -> str:
        return f"<Profile of {self._counts.sum():,.0f} steps>"

    def to_json(self) -> str:
        """Write the profile in its stored form.

        Returns
        -------
        str
            JSON in which ``counts[b]`` is the number of steps whose Δ² was nearest to 2 ** (b / 16).

        Examples
        --------
        >>> import json
        >>> from mixlane import Profile
        >>> json.loads(Profile.fit([0], [4]).to_json())["counts"]
        {'80': 1}
        """
        counts = {str(b - _LAST_BIN): int(self._counts[b]) for b in np.flatnonzero(self._counts)}
        return json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, "counts": counts}, indent=1)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Profile":
        """Read a profile from its stored form.

        Parameters
        ----------
        text : str or bytes
            What :meth:`to_json` or ``mixlane profile`` wrote.
        """
        remedy = f"Make one with {'`mixlane profile`' if on_command_line() else 'Profile.to_json'}."
        try:
            stored = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"The profile is not JSON ({error}). {remedy}") from None
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise InputError(f"This JSON is not a profile. {remedy}")
        if stored.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"The profile has format version {stored.get('format_version')!r}, and this release "
                f"reads version {FORMAT_VERSION}. Upgrade mixlane."
            )
        counts = np.zeros(len(BIN_DELTA_SQ))
        try:
            for key, count in stored["counts"].items():
                if abs(int(key)) > _LAST_BIN or not 0 <= count < 2**53 or count != math.floor(count):
                    raise ValueError
                counts[int(key) + _LAST_BIN] = count
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"The profile's `counts` are damaged. {remedy}") from None
        return cls(counts)


def checked_profile(profile: object) -> Profile:
    if not isinstance(profile, Profile):
        raise InputError("profile is not a Profile. Make one with Profile.fit or Profile.from_json.")
    return profile


def shares(profile: Profile) -> Floats:
    """The share of steps in each bin."""
    return profile._counts / profile._counts.sum()
