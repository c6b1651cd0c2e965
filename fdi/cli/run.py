"""`fdi run`."""

from collections import Counter
from typing import Any

import click

import fdi
from fdi.cli.shared import note, read_in_pieces, reading_options


@click.command()
@click.argument("config")
@click.argument("data")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@click.option("--fail-on-alarm", is_flag=True, help="Exit with 1 if there was an alarm.")
@reading_options
def run(config: str, data: str, as_json: bool, fail_on_alarm: bool, **reading: Any) -> None:
    """Run the detector in CONFIG on DATA (a file, or - for standard input) and print its events."""
    detector = fdi.load(config)
    counts: Counter[str] = Counter()
    for piece in read_in_pieces([data], reading, detector=detector):
        for event in detector.run(piece).events:
            counts[event.type] += 1
            click.echo(event.to_json() if as_json else str(event))
    for verdict in detector.open_diagnoses():
        note(f"note: the data ended before this was sure: {verdict}")
    alarms = counts["alarm"]
    note(f"{detector.index:,} samples, {alarms:,} alarm{'s' * (alarms != 1)}")
    if fail_on_alarm and alarms:
        raise SystemExit(1)
