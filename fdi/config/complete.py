"""Filling in what a config leaves out, and checking each plugin's options."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from fdi.config.defaults import DEFAULTS
from fdi.config.detector import DetectorConfig, MonitorConfig, Section, SignalsConfig
from fdi.config.preprocessors import steps_of
from fdi.contracts import Options
from fdi.errors import ConfigError, PluginError, suggest
from fdi.registry import Registry

_Section = TypeVar("_Section", bound=Section)


@contextmanager
def within(key: str) -> Iterator[None]:
    """Report a ConfigError as one of the section `key`, and arithmetic that overflows too."""
    try:
        yield
    except ConfigError as error:
        raise error.under(key) from None
    except (OverflowError, ValueError) as error:
        # SciPy has no class of its own for a matrix that is not finite.
        if isinstance(error, OverflowError | np.linalg.LinAlgError) or "infs or NaNs" in str(error):
            problem = f"its numbers are too large or too small to work with ({error})"
            raise ConfigError(problem, key) from error
        raise


def plugin_of(role: str, section: Section, registry: Registry) -> tuple[type[Any], Options]:
    """The class that a section names, and its validated options."""
    plugin = registry.find(role, section.kind)
    return plugin, plugin.Options.parse(section.options, siblings=type(section).model_fields)


def with_answer(section: _Section, plugin: type[Any], method: str, found: object) -> _Section:
    """The section, with the values for its options that a method of its plugin returned."""
    source = f"{plugin.__name__}.{method} returned"
    if not isinstance(found, Mapping):
        what = "None" if found is None else f"type {type(found).__name__}"
        raise PluginError(
            f"{source} {what}, but must return a dict of values by option, or {{}} for none"
        )
    known = plugin.Options.model_fields
    if plugin.Options.model_config["extra"] == "forbid":
        for key in (key for key in found if key not in known):
            raise PluginError(f"{source} {key!r}, which is no option; {suggest(key, known)}")
    return section.with_options(plugin.Options.parse(section.options | dict(found)))


def complete(config: DetectorConfig, registry: Registry) -> DetectorConfig:
    """The config with every name and option spelt out. Completing it again changes nothing."""
    model, signals, residual = config.model, config.signals, DEFAULTS["residual"]
    if model is not None:
        with within("model"):
            plugin, options = plugin_of("model", model, registry)
            model = model.with_options(options)
        residual = plugin.default_residual
        own = {
            key: value for key, value in signals if value != SignalsConfig.model_fields[key].default
        }
        signals = SignalsConfig.parse(plugin.implied_signals(options) | own)
    if not signals.outputs:
        raise ConfigError("is required: name the signals to monitor", "signals.outputs")

    preprocessors, monitors = [], []
    for number, section in enumerate(config.preprocessors):
        with within(f"preprocessors[{number}]"):
            options = plugin_of("preprocessor", section, registry)[1]
        preprocessors.append(section.with_options(options))
    usual = map(MonitorConfig.parse, DEFAULTS["monitors"])
    for number, monitor in enumerate(config.monitors or usual):
        with within(f"monitors[{number}]"):
            monitors.append(_complete_monitor(monitor, residual, registry))
    monitor_names = [monitor.decision.kind for monitor in monitors]
    fault_names = [fault.sensor or fault.actuator or "fault" for fault in config.faults]
    return config.model_copy(
        update={
            "model": model,
            "signals": signals,
            "preprocessors": tuple(preprocessors),
            "faults": _named(config.faults, fault_names),
            "monitors": _named(monitors, monitor_names),
        }
    )


def digest(config: DetectorConfig, monitors: Sequence[MonitorConfig], registry: Registry) -> str:
    """A fingerprint of a completed config's plant and these monitors, less their thresholds.

    Options at their defaults are left out, so that a new option does not change it.
    """

    def essence(role: str, section: Section | None) -> Any:
        if section is None:
            return None
        options = plugin_of(role, section, registry)[1]
        return [section.kind, options.model_dump(exclude_defaults=True)]

    described: list[Any] = [
        config.signals.inputs,
        config.signals.outputs,
        config.signals.seconds,
        essence("model", config.model),
        [fault.model_dump(exclude_defaults=True) for fault in config.faults],
        [
            [monitor.after_alarm, monitor.clear_after, monitor.model_dump(include={"clip"})["clip"]]
            + [essence(role, getattr(monitor, role)) for role in _MONITOR_ROLES]
            for monitor in monitors
        ],
    ]
    if config.signals.daily:
        described.append(config.signals.model_dump(include={"daily"}))
    if config.typical_inputs:
        described.append(config.model_dump(include={"typical_inputs"}, exclude_none=True))
    # The other shorthand keys only drop or repeat readings, which leaves a threshold valid.
    listed = (step.section for step in steps_of(config) if step.key.startswith("preprocessors"))
    described += [essence("preprocessor", section) for section in listed]
    text = json.dumps(described, sort_keys=True, default=_name_of_object)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


_MONITOR_ROLES = ("residual", "decision", "diagnosis")


def _name_of_object(value: object) -> str:
    return str(getattr(value, "__qualname__", type(value).__qualname__))


def _complete_monitor(monitor: MonitorConfig, residual: str, registry: Registry) -> MonitorConfig:
    sections = {role: getattr(monitor, role) for role in _MONITOR_ROLES}
    sections["residual"] = monitor.residual or Section(kind=residual)
    for role, section in sections.items():
        if section is not None:
            with within(role):
                sections[role] = section.with_options(plugin_of(role, section, registry)[1])
    threshold = monitor.decision.threshold
    if isinstance(threshold, Section):
        with within("decision.threshold"):
            threshold = threshold.with_options(plugin_of("threshold", threshold, registry)[1])
        sections["decision"] = sections["decision"].model_copy(update={"threshold": threshold})
    return monitor.model_copy(update=sections)


def _named(items: Sequence[Any], defaults: list[str]) -> tuple[Any, ...]:
    """The items, each unnamed one called by its default, numbered if that is taken."""
    taken = {item.name for item in items}
    named = []
    for item, default in zip(items, defaults, strict=True):
        name, number = item.name or default, 1
        while item.name is None and name in taken:
            number += 1
            name = f"{default}_{number}"
        taken.add(name)
        named.append(item.model_copy(update={"name": name}))
    return tuple(named)
