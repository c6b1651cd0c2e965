"""The pluggy hook through which every plugin arrives, built-in or not."""

from collections.abc import Callable

import pluggy

PROJECT = "fdi"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)

Register = Callable[[type], object]
RegisterLater = Callable[[str, str, Callable[[], object]], None]


@hookspec
def register_plugins(register: Register, register_later: RegisterLater) -> None:
    """Call `register` with each plugin class. Its base class says which role it plays.

    To spare an import until it is needed, call `register_later` with the role, the kind, and a
    function that will register the class. An implementation names only the arguments it uses.
    """
