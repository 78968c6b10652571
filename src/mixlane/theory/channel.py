"""From a hidden Markov model's labelled states to what the eavesdropper hears."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError
from mixlane.theory.allocation import finite_array
from mixlane.theory.pair import send_steps


class Channel(NamedTuple):
    """How a model's S hidden states turn into the M observable states that the eavesdropper hears.

    The channel is the same at every step. Equation (25) of the paper gives the optimal one.

    Parameters
    ----------
    messages : array_like, shape (M, 2, z), or (M, 2) for scalar states
        The two messages of each observable state, in order of arrival.
    probabilities : array_like, shape (S, 2, M)
        Pr(observable state | hidden state, label). Label 0 means that Alice's message arrives first.

    Examples
    --------
    Two parked vehicles that both send their midpoint leave one bit of doubt per step:

    >>> from mixlane import hmm
    >>> midpoint = hmm.Channel(messages=[[2, 2]], probabilities=[[[1], [1]]])
    >>> hmm.Model(alice=[0], bob=[4], transitions=[[1]], channel=midpoint).lower_bound(steps=3)
    3.0
    """

    messages: Floats
    probabilities: Floats


def distributions(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Check that ``values`` are probabilities of the given shape that sum to 1 along the last axis."""
    array = finite_array(name, values, 0.0, 1.0 + 1e-9)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}. Give it the shape {shape}.")
    sums = array.sum(axis=-1, keepdims=True)
    if len(wrong := np.argwhere(np.abs(sums - 1.0) > 1e-6)):
        place = wrong[0][:-1].tolist() or ""
        raise InputError(
            f"{name}{place} sums to {sums[tuple(wrong[0])]:g}. Give probabilities that sum to 1."
        )
    return array / sums


def _merged(messages: Floats, probabilities: Floats) -> Channel:
    """Merge observable states that have equal messages, since a listener cannot tell them apart."""
    distinct, index = np.unique(messages + 0.0, axis=0, return_inverse=True)
    summed = np.zeros((len(distinct), *probabilities.shape[:2]))
    np.add.at(summed, index.reshape(-1), np.moveaxis(probabilities, 2, 0))
    return Channel(distinct, np.moveaxis(summed, 0, 2))


def checked_channel(channel: Channel, states: Floats) -> Channel:
    if not isinstance(channel, tuple) or len(channel) != 2:
        raise InputError("channel is not a Channel. Give Channel(messages, probabilities).")
    messages, shape = finite_array("channel.messages", channel[0]), states.shape[1:]
    messages = messages[..., None] if messages.ndim == 2 else messages
    if messages.shape[1:] != shape:
        raise InputError(
            f"channel.messages has shape {messages.shape}. Give it the shape (M, 2, {shape[1]})."
        )
    shape = (len(states), 2, len(messages))
    return _merged(messages, distributions("channel.probabilities", channel[1], shape))


def pair_channel(states: Floats, nu: Floats, phi: float) -> Channel:
    """The pair mechanism with confusion ``nu[s]`` in hidden state s. At ν = 0 it sends the true states."""
    count, index = len(states), np.arange(len(states))
    near_alice_first = np.full((count, 2), -1.0)  # with these draws, the point near Alice comes first
    points = send_steps(states[:, 0].copy(), states[:, 1].copy(), nu, nu, phi, near_alice_first)[0]
    merged = nu == 0.5
    points[merged] = states[merged].mean(axis=1, keepdims=True)  # rounds alike for (a, b) and (b, a)
    order = np.divide(phi - nu, 1.0 - 2.0 * nu, out=np.full(count, 0.5), where=~merged).clip(0.0, 1.0)
    # For each label, the probability that the point near Alice comes first.
    given_label = (order * (1.0 - nu) / phi if phi > 0 else 1.0, order * nu / (1.0 - phi) if phi < 1 else 0.0)
    probabilities = np.zeros((count, 2, 2 * count))
    for label, chance in enumerate(np.clip(chance, 0.0, 1.0) for chance in given_label):
        probabilities[index, label, index], probabilities[index, label, count + index] = chance, 1.0 - chance
    return _merged(np.concatenate((points, points[:, ::-1])), probabilities)
