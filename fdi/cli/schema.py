"""`fdi schema`."""

import json

import click


@click.command()
def schema() -> None:
    """Print the JSON Schema of a config, for editors to check and complete it."""
    from fdi.config.schema import json_schema
    from fdi.registry import default_registry

    click.echo(json.dumps(json_schema(default_registry()), indent=2))
