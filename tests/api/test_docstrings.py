"""The API reference is built from docstrings, so they must cover every parameter and field."""

import ast
import dataclasses
import inspect
import re
from functools import cached_property
from itertools import pairwise
from pkgutil import resolve_name

import pytest
from pydantic import BaseModel

import fdi

# Neither pyspark nor prometheus-client is imported until one of these is called.
BEYOND_ALL = (
    "fdi.io.read_chunks",
    "fdi.live.metrics.serve",
    "fdi.live.operator.accept",
    "fdi.live.operator.acknowledge",
    "fdi.live.operator.save_report",
    "fdi.live.operator.status",
    "fdi.live.operator.undo_accept",
    "fdi.spark.backfill",
    "fdi.spark.stream",
)
# Users get these and never make them, so their constructors are not documented.
RETURNED = (
    "fdi.Result",
    "fdi.config.fitting.FitReport",
    "fdi.config.fitting.Sensitivity",
    "fdi.contracts.Calibration",
    "fdi.detectability.results.Delay",
    "fdi.detectability.results.FaultCheck",
    "fdi.detectability.results.FaultPair",
    "fdi.detectability.results.MonitorCheck",
    "fdi.live.metrics.Endpoint",
    "fdi.live.stats.Stats",
)
PUBLIC = {
    name: resolve_name(name)
    for name in (*(f"fdi.{name}" for name in fdi.__all__), *BEYOND_ALL, *RETURNED)
}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}


def our_bases(cls):
    """The class and its bases in fdi, less the plugin contracts that it only inherits from."""
    homes = {base: base.__module__.split(".") for base in cls.__mro__[1:]}
    return [cls, *(b for b, home in homes.items() if home[0] == "fdi" and home[1] != "contracts")]


def function_of(member):
    if isinstance(member, property):
        return member.fget
    if isinstance(member, cached_property):
        return member.func
    return getattr(member, "__func__", member)


def functions():
    found = {name: value for name, value in PUBLIC.items() if name not in CLASSES}
    for name, cls in CLASSES.items():
        for base in our_bases(cls):
            for key, member in vars(base).items():
                if not key.startswith("_") and inspect.isfunction(function := function_of(member)):
                    found.setdefault(f"{name}.{key}", function)
    return found


FUNCTIONS = functions()


def entries(owner, section):
    """The names that one section of its own docstring describes, in order."""
    text = inspect.cleandoc(owner.__doc__ or "")
    found = re.search(rf"^{section}:\n((?: {{4}}.*\n?)+)", text, re.MULTILINE)
    entry = r"^ {4}\*{0,2}(\w+)(?: \(.*?\))?: \S"
    return re.findall(entry, found[1], re.MULTILINE) if found else []


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def class_node(cls):
    return ast.parse(inspect.getsource(cls)).body[0]


def fields_with_a_docstring(cls):
    return [
        field.target.id
        for field, after in pairwise(class_node(cls).body)
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    ]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_of_its_parameters(name):
    function = FUNCTIONS[name]
    assert (function.__doc__ or "").strip(), "it has no docstring"
    assert entries(function, "Args") == parameters(function)


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_each_parameter_of_its_constructor(name):
    cls = CLASSES[name]
    # A dataclass with no docstring makes one up, so go by the source.
    assert ast.get_docstring(class_node(cls)), "it has no docstring"
    is_made_by_users = name not in RETURNED and not dataclasses.is_dataclass(cls)
    constructor = vars(cls).get("__init__") if is_made_by_users else None
    assert entries(cls, "Args") == (parameters(constructor) if constructor else [])


@pytest.mark.parametrize("name", [n for n, c in CLASSES.items() if dataclasses.is_dataclass(c)])
def test_a_dataclass_describes_each_of_its_fields(name):
    cls = CLASSES[name]
    described = {
        field
        for base in our_bases(cls)
        for field in (*entries(base, "Attributes"), *fields_with_a_docstring(base))
    }
    assert {field.name for field in dataclasses.fields(cls)} - described == set()
    assert described - set(cls.__dataclass_fields__) == set(), "these do not exist"


@pytest.mark.parametrize("name", [n for n, c in CLASSES.items() if issubclass(c, BaseModel)])
def test_a_model_describes_each_of_its_fields(name):
    fields = CLASSES[name].model_fields
    assert [key for key, field in fields.items() if not field.description] == []
