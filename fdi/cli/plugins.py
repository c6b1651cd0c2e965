"""`fdi plugins`."""

import inspect
import json
from typing import Any

import click

from fdi.errors import ConfigError, PluginError, suggest, warn


@click.command()
@click.argument("kind", required=False)
def plugins(kind: str | None) -> None:
    """List the installed plugins, or show the method and options of KIND."""
    from fdi.registry import ROLES, default_registry

    registry = default_registry()
    installed = [plugin for role in ROLES for plugin in registry.plugins(role)]
    for role, name in dict.fromkeys((plugin.role, plugin.kind) for plugin in installed):
        try:
            registry.find(role, name)
        except PluginError as clash:
            warn(str(clash))
    if kind is None or kind in ROLES:
        for role in [kind] if kind else ROLES:
            click.echo(f"{role}:")
            for plugin in (plugin for plugin in installed if plugin.role == role):
                click.echo(f"  {plugin.kind:<17} {_description(plugin).partition(chr(10))[0]}")
        return
    chosen = [plugin for plugin in installed if plugin.kind == kind]
    if not chosen:
        raise ConfigError(f"unknown kind {kind!r}; {suggest(kind, (p.kind for p in installed))}")
    click.echo("\n\n".join(map(_page, chosen)))


def _description(plugin: type[Any]) -> str:
    return inspect.cleandoc(plugin.__doc__ or "").partition(">>>")[0].strip()


def _page(plugin: type[Any]) -> str:
    lines = [f"{plugin.kind} ({plugin.role})", "", _description(plugin), ""]
    for name, field in plugin.Options.model_fields.items():
        default = "" if field.is_required() else field.get_default(call_default_factory=True)
        shown = " (required)" if field.is_required() else f" = {json.dumps(default, default=str)}"
        lines += [f"  {name}{shown.removesuffix(' = null')}", f"      {field.description or ''}"]
    return "\n".join(lines).rstrip()
