"""The built-in methods, one to a file. They register as any other package's would."""

from importlib import import_module
from pkgutil import walk_packages

from fdi.contracts import Plugin, Register, hookimpl


@hookimpl
def register_plugins(register: Register) -> None:
    for found in walk_packages(__path__, f"{__name__}."):
        for value in vars(import_module(found.name)).values():
            is_plugin = isinstance(value, type) and issubclass(value, Plugin)
            if is_plugin and value.__module__ == found.name and "kind" in vars(value):
                register(value)
