"""`fdi run`."""

from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

import fdi
from fdi.cli.shared import note, read_in_pieces, reading_options


@click.command()
@click.argument("config")
@click.argument("data", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@click.option("--fail-on-alarm", is_flag=True, help="Exit with 1 if there was an alarm.")
@click.option("--report", "report_path", metavar="FILE", help="Write an HTML report.")
@click.option("--events", metavar="FILE", help="Write the events, as .csv or .parquet.")
@click.option("--trace", metavar="FILE", help="Write the trace, as .csv or .parquet.")
@reading_options
def run(
    config: str,
    data: tuple[str, ...],
    as_json: bool,
    fail_on_alarm: bool,
    report_path: str | None,
    events: str | None,
    trace: str | None,
    **reading: Any,
) -> None:
    """Run the detector in CONFIG on DATA and print its events.

    DATA is a file, several files in the order of time, or - for standard input.
    """
    from fdi.report.tables import TableWriter, events_table, trace_table

    targets = [path for path in (report_path, events, trace) if path]
    _check_targets(targets, [config, *data])
    report = fdi.Report(", ".join(Path(name).name for name in data if name != "-"))
    counts: Counter[str] = Counter()
    notes: list[str] = []
    with ExitStack() as files:
        writers = [
            (files.enter_context(TableWriter(path)), table_of)
            for path, table_of in ((events, events_table), (trace, trace_table))
            if path
        ]
        detector = fdi.load(config)
        for piece in read_in_pieces(data, reading, detector=detector):
            result, notes = detector.run(piece), piece.attrs["notes"]
            for event in result.events:
                counts[event.type] += 1
                click.echo(event.to_json() if as_json else str(event))
            for writer, table_of in writers:
                writer.write(table_of(result))
            if report_path:
                report.add(result)
    for verdict in detector.open_diagnoses():
        note(f"note: the data ended before this was sure: {verdict}")
    if report_path:
        report.save(report_path, notes=notes)
    for path in targets:
        note(f"saved {path}")
    alarms = counts["alarm"]
    note(f"{detector.index:,} samples, {alarms:,} alarm{'s' * (alarms != 1)}")
    if fail_on_alarm and alarms:
        raise SystemExit(1)


def _check_targets(targets: list[str], sources: list[str]) -> None:
    """Before the work, so that none is wasted and no input is lost."""
    taken = {Path(source).resolve() for source in sources}
    for target in targets:
        path = Path(target).resolve()
        if path.is_dir():
            raise fdi.FdiError(f"cannot write {target}: it is a folder")
        if not path.parent.is_dir():
            raise fdi.FdiError(f"cannot write {target}: its folder does not exist")
        if path in taken:
            raise fdi.FdiError(f"cannot write {target}: this run already reads or writes it")
        taken.add(path)
