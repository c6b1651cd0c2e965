"""`fdi accept`."""

from typing import Any

import click

import fdi
from fdi.cli import _shared
from fdi.cli._saving import check_target, save
from fdi.cli._shared import asset_option, note_option, printable, read_each, reading_options


@click.command()
@click.argument("config", required=False)
@click.argument("data", nargs=-1)
@click.option("-o", "--output", "out", help="Where to save the detector: .json, .toml or .yaml.")
@click.option("--state", metavar="DIR", help="A watch's state folder, in place of CONFIG and DATA.")
@click.option(
    "--last", metavar="TIME", help="How much of the watch's past is normal: 2h, or samples."
)
@click.option("--undo", is_flag=True, help="Take back the watch's last accept.")
@asset_option
@note_option
@reading_options
def accept(
    config: str | None,
    data: tuple[str, ...],
    out: str | None,
    state: str | None,
    last: str | None,
    undo: bool,
    asset: str | None,
    note: str | None,
    **reading: Any,
) -> None:
    """Fit the saved detector CONFIG again, so that DATA are healthy too.

    With --state, tell a watch that the plant's present behaviour is normal, as after maintenance.
    """
    if state is not None:
        from fdi.live import operator

        if config or out or (undo and last) or any(v not in (None, ()) for v in reading.values()):
            raise click.UsageError("--state goes only with --last or --undo, --asset and --note")
        if undo:
            click.echo(printable(operator.undo_accept(state, asset=asset, note=note)))
        else:
            click.echo(printable(operator.accept(state, asset=asset, last=last, note=note)))
        return
    if not (config and data and out) or last or undo or asset or note:
        raise click.UsageError("give CONFIG, DATA and -o, or else --state and its options")
    check_target(out, *data)
    detector = fdi.accept(config, read_each(data, reading, config))
    for line in str(detector.report).splitlines():
        _shared.note(line)
    save(detector, out)
