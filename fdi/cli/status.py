"""`fdi status`."""

import json
from pathlib import Path

import click

from fdi.cli._saving import check_targets
from fdi.cli._shared import asset_option, note, printable, state_option


@click.command()
@state_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--report", metavar="FILE", help="Write an HTML report on the recent past.")
@asset_option
def status(state: str, as_json: bool, report: str | None, asset: str | None) -> None:
    """Show how things stand with a watch: its alarms, last sample, silent tags and sinks.

    The figures are those of the last commit, about a second old. A tag is silent once three
    samples in a row lack it. The report's episodes are the watch's own, but its plots come from
    running the detector again, so a statistic may differ near their start.
    """
    from fdi.errors import FdiError, suggest
    from fdi.live import operator
    from fdi.live.status import in_words

    check_targets([report] if report else [], [])
    if report and Path(report).is_file() and not _is_a_page(Path(report)):
        raise FdiError(
            f"cannot write {report}: it is no report, and may be the watch's data or events"
        )
    found = operator.status(state)
    if asset is not None:
        if asset not in (assets := found.pop("assets", {})):
            raise FdiError(f"there is no asset {asset!r}; {suggest(asset, assets)}")
        found |= assets[asset]
    for line in (
        [json.dumps(found, allow_nan=False)] if as_json else map(printable, in_words(found))
    ):
        click.echo(line)
    if report:
        operator.save_report(state, report, asset=asset)
        note(f"saved {report}")


def _is_a_page(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix in (".html", ".htm") or file.read(9).lower() == b"<!doctype"
