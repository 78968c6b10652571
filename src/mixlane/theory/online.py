"""Obfuscation step by step, from the past and the present alone."""

import numpy as np
from numpy.typing import ArrayLike

from mixlane._numeric.compiled import Floats
from mixlane._numeric.randomness import Randomness
from mixlane.errors import number, whole_number
from mixlane.theory.budget import BudgetKeeper
from mixlane.theory.pair import paired_states, send_steps, step_distortion, total_bits
from mixlane.theory.profile import Profile, checked_profile


class OnlineObfuscator:
    """Obfuscate a trip of two vehicles step by step, without knowing its future.

    Each step solves equation (26) of the paper for the budget that is left, with the present gap and the
    gaps that the profile predicts. The expected squared error never exceeds the budget.

    Parameters
    ----------
    profile : Profile
        The gaps to expect. Where the trip departs from them, the prediction follows the trip.
    budget : float
        The most expected squared error, summed over both messages of every step.
    steps : int
        The expected length of the trip. Further steps may spend only what is left of the budget.
    phi : float, default 0.5
        φ, the probability that Alice's message arrives first.
    seed : int, optional
        For repeatable experiments. Whoever knows or guesses it knows every sender.

    Examples
    --------
    >>> import mixlane
    >>> profile = mixlane.Profile.fit(alice=[0, 1, 2], bob=[4, 6, 9])
    >>> online = mixlane.OnlineObfuscator(profile, budget=30.0, steps=3)
    >>> for a, b in [(0, 5), (1, 5), (2, 8)]:
    ...     first, second = online.step(a, b)
    >>> round(online.entropy_bits, 1), round(online.expected_distortion, 1)
    (2.6, 30.0)
    """

    def __init__(
        self, profile: Profile, budget: float, steps: int, phi: float = 0.5, seed: int | None = None
    ) -> None:
        profile, budget = checked_profile(profile), number("budget", budget)
        self._steps, self._steps_done = whole_number("steps", steps), 0
        self._budget = BudgetKeeper(profile, 1.0 + self._steps, phi, funds=budget)
        self._phi, self._randomness = float(phi), Randomness.from_seed(seed)
        self._bits = 0.0
        self._alice_first: bool | None = None

    @property
    def entropy_bits(self) -> float:
        """The origin entropy of the steps so far, in bits."""
        return self._bits

    @property
    def expected_distortion(self) -> float:
        """The expected squared error of the steps so far, summed over both messages."""
        return self._budget.spent

    @property
    def alice_first(self) -> bool | None:
        """The secret of the latest step: whether Alice sends its first message. None before any step."""
        return self._alice_first

    def step(self, alice: ArrayLike, bob: ArrayLike) -> Floats:
        """Obfuscate the next step.

        Parameters
        ----------
        alice, bob : float or array_like of shape (z,)
            The two vehicles' true states.

        Returns
        -------
        numpy.ndarray, shape (2, z)
            The two messages in order of arrival. :attr:`alice_first` then says who sends which.

        Examples
        --------
        >>> import mixlane
        >>> online = mixlane.OnlineObfuscator(mixlane.Profile.typical(), budget=100.0, steps=1)
        >>> online.step([0, 0], [4, 2]).tolist()
        [[2.0, 1.0], [2.0, 1.0]]
        """
        a, b, delta_sq = paired_states([alice], [bob])  # type: ignore[arg-type]
        draws = self._randomness.uniform("pair", self._steps_done, 1, 2)
        self._steps_done += 1
        offer = self._budget.offer(float(delta_sq[0]), max(self._steps - self._steps_done, 0))
        self._budget.charge(step_distortion(float(delta_sq[0]), *offer))
        inward, nu = (np.array([value]) for value in offer)
        messages, alice_first = send_steps(a, b, inward, nu, self._phi, draws)
        self._bits += total_bits(nu)
        self._alice_first = bool(alice_first[0])
        return messages[0]
