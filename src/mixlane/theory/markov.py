"""Two vehicles on finite state sets: the model of the paper's section "Markov model for unlinkability"."""

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import entr

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane._numeric.elementary import LN2
from mixlane._numeric.randomness import Randomness
from mixlane._numeric.search import find_price
from mixlane.errors import InputError, number, whole_number
from mixlane.theory.allocation import confusion_cap, fill_confusions, finite_array
from mixlane.theory.channel import Channel, checked_channel, distributions, pair_channel

_MAX_STATES = 2500
_MAX_TABLE_CELLS = 1 << 23


class Sample(NamedTuple):
    """One trip of N steps, from :meth:`Model.sample`.

    Attributes
    ----------
    states : numpy.ndarray, shape (N, 2, z)
        Alice's and Bob's true states.
    alice_first : numpy.ndarray of bool, shape (N,)
        The labels: whether Alice's message arrived first.
    messages : numpy.ndarray, shape (N, 2, z)
        The two messages of each step, in order of arrival.

    Examples
    --------
    >>> from mixlane import hmm
    >>> hmm.Model([0], [4], [[1]]).sample(steps=1).states.tolist()
    [[[0.0], [4.0]]]
    """

    states: Floats
    alice_first: Bools
    messages: Floats


class Estimate(NamedTuple):
    """An entropy from :meth:`Model.entropy`.

    Attributes
    ----------
    bits : float
        The entropy of the whole trip.
    standard_error : float
        The standard error of ``bits`` if trips were sampled, and 0 if ``bits`` is exact.

    Examples
    --------
    >>> from mixlane import hmm
    >>> hmm.Model([0], [0], [[1]]).entropy(steps=2)
    Estimate(bits=2.0, standard_error=0.0)
    """

    bits: float
    standard_error: float


class WorstCase(NamedTuple):
    """The result of :meth:`Model.worst_case`.

    Attributes
    ----------
    rho : numpy.ndarray, shape (S,)
        The distribution over hidden states that leaves the least entropy. It is 1 for a single state.
    bits : float
        That entropy, over the whole trip.

    Examples
    --------
    >>> from mixlane import hmm
    >>> hmm.Model([0], [0, 4], [[1, 0], [0, 1]]).worst_case(steps=2)
    WorstCase(rho=array([0., 1.]), bits=0.0)
    """

    rho: Floats
    bits: float


def _draw_indices(probabilities: Floats, draws: Floats) -> Ints:
    """Draw one index from each row of ``probabilities``, using one uniform number per row."""
    summed = probabilities.cumsum(axis=1)
    return (summed < draws[:, None] * summed[:, -1:]).sum(axis=1)


def _label_bits(joint: Floats) -> Floats:
    """H(label | observable state), from their joint probabilities on the last two axes."""
    return np.maximum(entr(joint).sum(axis=(-2, -1)) - entr(joint.sum(axis=-2)).sum(axis=-1), 0.0) / LN2


