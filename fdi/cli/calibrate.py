"""`fdi calibrate`."""

from typing import Any

import click

import fdi
from fdi.cli._saving import check_target, output_option, save
from fdi.cli._shared import (
    budget_option,
    read_each,
    reading_options,
)


@click.command()
@click.argument("config")
@click.argument("data", nargs=-1)
@output_option
@budget_option
@reading_options
def calibrate(
    config: str, data: tuple[str, ...], out: str, false_alarm_every: str | None, **reading: Any
) -> None:
    """Set CONFIG's thresholds from healthy DATA or, with none, from its model."""
    check_target(out, *data)
    healthy = read_each(data, reading, config) or None
    save(fdi.calibrate(config, healthy, false_alarm_every=false_alarm_every), out)
