"""Programs depend on these names, so a line of public_api.txt may be added but never changed.

After adding one, run `python -m tests.api.test_public_names` to record it.
"""

import dataclasses
import inspect
from collections import ChainMap
from pathlib import Path
from pkgutil import resolve_name

import click
from pydantic import BaseModel

import fdi
import fdi.contracts
import fdi.io
import fdi.testing
from fdi.cli import main
from fdi.registry import ROLES

RECORD = Path(__file__).with_name("public_api.txt")
# The manual names these, though no __all__ does.
DOCUMENTED = (
    "fdi.live.metrics.serve",
    "fdi.live.operator.accept",
    "fdi.live.operator.acknowledge",
    "fdi.live.operator.save_report",
    "fdi.live.operator.status",
    "fdi.live.operator.undo_accept",
    "fdi.spark.backfill",
    "fdi.spark.stream",
    "fdi_plugins.decisions.kcusum.KernelCusum",
    "fdi_plugins.residuals.local_score.LocalScore",
)


def parameters(name, function):
    """A line for each, so that adding a parameter changes no line."""
    yield f"{name}()"
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if parameter.kind >= parameter.KEYWORD_ONLY else place
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({where}: {parameter.name}{default})"


def keys(name, model, seen=()):
    for key, field in model.model_fields.items():
        default = field.get_default(call_default_factory=True)
        is_plain = isinstance(default, bool | int | float | str)
        yield f"{name}.{key}" + (f" = {default!r}" if is_plain else "")
        for inner in models_in(field.annotation):
            if inner not in seen:
                yield from keys(f"{name}.{key}", inner, (*seen, model))


def models_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in getattr(annotation, "__args__", ()):
        yield from models_in(argument)


def members(name, value):
    yield name
    if isinstance(value, type) and issubclass(value, BaseModel):
        value.model_rebuild()
        yield from keys(name, value)
    elif isinstance(value, type):
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
        elif inspect.isfunction(vars(value).get("__init__")):
            yield from parameters(name, value.__init__)
        ours = [base for base in value.__mro__ if base.__module__.startswith("fdi")]
        for key, member in ChainMap(*map(vars, ours)).items():
            if not key.startswith("_"):
                if not inspect.isfunction(member):
                    yield f"{name}.{key}"
                if inspect.isfunction(function := getattr(member, "__func__", member)):
                    yield from parameters(f"{name}.{key}", function)
    elif inspect.isfunction(value):
        yield from parameters(name, value)


def public_api():
    lines = set()
    for module in (fdi, fdi.contracts, fdi.io, fdi.testing):
        for name in module.__all__:
            lines.update(members(f"{module.__name__}.{name}", getattr(module, name)))
    for name in DOCUMENTED:
        lines.update(members(name, resolve_name(name)))
    for name, command in main.commands.items():
        for place, parameter in enumerate(command.params):
            flags = parameter.opts + parameter.secondary_opts
            is_option = isinstance(parameter, click.Option)
            lines.update(
                f"fdi {name} {flag if is_option else f'{place}: {flag}'}" for flag in flags
            )
    registry = fdi.Registry(only=["builtin"])
    for role in ROLES:
        for kind in registry.kinds(role):
            lines.update(members(f"{role} {kind}", registry.find(role, kind).Options))
    return lines


def test_no_public_name_has_changed_or_is_unrecorded():
    recorded, found = set(RECORD.read_text("utf-8").splitlines()), public_api()
    assert sorted(recorded - found) == [], "these are gone or changed, which breaks users' programs"
    assert sorted(found - recorded) == [], "these are new: record them, or make them private"


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(public_api())), "utf-8")
