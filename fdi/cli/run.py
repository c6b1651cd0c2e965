"""`fdi run`."""

from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

import fdi
from fdi.cli._saving import check_targets
from fdi.cli._shared import note, printable, read_in_pieces, reading_options, streamed


@click.command()
@click.argument("config")
@click.argument("data", nargs=-1, required=True)
@click.option("--by", metavar="COLUMN", help="Watch each asset that this column names apart.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@click.option("--fail-on-alarm", is_flag=True, help="Exit with 1 if there was an alarm.")
@click.option("--report", "report_path", metavar="FILE", help="Write an HTML report.")
@click.option("--events", metavar="FILE", help="Write the events, as .csv or .parquet.")
@click.option("--trace", metavar="FILE", help="Write the trace, as .csv or .parquet.")
@reading_options
def run(
    config: str,
    data: tuple[str, ...],
    by: str | None,
    as_json: bool,
    fail_on_alarm: bool,
    report_path: str | None,
    events: str | None,
    trace: str | None,
    **reading: Any,
) -> None:
    """Run the detector in CONFIG on DATA and print its events.

    DATA is a file, several files in the order of time, or - for standard input. With --by,
    CONFIG may be a folder with a config for each asset, such as pump7.toml.
    """
    from fdi.report.tables import TableWriter, events_table, trace_table

    targets = [path for path in (report_path, events, trace) if path]
    check_targets(targets, [config, *data])
    if by is not None:
        if report_path or trace:
            raise fdi.FdiError("--report and --trace are for one asset, so cannot go with --by")
        if _run_fleet(config, data, by, as_json, events, reading) and fail_on_alarm:
            raise SystemExit(1)
        return
    report = fdi.Report(", ".join(Path(name).name for name in data if name != "-"))
    counts: Counter[str] = Counter()
    notes: list[str] = []
    skipped = 0
    with ExitStack() as files:
        writers = [
            (files.enter_context(TableWriter(path)), table_of)
            for path, table_of in ((events, events_table), (trace, trace_table))
            if path
        ]
        detector = fdi.load(config)
        for piece in read_in_pieces(data, reading, detector=detector):
            result, notes = detector.run(piece), piece.attrs["notes"]
            skipped += result.skipped
            for event in result.events:
                counts[event.type] += 1
                click.echo(event.to_json() if as_json else str(event))
            for writer, table_of in writers:
                writer.write(table_of(result))
            if report_path:
                report.add(result)
    _note_skipped(skipped, detector.index)
    for verdict in detector.open_diagnoses():
        note(f"note: the data ended before this was sure: {verdict}")
    if report_path:
        report.save(report_path, notes=notes)
    for path in targets:
        note(f"saved {path}")
    alarms = counts["alarm"]
    note(f"{detector.index:,} samples, {_counted(alarms, 'alarm')}")
    if fail_on_alarm and alarms:
        raise SystemExit(1)


def _run_fleet(
    config: str,
    data: tuple[str, ...],
    by: str,
    as_json: bool,
    events_path: str | None,
    options: dict[str, Any],
) -> int:
    """Returns the number of alarms."""
    from fdi.io.chunks import Reading
    from fdi.io.options import Rules
    from fdi.report.tables import TableWriter, table_of_events

    counts: Counter[str] = Counter()
    samples, skipped = 0, 0
    with ExitStack() as files:
        writer = files.enter_context(TableWriter(events_path)) if events_path else None
        fleet = _load_fleet(Path(config))
        rules = Rules.of(options, fleet.config).model_copy(update={"period": options["period"]})
        reading = Reading(list(data), rules, label=by, live=True)
        for piece in map(reading.labelled, streamed(reading)):
            if reading.choices[-1]["layout"] == "long":
                raise fdi.FdiError(
                    "--by needs a column for each signal, but the data have a row for each tag; "
                    "if they do not, pass --tag-column none"
                )
            result = fleet.run(piece, by=by)
            samples += len(piece)
            skipped += result.skipped
            for event in result.events:
                counts[event.type] += 1
                click.echo(event.to_json() if as_json else _with_asset(event))
            if writer:
                writer.write(table_of_events(result.events, getattr(piece.index, "tz", None)))
    for text in reading.notes:
        note(f"note: {text}")
    _note_skipped(skipped, samples)
    for verdict in fleet.open_diagnoses():
        note(f"note: the data ended before this was sure: {_with_asset(verdict)}")
    if events_path:
        note(f"saved {events_path}")
    assets, alarms = _counted(len(fleet.assets), "asset"), _counted(counts["alarm"], "alarm")
    failures = f", {_counted(counts['failure'], 'failure')}" if counts["failure"] else ""
    note(f"{assets}, {samples:,} samples, {alarms}{failures}")
    return counts["alarm"]


def _load_fleet(config: Path) -> "fdi.Fleet":
    from fdi.config.files import configs_in

    return fdi.Fleet(configs=configs_in(config)) if config.is_dir() else fdi.Fleet(config)


def _note_skipped(count: int, rows: int) -> None:
    if count:
        note(f"note: skipped {count:,} of {_counted(rows, 'row')} for a late or repeated time")


def _with_asset(event: fdi.Event) -> str:
    return f"{printable(event.detector)}  {event}"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
