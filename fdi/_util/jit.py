"""The one way in which recursions are compiled."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

first_compile_callbacks: list[Callable[[], None]] = []
"""Called once, when something has to be compiled and is not found on disk."""
_entry_points: dict[tuple[object, ...], Any] = {}


def compiled(function: _Function) -> _Function:
    """Compile `function` with numba at its first call, and keep the result on disk.

    The compiled code releases the GIL and respects NaN; sums may be reordered so that they
    vectorise. It should call only compiled functions of its own file, because numba's cache
    does not notice changes in others.
    """
    import numba

    _listen()
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    is_importable = function.__module__ in sys.modules  # or numba cannot load what it has kept
    try:
        return cast(_Function, numba.njit(cache=is_importable, **options)(function))
    except RuntimeError:  # no folder is writable, or the function has no file
        return cast(_Function, numba.njit(**options)(function))


def bound(function: Any, *arguments: Any) -> Callable[[], Any]:
    """As `partial`, but numba does not look up the arguments' types again at each call."""
    if not hasattr(function, "compile"):
        return partial(function, *arguments)
    key = function, *map(_type_of, arguments)
    if key not in _entry_points:
        import numba

        _entry_points[key] = function.compile(tuple(map(numba.typeof, arguments)))
    return partial(_entry_points[key], *arguments)


def _type_of(argument: Any) -> object:
    """All that numba's type depends on, at a tenth of the cost of asking numba."""
    if hasattr(argument, "flags"):
        return argument.dtype, argument.ndim, argument.flags.num
    return tuple(map(_type_of, argument)) if isinstance(argument, tuple) else type(argument)


@cache
def _listen() -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, event: object) -> None:
            while first_compile_callbacks:
                first_compile_callbacks.pop()()

        def on_end(self, event: object) -> None:
            pass

    event.register("numba:compile", Listener())
