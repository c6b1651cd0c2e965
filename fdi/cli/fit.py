"""`fdi fit`."""

from typing import Any

import click

import fdi
from fdi.cli._saving import check_target, check_targets, output_option, save
from fdi.cli._shared import (
    budget_option,
    note,
    read_each,
    reading_options_but_period,
    split_names,
)


def _print_recipe(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        from fdi.config.defaults import RECIPE

        click.echo(RECIPE.read_text("utf-8"), nl=False)
        context.exit()


@click.command()
@click.argument("data", nargs=-1, required=True)
@output_option
@click.option("--config", help="A config whose open parts are to be learned.")
@click.option(
    "--print-recipe",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_recipe,
    help="Print the default recipe, a TOML config to edit and pass to --config, and stop.",
)
@click.option("--inputs", multiple=True, help="Signals that drive the plant, separated by commas.")
@click.option("--outputs", multiple=True, help="Signals to monitor. Default: all the others.")
@budget_option
@click.option(
    "--period",
    help='The time between samples, such as "1s", on which a long layout is lined up. '
    "Default: from the times.",
)
@click.option("--name", help="The detector's name in events.")
@click.option("--report", metavar="FILE", help="Write an HTML page of what was learned.")
@reading_options_but_period
def fit(
    data: tuple[str, ...],
    out: str,
    config: str | None,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    false_alarm_every: str | None,
    period: str | None,
    name: str | None,
    report: str | None,
    **reading: Any,
) -> None:
    """Learn a detector from healthy DATA. Several files are separate periods."""
    check_target(out, *data)
    check_targets([report] if report else [], [out, *data, *([config] if config else [])])
    period = None if period == "auto" else period
    commands = (*inputs, *(split_names(inputs, []) or ()))
    healthy = read_each(data, reading, config, period=period, inputs=commands)
    columns = list(healthy[0].columns)
    detector = fdi.fit(
        healthy,
        inputs=split_names(inputs, columns),
        outputs=split_names(outputs, columns),
        false_alarm_every=false_alarm_every,
        config=config,
        period=period,
        name=name,
    )
    for line in str(detector.report).splitlines():
        note(line)
    save(detector, out)
    if report:
        fdi.save_fit_report(detector, healthy, report)
        note(f"saved {report}")
