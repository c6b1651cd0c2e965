"""`fdi bank`."""

from pathlib import Path

import click

import fdi


@click.command()
@click.argument("config")
@click.option(
    "-o", "--output", "out", required=True, help="Where to save it: .json, .toml or .yaml."
)
@click.option(
    "--residual",
    type=click.Choice(["unknown_input", "parity"]),
    default="unknown_input",
    show_default=True,
)
@click.option(
    "--disturbance", "disturbances", multiple=True, help="A fault to be blind to. Repeatable."
)
def bank(config: str, out: str, residual: str, disturbances: tuple[str, ...]) -> None:
    """Design monitors that isolate CONFIG's faults, and print which ones each fault sets off."""
    from fdi.config.files import format_of

    format_of(Path(out))
    if Path(out).resolve() == Path(config).resolve():
        raise fdi.FdiError(f"saving to {out} would overwrite the config and its monitors")
    designed = fdi.design_bank(config, residual=residual, disturbances=disturbances)
    fdi.load(designed).save(out)
    diagnosis = designed.monitors[0].diagnosis
    assert diagnosis is not None
    for fault, monitors in diagnosis.options["table"].items():
        click.echo(f"{fault}: {'; '.join(monitors) or 'none'}")
