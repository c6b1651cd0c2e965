"""`fdi learn-faults`."""

from pathlib import Path
from typing import Any

import click

import fdi
from fdi.cli._saving import check_target, output_option, save
from fdi.cli._shared import note, read, reading_options


@click.command("learn-faults")
@click.argument("config")
@click.argument("recordings", nargs=-1, required=True, metavar="[NAME=]DATA...")
@output_option
@click.option("--healthy", metavar="DATA", help="Healthy data, so that the models raise alarms.")
@reading_options
def learn_faults(
    config: str, recordings: tuple[str, ...], out: str, healthy: str | None, **reading: Any
) -> None:
    """Teach CONFIG past faults, each from DATA that is faulty throughout.

    A fault with no NAME is called after its file.
    """
    paths: dict[str, str] = {}
    for text in recordings:
        name, _, path = text.partition("=")
        if not path or Path(text).is_file():
            name, path = Path(text).stem, text
        if name in paths:
            raise fdi.FdiError(f"two recordings are called {name!r}; write NAME=DATA")
        paths[name] = path
    for source in (*paths.values(), healthy):
        check_target(out, source)
    tables = {name: read(path, reading, config) for name, path in paths.items()}
    normal = None if healthy is None else read(healthy, reading, config)
    detector = fdi.learn_faults(config, tables, healthy=normal)
    note(f"learned: {', '.join(tables)}")
    save(detector, out)
