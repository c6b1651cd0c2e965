"""What the subcommands share: the options for reading data, and notes on standard error."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    import pandas as pd

    from fdi.engine.detector import Detector

_Command = TypeVar("_Command", bound=Callable[..., Any])

# The fields of fdi.io.ReadOptions, which is too heavy to import for --help.
_READING = (
    click.option("--delimiter", help="What separates cells: one character, 'tab' or 'space'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", help="The text encoding, such as cp1251."),
    click.option("--header", type=int, help="The line that names the columns; 0 for none."),
    click.option("--time-column", help="The column that holds the time, or 'none'."),
    click.option("--time-unit", help="Of a numeric time: ns, us, ms, s, min, h, d or excel."),
    click.option("--day-first/--no-day-first", default=None, help="Whether 03/04 is 3 April."),
    click.option("--year-first/--no-year-first", default=None, help="Whether 24-03-04 is in 2024."),
    click.option("--timezone", help="The zone of times that name none, such as Europe/Berlin."),
    click.option("--missing", multiple=True, help="A value that means no reading. Repeatable."),
    click.option("--tag-column", help="The column that names each row's signal, or 'none'."),
    click.option("--good-quality", multiple=True, help="A code for a good value. Repeatable."),
)

budget_option = click.option(
    "--false-alarm-every",
    metavar="TIME",
    help='The mean healthy time per false alarm: a duration such as "30d", or a number of samples.',
)


def reading_options(command: _Command) -> _Command:
    for option in reversed(_READING):
        command = option(command)
    return command


def note(text: str) -> None:
    click.echo("".join(c if c.isprintable() else repr(c)[1:-1] for c in text), err=True)


def read(source: str, options: dict[str, Any]) -> "pd.DataFrame":
    from fdi.io import read_table

    frame = read_table(source, **options)
    _show_notes(frame)
    return frame


def read_in_pieces(
    sources: Sequence[str], options: dict[str, Any], *, detector: "Detector"
) -> Iterator["pd.DataFrame"]:
    from fdi.io import read_chunks

    notes: list[str] = []
    for source in sources:
        earlier = notes
        for piece in read_chunks(source, **options):
            notes = piece.attrs["notes"] = earlier + piece.attrs["notes"]
            yield piece
    for text in notes:
        note(f"note: {text}")


def _show_notes(frame: "pd.DataFrame") -> None:
    for text in frame.attrs.get("notes", ()):
        note(f"note: {text}")


def split_names(lists: tuple[str, ...], columns: list[str]) -> list[str] | None:
    """Split at commas, unless the whole is a column's name."""
    parts = [[text] if text in columns else text.split(",") for text in lists]
    return [name.strip() for part in parts for name in part if name.strip()] or None
