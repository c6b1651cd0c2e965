"""What the subcommands share: the options for reading data, and notes on standard error."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

from fdi._util.progress import progress

if TYPE_CHECKING:
    import pandas as pd

    from fdi.detector.detector import Detector
    from fdi.io.chunks import Reading

_Command = TypeVar("_Command", bound=Callable[..., Any])

# The fields of fdi.io.ReadOptions, which is too heavy to import for --help.
_READING = (
    click.option("--delimiter", help="What separates cells: one character, 'tab' or 'space'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", help="The text encoding, such as cp1251."),
    click.option("--header", type=int, help="The line of column names, from 1; 0 for none."),
    click.option("--time-column", help="The column that holds the time, or 'none'."),
    click.option("--time-unit", help="Of a numeric time: ns, us, ms, s, min, h, d or excel."),
    click.option("--day-first/--no-day-first", default=None, help="Whether 03/04 is 3 April."),
    click.option("--year-first/--no-year-first", default=None, help="Whether 24-03-04 is in 2024."),
    click.option("--timezone", help="The zone of times that name none, such as Europe/Berlin."),
    click.option("--missing", multiple=True, help="A value that means no reading. Repeatable."),
    click.option("--tag-column", help="The column that names each row's signal, or 'none'."),
    click.option("--good-quality", multiple=True, help="A code for a good value. Repeatable."),
    click.option("--sheet", help="The sheet of a workbook, by name."),
    click.option(
        "--signal",
        "signals",
        multiple=True,
        metavar="NAME=FIELD",
        help="The column, tag or field of a signal. Repeatable.",
    ),
    click.option("--max-hold", metavar="TIME", help="The longest that a lined-up reading is held."),
)
_PERIOD = click.option(
    "--period", metavar="TIME", help="Line the tags up on this period, such as 10s, or 'auto'."
)

state_option = click.option(
    "--state", required=True, metavar="DIR", help="The folder that keeps the watch's place."
)
asset_option = click.option("--asset", help="Which asset, of a watch with --by.")
note_option = click.option("--note", metavar="TEXT", help="A remark, which goes into the event.")
budget_option = click.option(
    "--false-alarm-every",
    metavar="TIME",
    help='The mean healthy time per false alarm: a duration such as "30d", or a number of samples.',
)


def reading_options(command: _Command) -> _Command:
    return reading_options_but_period(_PERIOD(command))


def reading_options_but_period(command: _Command) -> _Command:
    for option in reversed(_READING):
        command = option(command)
    return command


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def note(text: str) -> None:
    click.echo(printable(text), err=True)


def read(source: str, options: dict[str, Any], config: str | None = None) -> "pd.DataFrame":
    """A whole table, read as the detector in `config` reads."""
    return read_each([source], options, config)[0]


def read_each(
    sources: Sequence[str],
    options: dict[str, Any],
    config: str | None = None,
    *,
    period: str | float | None = None,
    inputs: tuple[str, ...] = (),
) -> list["pd.DataFrame"]:
    """A table for each source. Those of single readings are lined up on one period."""
    import pandas as pd

    from fdi.config.detector import DetectorConfig
    from fdi.config.files import read_config
    from fdi.io.chunks import Reading
    from fdi.io.options import Rules

    options, frames = dict(options), []
    label, own = options.pop("label", None), read_config(config or DetectorConfig())
    rules = Rules.of(options, own, inputs)
    period = Rules.of({"period": period or own.signals.seconds or "auto"}).period
    for source in sources:
        reading = Reading(source, rules, label=label, long_period=period)
        frames.append(reading.labelled(pd.concat(streamed(reading))))
        period = reading.period
        for text in reading.notes:
            note(f"note: {source}: {text}" if len(sources) > 1 else f"note: {text}")
    return frames


def read_in_pieces(
    sources: Sequence[str], options: dict[str, Any], *, detector: "Detector"
) -> Iterator["pd.DataFrame"]:
    """The sources in a row, in constant memory. The last piece carries all the notes."""
    from fdi.io.chunks import Reading
    from fdi.io.options import Rules

    period = detector.config.signals.seconds or "auto"
    reading = Reading(
        list(sources), Rules.of(options, detector.config), long_period=period, live=True
    )
    held = last = None
    for block in streamed(reading):
        if held is not None:
            yield reading.labelled(held)
        # A piece waits for the next, to learn whether it is the last; but a pipe's cannot wait.
        held, last = None if reading.is_live else block, block
        if reading.is_live:
            yield reading.labelled(block)
    if held is not None:
        yield reading.labelled(held)
    elif last is not None:
        reading.labelled(last)
    for text in reading.notes:
        note(f"note: {text}")


def streamed(reading: "Reading") -> Iterator["pd.DataFrame"]:
    """Its blocks, under a progress bar: in bytes of the files or, for a pipe, in samples."""
    if not all(map(os.path.isfile, reading.sources)):
        with progress("reading") as advance:
            for block in reading.blocks():
                yield block
                advance(len(block))
        return
    sizes = [os.path.getsize(source) for source in reading.sources]
    with progress("reading", sum(sizes), "B") as advance:
        yield from reading.blocks(lambda share: advance(share * sizes[len(reading.choices) - 1]))


def split_names(lists: tuple[str, ...], columns: list[str]) -> list[str] | None:
    """Split at commas, unless the whole is a column's name."""
    parts = [[text] if text in columns else text.split(",") for text in lists]
    return [name.strip() for part in parts for name in part if name.strip()] or None