class Model:
    """The paper's hidden Markov model of two vehicles and an eavesdropper.

    The *hidden state* is the pair of true states, and it follows a Markov chain. At each step a fresh
    *label* says whose message arrives first. A *channel* turns the hidden state and the label into the
    *observable state*, which is the two messages that the eavesdropper hears.

    Hidden state ``i * len(bob) + j`` has Alice in ``alice[i]`` and Bob in ``bob[j]``. For any model,
    ``worst_case ≤ lower_bound ≤ entropy ≤ stepwise_sum``, each in bits over the whole trip. In every
    method, ``steps`` is the length of that trip.

    Parameters
    ----------
    alice : array_like, shape (μ,) or (μ, z)
        The states that Alice can be in.
    bob : array_like, shape (ω,) or (ω, z)
        The states that Bob can be in. There are S = μω hidden states.
    transitions : array_like of shape (S, S), or a pair of array_like
        The transition matrix, whose rows sum to 1. For vehicles that move independently, give Alice's
        (μ, μ) matrix and Bob's (ω, ω) matrix.
    start : array_like, shape (S,), optional
        The distribution over hidden states at the first step. It is uniform by default.
    phi : float, default 0.5
        φ, the probability that Alice's message arrives first.
    channel : Channel, optional
        By default the true states are sent. See also :meth:`with_optimal_channel`.

    Examples
    --------
    >>> from mixlane import hmm
    >>> stay = [[0.9, 0.1], [0.1, 0.9]]
    >>> model = hmm.Model([0, 1], [0, 1], (stay, stay))
    >>> model
    <Model: 4 hidden and 4 observable states>
    >>> model.worst_case(3).bits, round(model.lower_bound(3), 6), round(model.stepwise_sum(3), 6)
    (0.0, 1.5, 3.0)
    >>> round(model.entropy(3).bits, 6), model.sample(5, seed=1).messages.shape
    (2.257914, (5, 2, 1))

    A budget buys doubt even against an eavesdropper who knows the true states:

    >>> round(model.with_optimal_channel(budget=0.75, steps=3).lower_bound(3), 6)
    3.0
    >>> round(model.with_optimal_channel(budget=0.3, steps=3).expected_distortion(3), 6)
    0.3

    If Alice is known to start at 0 and Bob at 1, the first two messages name their senders:

    >>> known = hmm.Model([0, 1], [0, 1], (stay, stay), start=[0, 1, 0, 0])
    >>> known.rho(2).round(2).tolist()
    [[0.0, 1.0, 0.0, 0.0], [0.09, 0.81, 0.01, 0.09]]
    >>> known.posteriors([[0, 1], [1, 1]]).round(2).tolist()
    [1.0, 0.5]
    """

    def __init__(
        self,
        alice: ArrayLike,
        bob: ArrayLike,
        transitions: ArrayLike | tuple[ArrayLike, ArrayLike],
        *,
        start: ArrayLike | None = None,
        phi: float = 0.5,
        channel: Channel | None = None,
    ) -> None:
        a, b = finite_array("alice", alice), finite_array("bob", bob)
        if a.shape[1:] != b.shape[1:] or a.ndim > 2 or not a.size or not 0 < len(a) * len(b) <= _MAX_STATES:
            raise InputError(
                f"alice has shape {a.shape} and bob {b.shape}. Give (μ,) and (ω,), or (μ, z) and (ω, z), "
                f"with μω from 1 to {_MAX_STATES}."
            )
        both = np.broadcast_arrays(a.reshape(len(a), 1, -1), b.reshape(1, len(b), -1))
        count = len(a) * len(b)
        self.states: Floats = np.stack(both, axis=2).reshape(count, 2, -1)
        """(S, 2, z): Alice's and Bob's state in each hidden state."""
        self.transitions = _joint_transitions(transitions, len(a), len(b))
        self.start = np.full(count, 1 / count) if start is None else distributions("start", start, (count,))
        self.phi = number("phi", phi, 0.0, 1.0)
        self.channel = (
            pair_channel(self.states, np.zeros(count), self.phi)
            if channel is None
            else checked_channel(channel, self.states)
        )

    def __repr__(self) -> str:
        return f"<Model: {len(self.states)} hidden and {len(self.channel.messages)} observable states>"

    @property
    def _emission(self) -> Floats:
        """(S, 2, M): Pr(label, observable state | hidden state)."""
        return self.channel.probabilities * np.array([self.phi, 1.0 - self.phi])[:, None]

    def with_optimal_channel(self, budget: float, steps: int) -> "Model":
        """Copy the model, with the channel that maximises :meth:`lower_bound` within a budget.

        The channel follows equations (25) and (26) of the paper.

        Parameters
        ----------
        budget : float
            The most expected squared error, summed over both messages of every step.
        """
        delta_sq = 2.0 * np.square(self.states[:, 0] - self.states[:, 1]).sum(axis=1)
        weight, nu = self.rho(steps).sum(axis=0) * delta_sq, np.empty_like(delta_sq)

        def cost(price: float) -> float:
            fill_confusions(delta_sq, price, confusion_cap(self.phi), nu)
            return float((weight * nu * (1.0 - nu)).sum())

        cost(find_price(cost, number("budget", budget), start=1.0).price)
        model = copy.copy(self)
        model.channel = pair_channel(self.states, nu, self.phi)
        return model

    def rho(self, steps: int) -> Floats:
        """Compute ρ, the distribution over hidden states at each step, with the shape (steps, S)."""
        rho = np.empty((whole_number("steps", steps, 1), len(self.start)))
        rho[0] = self.start
        for step in range(1, len(rho)):
            rho[step] = rho[step - 1] @ self.transitions
        return rho

    def expected_distortion(self, steps: int) -> float:
        """Compute the channel's expected squared error, summed over both messages of every step."""
        state, label, observed = np.nonzero(emission := self._emission)
        labelled = np.stack((self.states, self.states[:, ::-1]), axis=1)[state, label]
        error = np.square(labelled - self.channel.messages[observed]).sum(axis=(1, 2))
        return float((self.rho(steps).sum(axis=0)[state] * emission[state, label, observed] * error).sum())

    def worst_case(self, steps: int) -> WorstCase:
        """Find the least entropy that any distribution over hidden states leaves.

        This is the minimum in equations (7) and (8) of the paper. By Lemma 2, it is reached when the
        vehicles stay in the one hidden state that is worst for them.
        """
        bits = _label_bits(self._emission)
        worst = int(np.argmin(bits))
        return WorstCase(np.eye(1, len(bits), worst)[0], whole_number("steps", steps, 1) * float(bits[worst]))

    def lower_bound(self, steps: int) -> float:
        """Compute H_r = H(labels | messages, true states), which the mechanism maximises.

        This is the doubt of an eavesdropper who knows every true state. With the optimal channel, it is
        the expected sum over the steps of equation (19) of the paper.
        """
        return float(self.rho(steps).sum(axis=0) @ _label_bits(self._emission))

    def stepwise_sum(self, steps: int) -> float:
        """Compute the sum of Lemma 1, equation (1) of the paper: Σ H(label | that step's messages).

        The sum ignores what one step tells about the others, so it is an upper bound on :meth:`entropy`.
        """
        return float(_label_bits(np.tensordot(self.rho(steps), self._emission, 1)).sum())

    def entropy(self, steps: int, *, trips: int | None = None, seed: int | None = None) -> Estimate:
        """Compute H(labels | messages), the left side of equation (1) of the paper.

        This is the doubt of an eavesdropper who knows the model but not the true states. It is exact if
        all possible trips fit in memory. Otherwise it is estimated from sampled trips, as the mean of
        −log₂ Pr(true labels | messages).

        Parameters
        ----------
        trips : int, optional
            Sample this many trips, even if the exact figure is within reach. Otherwise a model that is too
            large for the exact figure samples 2,000.
        seed : int, optional
            Makes the sampled trips repeatable.
        """
        steps, emission = whole_number("steps", steps, 1), self._emission
        if trips is None:
            joint_bits = self._sequence_entropy(emission.reshape(len(emission), -1), steps)
            message_bits = None if joint_bits is None else self._sequence_entropy(emission.sum(axis=1), steps)
            if joint_bits is not None and message_bits is not None:
                return Estimate(max(joint_bits - message_bits, 0.0), 0.0)
        count = whole_number("trips", 2000 if trips is None else trips, 2)
        _, label, observed = self._draw(steps, count, seed)
        surprise = self._log_likelihood(emission.sum(axis=1), observed) - self._log_likelihood(
            emission.reshape(len(emission), -1), label * emission.shape[2] + observed
        )
        return Estimate(float(surprise.mean()), float(surprise.std(ddof=1)) / math.sqrt(count))

    def sample(self, steps: int, seed: int | None = None) -> Sample:
        """Draw one trip from the model. A ``seed`` makes it repeatable."""
        state, label, observed = (part[:, 0] for part in self._draw(whole_number("steps", steps, 1), 1, seed))
        return Sample(self.states[state], label == 0, self.channel.messages[observed])

    def posteriors(self, messages: ArrayLike) -> Floats:
        """Compute the eavesdropper's belief in each label, by the forward-backward algorithm.

        Parameters
        ----------
        messages : array_like, shape (N, 2, z), or (N, 2) for scalar states
            The two messages of each step, in order of arrival.

        Returns
        -------
        numpy.ndarray, shape (N,)
            For each step, Pr(Alice's message arrived first | all the messages).
        """
        emission = np.moveaxis(self._emission[:, :, self._observable_indices(messages)], 2, 0)
        joint, forward = np.empty_like(emission), self.start
        for step, probabilities in enumerate(emission):
            joint[step] = forward[:, None] * probabilities
            if not joint[step].any():
                raise InputError(f"messages[{step}] cannot follow those before it. Check the transitions.")
            forward = joint[step].sum(axis=1) / joint[step].sum() @ self.transitions
        backward = np.ones(len(self.start))
        for step in reversed(range(len(emission))):
            joint[step] *= backward[:, None]
            backward = self.transitions @ (emission[step].sum(axis=1) * backward * joint[step].any(axis=1))
            backward /= backward.max()
        return joint[:, :, 0].sum(axis=1) / joint.sum(axis=(1, 2))

    def _observable_indices(self, messages: ArrayLike) -> list[int]:
        """The index of each step's messages among the channel's observable states."""
        given, known = finite_array("messages", messages), self.channel.messages
        given = given[..., None] if given.ndim == 2 else given
        if given.shape[1:] != known.shape[1:]:
            raise InputError(f"messages has shape {given.shape}. Give it the shape (N, 2, {known.shape[2]}).")
        observed = []
        for step, pair in enumerate(given):
            miss = np.abs(known - pair).max(axis=(1, 2))
            if miss.min() > 1e-9 * (1.0 + np.abs(pair).max()):
                raise InputError(f"messages[{step}] is not an observable state. See model.channel.messages.")
            observed.append(int(np.argmin(miss)))
        return observed

    def _draw(self, steps: int, trips: int, seed: int | None) -> tuple[Ints, Ints, Ints]:
        """Hidden states, labels and observable states, each (steps, trips)."""
        randomness, emission = Randomness.from_seed(seed), self._emission.reshape(len(self.start), -1)
        state, symbol = np.empty((2, steps, trips), np.int64)
        probabilities = np.broadcast_to(self.start, (trips, len(self.start)))
        for step, draws in enumerate(randomness.uniform("hmm", 0, steps, 2 * trips).reshape(steps, 2, trips)):
            state[step] = _draw_indices(probabilities, draws[0])
            symbol[step], probabilities = (
                _draw_indices(emission[state[step]], draws[1]),
                self.transitions[state[step]],
            )
        return state, *np.divmod(symbol, len(self.channel.messages))

    def _log_likelihood(self, emission: Floats, symbols: Ints) -> Floats:
        """Per column of ``symbols``, log₂ of its probability, by the forward algorithm."""
        forward, total = self.start, np.zeros(symbols.shape[1])
        for symbol in symbols:
            joint = forward * emission.T[symbol]
            total += np.log2(joint.sum(axis=1))
            forward = joint / joint.sum(axis=1, keepdims=True) @ self.transitions
        return total

    def _sequence_entropy(self, emission: Floats, steps: int) -> float | None:
        """The exact entropy of a sequence of symbols in bits, or None if the sequences are too many."""
        forward = self.start[None]
        for _ in range(steps - 1):
            if forward.size * emission.shape[1] > _MAX_TABLE_CELLS:
                return None
            joint = (forward[:, None] * emission.T).reshape(-1, len(emission))
            forward = joint[joint.any(axis=1)] @ self.transitions
        if len(forward) * emission.shape[1] > _MAX_TABLE_CELLS:
            return None
        return float(entr(forward @ emission).sum()) / LN2


def _joint_transitions(given: ArrayLike | tuple[ArrayLike, ArrayLike], mu: int, omega: int) -> Floats:
    match given:
        case [alice, bob] if finite_array("transitions[0]", alice).ndim == 2:
            return np.kron(
                distributions("transitions[0]", alice, (mu, mu)),
                distributions("transitions[1]", bob, (omega, omega)),
            ).astype(np.float64)
    return distributions("transitions", given, (mu * omega, mu * omega))  # type: ignore[arg-type]
