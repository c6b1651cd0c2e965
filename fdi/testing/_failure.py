"""How a check fails: its name, what was seen, and how to mend it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.errors import ConfigError, PluginError


class BreachError(Exception):
    def __init__(self, check: str, problem: str, advice: str) -> None:
        super().__init__(f'fails the check "{check}": {problem}.\nTo mend it: {advice}.')

    def of(self, plugin: type) -> PluginError:
        return PluginError(f"{plugin.__name__} {self}")


@contextmanager
def checking(check: str, advice: str = "see the traceback above") -> Iterator[None]:
    """Report whatever the plugin raises as a failure of this check."""
    try:
        yield
    except BreachError:
        raise
    except Exception as error:
        if isinstance(error, ConfigError):
            advice = "give check_plugin `options` that suit the plant, or a `config` of your own"
        raise BreachError(check, f"it raised {type(error).__name__}: {error}", advice) from error


def difference(found: FloatArray, expected: FloatArray, first_row: int = 0) -> str:
    """Where two results first differ by more than rounding, in words; empty if nowhere."""
    if found.shape != expected.shape:
        return f"the result has shape {found.shape}, not {expected.shape}"
    places = np.argwhere(~np.isclose(found, expected, rtol=1e-9, atol=1e-9, equal_nan=True))
    if not len(places):
        return ""
    at = tuple(places[0])
    return f"sample {first_row + at[0]} gives {found[at]:.10g}, not {expected[at]:.10g}"


def require_same(
    found: FloatArray, expected: FloatArray, check: str, when: str, advice: str
) -> None:
    if problem := difference(found, expected):
        raise BreachError(check, f"{when}, {problem}", advice)


def require_unchanged(given: FloatArray, original: FloatArray) -> None:
    if not np.array_equal(given, original, equal_nan=True):
        raise BreachError(
            "input left alone",
            "it wrote into the array that it was given, which others read too",
            "work on a copy: write `x = x - mean`, not `x -= mean`",
        )
