"""A stage's memory, held as data so that the engine can copy, rewind and store it."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from fdi.errors import PluginError

_SCALARS = (bool, int, float, np.bool_, np.integer, np.floating)


class State(SimpleNamespace):
    """Named NumPy arrays, numbers and `numpy.random.Generator`s, and nothing else.

    Whatever a stage must remember from one sample to the next belongs here. The engine may
    replace any entry between calls, so keep no other reference to one.
    """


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
            raise PluginError(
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
        elif not keep_random:
            entries.setdefault(name, np.random.default_rng()).bit_generator.state = value
