"""`fdi check`."""

import json

import click

import fdi
from fdi.cli._shared import printable


@click.command()
@click.argument("config")
@click.option(
    "--within",
    metavar="TIME",
    default="100",
    show_default=True,
    help='How soon the smallest size must be seen: a duration such as "10min", or samples.',
)
@click.option(
    "--probability", default=0.9, show_default=True, help="How surely it must be seen by then."
)
@click.option("--runs", type=int, help="Runs for each figure. Default: 400; fewer for many faults.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def check(
    config: str, within: str, probability: float, runs: int | None, seed: int, as_json: bool
) -> None:
    """Say which faults CONFIG can see, how soon, and which look alike."""
    found = fdi.check(config, within=within, probability=probability, runs=runs, seed=seed)
    text = json.dumps(found.to_dict(), allow_nan=False) if as_json else str(found)
    click.echo("\n".join(map(printable, text.split("\n"))))
