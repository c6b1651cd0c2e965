"""Checking a saved state before it is let in, since compiled code does not check its indices."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fdi.contracts import State
from fdi.contracts.state import LARGEST_COUNT, Limits, limits_of, new_generator
from fdi.errors import FdiError

_NOTHING_DECLARED = Limits()
_PASSES_FOR = {bool: (bool,), int: (int, bool), float: (float, int, bool)}


class StateCheck:
    """For a state whose entries began as `first`. Unless it is strict, only generators matter."""

    def __init__(self, state: State, first: dict[str, Any], *, strict: bool) -> None:
        self._state, self._first = state, first if strict else {}
        declared = limits_of(state) if strict else {}
        self._shapes: dict[str, Any] = {}
        self._ranges: dict[str, tuple[Any, Any]] = {}
        self._conditions = {name: own.valid for name, own in declared.items() if own.valid}
        for name, value in self._first.items():
            own = declared.get(name, _NOTHING_DECLARED)
            if isinstance(value, np.ndarray):
                self._shapes[name] = value.shape if own.shape is None else own.shape
            if (array := np.asarray(value)).dtype.kind in "iu":
                usual: tuple[float, float] = int(array.min(initial=0)), LARGEST_COUNT
            elif own.low is not None or own.high is not None:
                usual = -np.inf, np.inf
            else:
                continue
            self._ranges[name] = (
                usual[0] if own.low is None else own.low,
                usual[1] if own.high is None else own.high,
            )

    def problem(self, saved: dict[str, Any]) -> str | None:
        """What is wrong with the first entry at fault. `saved` has every entry of `first`."""
        name = ""
        try:
            for name, problem in self._findings(saved):
                if problem:
                    return f"{name!r} {problem}"
        except (ArithmeticError, FdiError, LookupError, ValueError):  # from a declared function
            return f"{name!r} does not fit the other entries"
        return None

    def _findings(self, saved: dict[str, Any]) -> Iterator[tuple[str, str | None]]:
        """Each pass relies on those before it."""
        for name, value in saved.items():
            if name in self._first and (problem := _wrong_type(value, self._first[name])):
                yield name, problem
            if isinstance(value, dict):
                yield name, _wrong_generator(value, vars(self._state).get(name))
        whole = State(**saved)

        def now(limit: Any) -> Any:
            return limit(whole) if callable(limit) else limit

        for name, shape in self._shapes.items():
            if saved[name].shape != shape:
                yield name, None  # names the entry, should its function fail
                yield name, _wrong_shape(saved[name].shape, now(shape))
        for name, (low, high) in self._ranges.items():
            yield name, None
            yield name, _out_of_range(saved[name], now(low), now(high))
        for name, condition in self._conditions.items():
            yield name, None
            yield name, None if condition(whole) else "does not fit the other entries"


def _wrong_type(value: Any, first: Any) -> str | None:
    if isinstance(first, np.ndarray):
        fits = isinstance(value, np.ndarray) and value.dtype == first.dtype
        fits = fits and value.ndim == first.ndim
    elif isinstance(first, dict):
        fits = isinstance(value, dict)
    else:
        fits = type(value) in _PASSES_FOR.get(type(_plain(first)), (type(first),))
    return None if fits else f"is {_described(value)}, not {_described(first)}"


def _plain(number: Any) -> Any:
    return number.item() if isinstance(number, np.generic) else number


def _described(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"a {value.ndim}-dimensional array of {value.dtype}"
    if isinstance(value, dict):
        return "a random generator"
    return f"a single {type(_plain(value)).__name__}"


def _wrong_shape(found: tuple[int, ...], wanted: Any) -> str | None:
    """Nothing, or the problem. An axis of `wanted` is a length, or a collection of lengths."""
    for length, allowed in zip(found, wanted, strict=True):
        if length not in (allowed if isinstance(allowed, range | tuple) else (allowed,)):
            return f"has shape {found}, not {tuple(wanted)}"
    return None


def _out_of_range(value: Any, low: Any, high: Any) -> str | None:
    inside = (low <= value) & (value <= high)
    if inside is True or np.count_nonzero(inside) == np.size(value):
        return None
    found, low, high = (a.flat[np.argmin(inside)] for a in np.broadcast_arrays(value, low, high))
    return f"holds {found}, which is not from {low} to {high}"


def _wrong_generator(saved: dict[str, Any], current: object) -> str | None:
    try:
        state: Any = new_generator(saved, current).bit_generator.state
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return "is not the state of a random generator"
    # NumPy takes any position in a buffer on trust, and a stream of zeros can hang a draw.
    inner, kind = state.get("state"), state["bit_generator"]
    if kind == "MT19937":
        is_sound = 0 <= inner["pos"] <= len(inner["key"]) and inner["key"][1:].any()
    elif kind == "Philox":
        is_sound = 0 <= state["buffer_pos"] <= len(state["buffer"])
    else:
        is_sound = kind not in ("PCG64", "PCG64DXSM") or inner["inc"] % 2 == 1
    return None if is_sound else "is not a state that its random generator can reach"
