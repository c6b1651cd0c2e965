"""The pluggy hook through which every plugin arrives, built-in or not."""

from collections.abc import Callable

import pluggy

PROJECT = "fdi"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)

Register = Callable[[type], object]


@hookspec
def register_plugins(register: Register) -> None:
    """Call `register` with each plugin class. Its base class says which role it plays."""
