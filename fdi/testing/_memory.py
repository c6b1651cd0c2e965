"""Looking into what a stage holds, to name the attribute at fault."""

from collections import deque
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from fdi.contracts import Options, Plant, State

_DEEPEST = 4


def outside_state(stage: Any) -> dict[str, bytes]:
    """The contents of each attribute of the stage and of its classes, but for `state`."""
    owners = [(cls.__name__, cls) for cls in type(stage).__mro__] + [("self", stage)]
    return {
        f"{owner}.{name}": b"".join(_contents(value))
        for owner, holder in owners
        for name, value in vars(holder).items()
        if not name.startswith("__")
    }


def changed(before: Mapping[str, bytes], stage: Any) -> list[str]:
    return [name for name, now in outside_state(stage).items() if now != before.get(name, b"")]


def aliases(stage: Any) -> list[str]:
    """The attributes that are a second name for an entry of `state`."""
    entries = [e for e in vars(stage.state).values() if not np.isscalar(e)]
    return [f"self.{name}" for name, v in vars(stage).items() if any(v is e for e in entries)]


def sizes(stage: Any) -> dict[str, int]:
    """Roughly how many bytes each attribute and each entry of `state` holds."""
    inside = {f"state.{name}": b"".join(_contents(v)) for name, v in vars(stage.state).items()}
    return {name: len(held) for name, held in (outside_state(stage) | inside).items()}


def _contents(value: object, depth: int = 0) -> Iterator[bytes]:
    if isinstance(value, np.ndarray | np.generic):
        yield value.tobytes()
    elif isinstance(value, int | float | str):
        yield hash(value).to_bytes(8, signed=True) if value == value else bytes(8)
    elif isinstance(value, np.random.Generator):
        yield from _contents(value.bit_generator.state)
    elif depth < _DEEPEST and not isinstance(value, State | Plant | Options | type | ModuleType):
        if isinstance(value, list | tuple | set | deque):
            parts = list(value)
        else:
            held = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
            parts = [] if callable(value) else list(held.values())
        for part in parts:
            yield from _contents(part, depth + 1)
