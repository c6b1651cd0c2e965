"""`fdi accept`."""

from typing import Any

import click

import fdi
from fdi.cli._saving import check_target, output_option, save
from fdi.cli._shared import note, read_each, reading_options


@click.command()
@click.argument("config")
@click.argument("data", nargs=-1, required=True)
@output_option
@reading_options
def accept(config: str, data: tuple[str, ...], out: str, **reading: Any) -> None:
    """Fit the saved detector CONFIG again, so that DATA are healthy too."""
    check_target(out, *data)
    detector = fdi.accept(config, read_each(data, reading, config))
    for line in str(detector.report).splitlines():
        note(line)
    save(detector, out)
