"""`fdi inspect`."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from fdi.cli._shared import printable, reading_options, streamed
from fdi.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

    from fdi.config.detector import DetectorConfig


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--config", help="Read as this detector would, and list the signals not found.")
@click.option(
    "--seconds",
    type=click.FloatRange(0, 3600),
    default=5.0,
    help="How long to listen to a URL. Default: 5.",
)
@reading_options
def inspect(
    data: tuple[str, ...], as_json: bool, config: str | None, seconds: float, **options: Any
) -> None:
    """Show how DATA is read, with each tag's gaps, resolution and frozen stretches.

    The resolution is the smallest difference among a tag's first 10,000 or so distinct values. A
    tag's gap is a run of missing readings, and a frozen stretch is 50 or more equal ones. A time
    gap is a step of 1.5 times the usual one, or more.

    If DATA is a URL such as mqtt://broker/#, listen for a moment and show what arrives. This
    leaves no session behind and sends no command. On an OPC UA server, with no --config, it finds
    up to 500 variables by itself.
    """
    from fdi.io.chunks import Reading
    from fdi.io.inspection import TableHealth
    from fdi.io.options import Rules

    own = _completed(config) if config else None
    if is_live := len(data) == 1 and "://" in data[0]:
        from fdi.live.listening import listen

        found = listen(data[0], seconds, options, own)
    else:
        period = (own.signals.seconds or "auto") if own else None
        reading, health = Reading(data, Rules.of(options, own), long_period=period), TableHealth()
        refusals: dict[str, None] = {}
        for block in streamed(reading):
            health.add(block)
            if own and (refusal := _refusal(block, own)):
                refusals[refusal] = None
        found = {"files": reading.choices, **health.summary(), "notes": [*reading.notes, *refusals]}
    if as_json:
        click.echo(json.dumps(found, allow_nan=False))
        return
    for line in _heard(found) if is_live else _lines(found):
        click.echo(printable(line))


def _completed(path: str) -> "DetectorConfig":
    from fdi.config.complete import complete
    from fdi.config.files import read_config
    from fdi.registry import default_registry

    return complete(read_config(path), default_registry())


def _refusal(block: "pd.DataFrame", config: "DetectorConfig") -> str | None:
    from fdi.observations.samples import read_block

    try:
        read_block(block.iloc[:0], config.signals.columns)
    except DataError as error:
        return f"this detector would refuse it: {error}"
    return None


def _lines(found: dict[str, Any]) -> Iterator[str]:
    for file in found["files"]:
        yield f"{file['source']}: {file['format']}, {file['layout']} layout"
        if "delimiter" in file:
            yield (
                f"  {file['encoding']}, delimiter {file['delimiter']!r}, decimal mark "
                f"{file['decimal']!r}, data from line {file['first_line']}"
                + ("" if file["has_header"] else ", no header")
            )
        columns = " and ".join(map(repr, file["time_columns"]))
        yield f"  times from column {columns}" if columns else "  no times"
    yield ""
    yield f"Rows: {found['rows']:,}"
    if times := found["times"]:
        yield f"Times: {times['start']} to {times['end']}"
        if times["period"]:
            yield f"Step: usually {times['period']:g} s, at most {times['longest_step']:g} s"
        yield "Time gaps: {gaps:,}; late rows: {late:,}; repeated times: {repeated:,}".format(
            **times
        )
    yield ""
    yield from _table(found["tags"])
    if found["notes"]:
        yield ""
        yield from (f"note: {text}" for text in found["notes"])


def _table(tags: dict[str, dict[str, Any]]) -> Iterator[str]:
    rows = [["tag", "readings", "missing", "min", "max", "resolution", "gaps", "frozen"]]
    for name, tag in tags.items():
        sizes = ("-" if tag[k] is None else f"{tag[k]:.6g}" for k in ("min", "max", "resolution"))
        frozen = "constant" if tag["readings"] > 1 and tag["min"] == tag["max"] else None
        counts = f"{tag['readings']:,}", f"{tag['missing']:,}"
        rows.append(
            [printable(name), *counts, *sizes, _runs(tag["gaps"]), frozen or _runs(tag["frozen"])]
        )
    return _columns(rows, "<>>>>><<")


def _heard(found: dict[str, Any]) -> Iterator[str]:
    yield f"{found['source']}: {found['messages']:,} messages in {found['seconds']:g} s"
    rows = [["topic", "field", "read as", "readings", "bad", "last value", "step", "last time"]]
    for each in found["fields"]:
        names = (printable(each[key] or "-") for key in ("topic", "field", "signal"))
        value = "missing" if each["value"] is None else f"{each['value']:.6g}"
        step = "-" if each["step"] is None else f"{each['step']:.3g} s"
        counts = f"{each['readings']:,}", f"{each['bad']:,}"
        rows.append([*names, *counts, value, step, each["time"] or "on arrival"])
    if found["fields"]:
        yield from ("", *_columns(rows, "<<<>>>><"), "")
    elif not found["messages"]:
        yield "Nothing came. Check the topic, or listen for longer with --seconds."
    for each in found["dropped"]:
        yield f"dropped {each['messages']:,} on {each['topic']!r}: {each['reason']}"
    if found["unheard"]:
        yield f"not heard: {', '.join(found['unheard'])}"
    yield from (f"note: {text}" for text in found["notes"])


def _columns(rows: list[list[str]], sides: str) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, sides, widths, strict=True)
        yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()


def _runs(runs: dict[str, Any]) -> str:
    if not runs["count"]:
        return "-"
    start = runs["longest_from"]
    place = f"row {start}" if isinstance(start, int) else start
    return f"{runs['count']:,} (longest {runs['longest']:,} from {place})"
