"""The built-in methods, each in a file named for its kind. They register as a stranger's would."""

from functools import partial
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from fdi.contracts import Register, RegisterLater, hookimpl

_FOLDERS = {
    "preprocessor": "preprocessors",
    "model": "models",
    "residual": "residuals",
    "decision": "decisions",
    "threshold": "thresholds",
    "diagnosis": "diagnosis",
    "segmenter": "segmenters",
    "source": "sources",
    "sink": "sinks",
}


@hookimpl
def register_plugins(register: Register, register_later: RegisterLater) -> None:
    for role, folder in _FOLDERS.items():
        for module in iter_modules([str(Path(__file__).with_name(folder))]):
            register_later(role, module.name, partial(_load, folder, module.name, register))


def _load(folder: str, kind: str, register: Register) -> None:
    module = import_module(f"{__name__}.{folder}.{kind}")
    for value in vars(module).values():
        is_own = isinstance(value, type) and value.__module__ == module.__name__
        if is_own and vars(value).get("kind") == kind:
            register(value)
