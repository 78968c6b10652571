"""The public base class of all schemes."""

import inspect
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    import numpy as np
    import polars as pl


class Scheme(ABC):
    """A rule that turns true states into the messages that vehicles send. Subclass it to try your own.

    The first line of the subclass's docstring describes it in reports. The arguments of its constructor are
    its parameters, which ``--set NAME=VALUE`` fills in. If it has an attribute ``rms``, that receives the
    error budget, and ``compare`` tries it at every budget.

    Attributes
    ----------
    name : str
        What results call it. By default, the name of the class.
    chunked : bool
        False by default: :meth:`send` is given the whole trace at once. If True, it is given runs of whole
        scans in time order, so that a trace need not fit in memory.

    Examples
    --------
    >>> import mixlane, polars as pl
    >>> class Rounded(mixlane.Scheme):
    ...     '''Positions to the nearest five metres.'''
    ...     def send(self, states, rng):
    ...         return states.with_columns((pl.col("x", "y") / 5).round() * 5)
    >>> drive = pl.DataFrame({"time": [0.0, 0.1], "vehicle": "a", "x": [2.0, 3.0], "y": 0.0})
    >>> mixlane.obfuscate(mixlane.read(drive), scheme=Rounded()).messages["x"].to_list()
    [0.0, 5.0]
    """

    name: ClassVar[str]
    chunked: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__

    @abstractmethod
    def send(self, states: "pl.DataFrame", rng: "np.random.Generator") -> "pl.DataFrame":
        """Decide what is sent.

        Parameters
        ----------
        states : polars.DataFrame
            ``time, vehicle, x, y, vx, vy``, and ``ax, ay`` where known, in seconds and metres. The rows are
            sorted by time, then by vehicle.
        rng : numpy.random.Generator
            A cryptographic generator. Take every random draw from it, so that a seed repeats the run.

        Returns
        -------
        polars.DataFrame
            One row per message, in any order, with the same columns. Leave a row out for silence. Keep
            ``time`` and ``vehicle`` as they were: they say which state the message stands for. mixlane moves
            ``vehicle`` to the secret key, and shuffles each scan. Any further column, such as
            ``pseudonym``, is published.
        """

    @staticmethod
    def named(name: str, /, **parameters: Any) -> "Scheme":
        """Make a scheme from its name.

        Parameters
        ----------
        name : str
            A built-in scheme, an installed package's entry point, or ``"file.py:Class"``.
        **parameters
            The scheme's own parameters.

        Examples
        --------
        >>> import mixlane
        >>> mixlane.Scheme.named("periodic", period=10).period
        10.0
        """
        from mixlane.schemes.registry import SCHEMES

        return SCHEMES.create(name, Scheme, parameters)


def description_of(kind: type) -> str:
    """The first line of a class's own docstring. Dataclasses without one are given their signature."""
    line = inspect.cleandoc(kind.__doc__ or "").partition("\n")[0]
    return "" if line.startswith(f"{kind.__name__}(") else line
