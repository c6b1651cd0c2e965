"""`fdi watch`."""

import logging
import signal
from functools import partial
from typing import Any

import click

import fdi
from fdi.cli._shared import note, reading_options_but_period, state_option


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(f"{'warning' if record.levelno > logging.INFO else 'note'}: {record.getMessage()}")


@click.command()
@click.argument("config")
@click.argument("source")
@state_option
@click.option("--events", metavar="FILE", help="Append the events, as JSON Lines.")
@click.option(
    "--once",
    is_flag=True,
    help="Stop at the end of the file. An unfinished line or row waits for the next start.",
)
@click.option(
    "--sink",
    "sinks",
    multiple=True,
    metavar="URL",
    help="Send events here, or to - for standard output. Repeatable.",
)
@click.option(
    "--metrics", type=click.IntRange(1, 65535), metavar="PORT", help="Serve Prometheus metrics."
)
@click.option("--metrics-host", default="127.0.0.1", metavar="HOST", help="Where to serve them.")
@click.option("--max-delay", metavar="TIME", help="How long a row waits for its last tag.")
@click.option("--silent-after", metavar="TIME", help="How long the source may give no sample.")
@click.option(
    "--by",
    metavar="COLUMN",
    help="Watch apart each asset that this column or field names; + for a topic's level.",
)
@click.option(
    "--replace-detector",
    is_flag=True,
    help="Go on in a state folder that was made for another detector.",
)
@click.option(
    "--history",
    type=click.IntRange(1),
    metavar="ROWS",
    help="How many rows to keep for reports and accepts. Default: 10,000; fewer for many tags.",
)
@reading_options_but_period
def watch(
    config: str,
    source: str,
    state: str,
    events: str | None,
    once: bool,
    sinks: tuple[str, ...],
    metrics: int | None,
    metrics_host: str,
    max_delay: str | None,
    silent_after: str | None,
    max_hold: str | None,
    by: str | None,
    replace_detector: bool,
    history: int | None,
    **reading: Any,
) -> None:
    """Run the detector in CONFIG on live data, and carry on after any restart.

    SOURCE is a growing CSV or JSON Lines file, - for standard input, or a URL. A file gives
    the events of `fdi run --json`, with ids, though a statistic may differ in its last digits.

    With --by, CONFIG may be a folder with a config for each asset, such as pump7.toml.
    """
    if not events and not sinks:
        raise click.UsageError("give --events or --sink")
    context, log, handler = click.get_current_context(), logging.getLogger("fdi.live"), _Notes()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    context.call_on_close(lambda: log.removeHandler(handler))

    live: fdi.Watch | None = None

    def stop(*_: object) -> None:
        if live is None:  # still loading, so there is nothing to save
            raise SystemExit(0)
        live.stop()

    for number in (signal.SIGTERM, signal.SIGINT):
        context.call_on_close(partial(signal.signal, number, signal.signal(number, stop)))
    live = fdi.Watch(
        config,
        source,
        state=state,
        events=events,
        sinks=sinks,
        once=once,
        max_hold=max_hold,
        max_delay=max_delay,
        silent_after=silent_after,
        reading=reading,
        by=by,
        replace_detector=replace_detector,
        history=history,
    )
    if metrics is not None:
        from fdi.live.metrics import serve

        serve(live.stats, metrics, metrics_host)
    stats = live.run()
    if once and not stats.samples:
        note("note: there were no new rows, so nothing was checked")
    alarms = stats.events["alarm"]
    problems = "".join(f", {n:,} {what.replace('_', ' ')}" for what, n in stats.problems.items())
    note(f"{stats.samples:,} samples, {alarms:,} alarm{'s' * (alarms != 1)}{problems}")
