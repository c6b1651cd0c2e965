"""Finding the plugins for a watch's source and sinks, and checking what they are given."""

import logging
import os
import re
from collections.abc import Callable, Iterable
from typing import Any

from fdi.config.reading import ReadOptions
from fdi.contracts import Address, Sink, Source, redact
from fdi.errors import ConfigError
from fdi.io.options import flag
from fdi.registry import Registry

Where = str | os.PathLike[str]
Destination = Where | Sink | Callable[[dict[str, Any]], object]

_log = logging.getLogger("fdi.live")
_HOST_AND_PORT = re.compile(r"([\w.-]+:\d+|\d+(\.\d+){3})(/|$)")
# The watch applies these itself, to whatever a source delivers.
_FOR_ANY_SOURCE = ("timezone", "missing", "max_hold", "signals", "period")


def plugin_at(role: str, address: Address, registry: Registry) -> tuple[type[Any], Any]:
    """The class, and its options."""
    plugin = registry.for_scheme(role, address.scheme)
    if address.had_credentials:
        names = f"FDI_{plugin.kind.upper()}_USERNAME and _PASSWORD"
        _log.warning("%s: the user and password in the URL are ignored; set %s", address, names)
    try:
        return plugin, plugin.Options.parse(address.query)
    except ConfigError as error:
        raise ConfigError(f"{address}: {redact(error)}") from None


def check_options(source: type[Source], given: ReadOptions) -> None:
    """No reading option is accepted and then ignored."""
    for name in given.model_dump(exclude_defaults=True):
        if source.refuses is None and name not in _FOR_ANY_SOURCE:
            _log.warning("the %s source does not say that it applies %s", source.kind, flag(name))
        elif name in (source.refuses or ()):
            raise ConfigError(f"{flag(name)} means nothing for a source of kind {source.kind}")


def asset_key(by: str | None, address: Address) -> dict[str, Any]:
    """What the reading rules need to find each message's asset."""
    if by != "+":
        return {"by": by}
    levels = address.path.removeprefix("/").split("/")
    if address.scheme == "file" or "+" not in levels:
        raise ConfigError("--by + needs a topic with that wildcard, as in mqtt://broker/plant/+/#")
    # In Sparkplug's topics, the third level is the kind of message.
    named = (
        n for n, level in enumerate(levels) if level == "+" and (levels[0], n) != ("spBv1.0", 2)
    )
    return {"by_level": next(named, 3)}


def named_sinks(
    events: Where | None, others: Iterable[Destination], registry: Registry
) -> dict[str, Sink]:
    """A cursor goes by its sink's name, so the names must be the same at the next start."""
    named = {} if events is None else {"events": _sink(events, registry)}
    for sink in (_sink(other, registry) for other in others):
        name = "standard output" if sink.address.scheme == "stdin" else str(sink.address)
        named[f"{name} ({len(named) + 1})" if name in named else name] = sink
    if not named:
        raise ConfigError("the events have nowhere to go; give `events` or `sinks`")
    return named


def _sink(destination: Destination, registry: Registry) -> Sink:
    if isinstance(destination, Sink):
        return destination
    if callable(destination):
        plugin = registry.find("sink", "callback")
        options, address = plugin.Options(function=destination), Address("callback", "callback")
    else:
        address = Address.parse(destination)
        if address.scheme == "file" and _HOST_AND_PORT.match(str(destination)):
            _log.warning("the sink %s is taken as a file; a webhook begins with http://", address)
        plugin, options = plugin_at("sink", address, registry)
    sink: Sink = plugin(options, address)
    return sink
