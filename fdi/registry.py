"""Finding plugins by role and kind."""

import threading
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import entry_points
from typing import Any, TypeVar

import pluggy

from fdi import hookspecs
from fdi.contracts import (
    DecisionRule,
    Diagnosis,
    Model,
    Options,
    Plugin,
    Preprocessor,
    ResidualGenerator,
    Segmenter,
    Sink,
    Source,
    Threshold,
)
from fdi.errors import ConfigError, PluginError, suggest, warn

ROLES: dict[str, type[Plugin]] = {
    base.role: base
    for base in (
        Preprocessor,
        Model,
        ResidualGenerator,
        DecisionRule,
        Threshold,
        Diagnosis,
        Segmenter,
        Source,
        Sink,
    )
}

_Plugin = TypeVar("_Plugin", bound=Plugin)


class Registry:
    """The plugins that configs may name.

    It loads the entry points of the group `fdi`. One that fails gives a warning, and the rest still
    load. To add or restrict plugins for one detector, pass a registry of your own to `load` or
    `fit` as `registry`.

    A plugin is found by its role and its kind. The roles are "preprocessor", "model", "residual",
    "decision", "threshold", "diagnosis", "segmenter", "source" and "sink".

    Args:
        only: The names of the entry points to load; fdi's own is "builtin". None loads all that are
            installed.

    Attributes:
        failures: By name, the error of each entry point or plugin that did not load.
    """

    def __init__(self, only: Iterable[str] | None = None) -> None:
        self._classes: dict[tuple[str, str], list[type[Plugin]]] = {}
        self._waiting: dict[tuple[str, str], list[Callable[[], object]]] = {}
        self._lock = threading.RLock()
        self.failures: dict[str, str] = {}
        entries = list(entry_points(group=hookspecs.PROJECT))
        installed = {entry.name for entry in entries}
        allowed = installed if only is None else {only} if isinstance(only, str) else set(only)
        for name in sorted(allowed - installed):
            warn(f"no plugin package {name!r} is installed; {suggest(name, sorted(installed))}")
        for entry in (entry for entry in entries if entry.name in allowed):
            try:
                self.add_hooks(entry.load())
            except (Exception, SystemExit) as error:
                self._note_failure(entry.name, entry.value, error)

    def add_hooks(self, hooks: object) -> None:
        """Take the plugins of a package that is not installed as an entry point.

        Args:
            hooks: A module or object with a function `register_plugins`, marked with `@hookimpl`.

        Raises:
            PluginError: It has no such function, or one of its plugins cannot be registered.
        """
        # A manager for each, because one failing implementation ends a whole hook call.
        manager = pluggy.PluginManager(hookspecs.PROJECT)
        manager.add_hookspecs(hookspecs)
        manager.register(hooks)
        manager.check_pending()
        if not manager.hook.register_plugins.get_hookimpls():
            raise PluginError("it has no function `register_plugins` marked with @hookimpl")
        manager.hook.register_plugins(register=self.register, register_later=self._register_later)

    def register(self, plugin: type[_Plugin]) -> type[_Plugin]:
        """Add one plugin to this registry, and return it. Works as a decorator.

        Args:
            plugin: A subclass of one of the roles' base classes, with a `kind` of its own. Defining
                the class again replaces it.

        Raises:
            PluginError: It is no such class.
        """
        if not (isinstance(plugin, type) and issubclass(plugin, tuple(ROLES.values()))):
            bases = ", ".join(base.__name__ for base in ROLES.values())
            raise PluginError(f"{plugin!r} must be a subclass of one of {bases}")
        if not isinstance(vars(plugin).get("kind"), str):
            raise PluginError(f'{_origin(plugin)} needs a name for configs: kind = "…"')
        if not issubclass(plugin.Options, Options):
            raise PluginError(f"{_origin(plugin)}.Options must subclass its base class's Options")
        key = (plugin.role, plugin.kind)
        rivals = [c for c in self._classes.get(key, []) if _origin(c) != _origin(plugin)]
        self._classes[key] = [*rivals, plugin]
        return plugin

    def kinds(self, role: str) -> list[str]:
        """The names that a config may give for a role, sorted.

        Args:
            role: A role, such as "residual" or "decision".
        """
        for of_role, kind in list(self._waiting):
            if of_role == role:
                self._load(role, kind)
        return sorted(kind for of_role, kind in self._classes if of_role == role)

    def plugins(self, role: str) -> list[type[Any]]:
        """Every class of a role in order of kind, with each of those that claim the same kind.

        Args:
            role: A role, such as "residual" or "decision".
        """
        return [plugin for kind in self.kinds(role) for plugin in self._classes[role, kind]]

    def find(self, role: str, kind: str) -> type[Any]:
        """The class of one plugin.

        Args:
            role: Its role, such as "residual".
            kind: Its name in configs, such as "kalman".

        Raises:
            ConfigError: No plugin of the role has this kind.
            PluginError: More than one has.
        """
        self._load(role, kind)
        classes = self._classes.get((role, kind))
        if not classes:
            problem = f"unknown {role} kind {kind!r}; {suggest(kind, self.kinds(role))}"
            if self.failures:
                problem += f"; these plugins did not load: {', '.join(self.failures)}"
            raise ConfigError(problem, "kind")
        if len(classes) > 1:
            origins = " and ".join(_origin(plugin) for plugin in classes)
            raise PluginError(
                f"the {role} kind {kind!r} is claimed by both {origins}; rename or uninstall one"
            )
        return classes[0]

    def for_scheme(self, role: str, scheme: str) -> type[Any]:
        """The class of the source or sink that takes URLs with a scheme.

        Args:
            role: "source" or "sink".
            scheme: The part of the URL before `://`, such as "mqtt".

        Raises:
            ConfigError: No plugin of the role takes this scheme.
            PluginError: More than one does.
        """
        plugins = self.plugins(role)
        takers = [plugin for plugin in plugins if scheme in plugin.schemes]
        if not takers:
            known = sorted(name for plugin in plugins for name in plugin.schemes)
            raise ConfigError(f"no {role} takes {scheme}://; {suggest(scheme, known)}")
        if len(takers) > 1:
            origins = " and ".join(_origin(plugin) for plugin in takers)
            raise PluginError(f"the {role} scheme {scheme!r} is claimed by both {origins}")
        return takers[0]

    def _register_later(self, role: str, kind: str, load: Callable[[], object]) -> None:
        self._waiting.setdefault((role, kind), []).append(load)

    def _load(self, role: str, kind: str) -> None:
        with self._lock:
            for load in self._waiting.pop((role, kind), ()):
                try:
                    load()
                except (Exception, SystemExit) as error:
                    self._note_failure(kind, f"a {role}", error)

    def _note_failure(self, name: str, origin: str, error: BaseException) -> None:
        self.failures[name] = f"{type(error).__name__}: {error}"
        warn(f"the plugin {name!r} ({origin}) did not load: {self.failures[name]}")


@cache
def default_registry() -> Registry:
    """Every installed plugin, and those added with `fdi.register`."""
    return Registry()


def register(plugin: type[_Plugin]) -> type[_Plugin]:
    """Make a plugin available to configs without packaging it, and return it.

    Works as a decorator. The plugin joins the default registry, which serves every call that is
    given no `registry`.

    Args:
        plugin: A subclass of one of the base classes in `fdi.contracts`, with a `kind` of its own.
            Defining the class again replaces it.

    Raises:
        PluginError: It is no such class.
    """
    return default_registry().register(plugin)


def _origin(plugin: type) -> str:
    return f"{plugin.__module__}.{plugin.__qualname__}"
