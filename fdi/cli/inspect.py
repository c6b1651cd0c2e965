"""`fdi inspect`."""

import json
from collections.abc import Iterator
from typing import Any

import click

from fdi.cli._shared import printable, reading_options, streamed


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@reading_options
def inspect(data: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Show how DATA is read, with each tag's gaps, resolution and frozen stretches."""
    from fdi.io import ReadOptions
    from fdi.io.chunks import Reading
    from fdi.io.inspection import TableHealth

    reading, health = Reading(data, ReadOptions.checked(options)), TableHealth()
    for block in streamed(reading):
        health.add(block)
    found = {"files": reading.choices, **health.summary(), "notes": reading.notes}
    if as_json:
        click.echo(json.dumps(found, allow_nan=False))
        return
    for line in _lines(found):
        click.echo(printable(line))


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
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, "<>>>>><<", widths, strict=True)
        yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()


def _runs(runs: dict[str, Any]) -> str:
    if not runs["count"]:
        return "-"
    start = runs["longest_from"]
    place = f"row {start}" if isinstance(start, int) else start
    return f"{runs['count']:,} (longest {runs['longest']:,} from {place})"
