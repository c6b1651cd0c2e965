"""A stage's memory, held as data so that the engine can copy, rewind and store it."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from fdi.errors import PluginError


class NotDataError(PluginError):
    """A state holds something that cannot be copied or saved."""


_SCALARS = (bool, int, float, np.bool_, np.integer, np.floating)
_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")

LARGEST_COUNT = 2**53
"""No stream is as long, and sums of a few such numbers do not overflow."""


class Limits(NamedTuple):
    """What was declared of one entry."""

    shape: Any = None
    low: Any = None
    high: Any = None
    valid: Callable[["State"], Any] | None = None


class State(SimpleNamespace):
    """Named NumPy arrays, numbers and `numpy.random.Generator`s, and nothing else.

    Whatever a stage must remember from one sample to the next belongs here. The engine may
    replace any entry between calls, so keep no other reference to one.
    """

    __slots__ = ("__limits__",)  # which keeps them out of the entries

    def declare(
        self,
        *names: str,
        shape: Any = None,
        low: Any = None,
        high: Any = None,
        valid: Callable[["State"], Any] | None = None,
    ) -> None:
        """Say what a snapshot may hold in these entries, for a stage with `strict_state`.

        `shape` has for each axis a length, or a range or tuple of lengths; by default it is the
        first shape. `low` and `high` are inclusive, refuse NaN, and broadcast against the entry.
        By default floats are free, and integers run from 0, or their lowest first value, to 2⁵³.
        Each of the three may be a function of the saved state. `valid` is one, which must be true.
        """
        self.__limits__ = limits_of(self) | dict.fromkeys(names, Limits(shape, low, high, valid))


def limits_of(state: State) -> dict[str, Limits]:
    return getattr(state, "__limits__", {})


def capture(state: State) -> dict[str, Any]:
    """An independent copy of the entries, with each generator as the dict of its state."""
    captured: dict[str, Any] = {}
    for name, value in vars(state).items():
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            captured[name] = value.copy()
        elif isinstance(value, _SCALARS):
            captured[name] = value
        elif isinstance(value, np.random.Generator):
            captured[name] = value.bit_generator.state
        else:
            raise NotDataError(
                f"state.{name} is a {type(value).__name__}; a state holds only numeric NumPy "
                "arrays, numbers and numpy.random.Generator objects"
            )
    return captured


def reinstate(state: State, captured: dict[str, Any], *, keep_random: bool = False) -> None:
    """Put `state` back as it was captured. `captured` stays usable."""
    entries = vars(state)
    for name in entries.keys() - captured.keys():
        del entries[name]
    for name, value in captured.items():
        if not isinstance(value, dict):
            entries[name] = value.copy() if isinstance(value, np.ndarray) else value
        elif keep_random:
            continue
        elif _is_generator_for(value, entries.get(name)):
            entries[name].bit_generator.state = value
        else:
            entries[name] = new_generator(value)


def new_generator(captured: dict[str, Any], like: Any = None) -> np.random.Generator:
    """A generator in the captured state. One that is not NumPy's takes its class from `like`."""
    if _is_generator_for(captured, like):
        bits = type(like.bit_generator)(0)
    elif captured["bit_generator"] in _BIT_GENERATORS:
        bits = getattr(np.random, captured["bit_generator"])(0)
    else:
        raise ValueError(f"NumPy has no bit generator {captured['bit_generator']!r}")
    bits.state = captured
    return np.random.Generator(bits)


def _is_generator_for(captured: dict[str, Any], entry: object) -> bool:
    kind = captured["bit_generator"]
    return isinstance(entry, np.random.Generator) and type(entry.bit_generator).__name__ == kind
