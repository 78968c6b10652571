"""How a pair, or ``joint`` with a profile, paces one error budget without seeing the future."""

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane.theory.allocation import confusion_cap
from mixlane.theory.pair import limited_inward, partial_inward, step_distortion, swap_probability
from mixlane.theory.profile import BIN_DELTA_SQ, Profile, bins_of, price_for, shares


class BudgetKeeper:
    """Keeps a balance of expected squared error, and suggests prices that spend it evenly.

    A trip of known length starts with all its ``funds``. A stream earns ``income`` at each step instead, so
    that its budget holds wherever it ends. The keeper never sees a random draw.

    Its forecast of the gaps ahead starts as the ``profile``, and learns from the gaps that it is shown. The
    profile weighs as much as ``trust`` calls of :meth:`price`.
    """

    def __init__(
        self,
        profile: Profile,
        trust: float,
        phi: float,
        *,
        funds: float = 0.0,
        income: float = 0.0,
        pull: float = 1.0,
    ) -> None:
        self._forecast, self._cap, self._price = shares(profile) * trust, confusion_cap(phi), 0.01
        self._income, self._funds, self._charged = income, funds, 0.0
        self._pull, self.spent = pull, 0.0

    @property
    def balance(self) -> float:
        return self._funds - self._charged

    def earn(self, steps: int = 1) -> None:
        """Add the income of this many steps to the balance."""
        self._funds, self._charged = self.balance + self._income * steps, 0.0

    def charge(self, cost: float) -> None:
        self._charged += cost
        self.spent += cost

    def price(self, delta_sq: Floats, steps_ahead: int, *, rows_per_pair: int = 1) -> float:
        """The price at which the present steps and ``steps_ahead`` more use up the balance and their income.

        ``rows_per_pair`` is 2 if each vehicle's message counts as a step with its pair's whole Δ².
        """
        np.add.at(self._forecast, bins_of(delta_sq), 1.0 / len(delta_sq))
        used = np.flatnonzero(self._forecast)
        ahead = self._forecast[used] * (steps_ahead / self._forecast.sum())
        gaps = np.concatenate((np.minimum(delta_sq, 1e200), BIN_DELTA_SQ[used]))
        steps = np.concatenate((np.ones(len(delta_sq)), ahead))
        budget = rows_per_pair * max(self.balance + self._income * steps_ahead, 0.0)
        self._price = price_for(gaps, steps, budget, self._cap, self._price, self._pull)
        return self._price

    def offer(self, delta_sq: float, steps_ahead: int) -> tuple[float, float]:
        """The ``inward`` and ν that the balance allows one pair now, or 0 and 0. Nothing is charged."""
        t = self.price(np.array([delta_sq]), steps_ahead) * delta_sq
        if self._pull < 1.0:
            inward = partial_inward(t, self._pull, self._cap)
        else:
            inward = limited_inward(t, 0.0, np.inf, self._cap)
        nu = swap_probability(t, inward, self._cap)
        return (
            (inward, nu)
            if self._charged + step_distortion(delta_sq, inward, nu) <= self._funds
            else (0.0, 0.0)
        )
