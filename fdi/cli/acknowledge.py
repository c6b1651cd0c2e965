"""`fdi acknowledge`."""

import click

from fdi.cli._shared import asset_option, note_option, printable, state_option


@click.command()
@state_option
@asset_option
@note_option
def acknowledge(state: str, asset: str | None, note: str | None) -> None:
    """Record that a watch's alarms have been seen. They stay held until the fault ends."""
    from fdi.live import operator

    click.echo(printable(operator.acknowledge(state, asset=asset, note=note)))
