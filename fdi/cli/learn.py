"""`fdi fit` and `fdi calibrate`."""

from pathlib import Path
from typing import Any

import click

import fdi
from fdi.cli.shared import budget_option, note, read, reading_options, split_names

_output_option = click.option(
    "-o",
    "--output",
    "out",
    required=True,
    help="Where to save the detector: .json, .toml or .yaml.",
)


@click.command()
@click.argument("data")
@_output_option
@click.option("--config", help="A config whose open parts are to be learned.")
@click.option("--inputs", multiple=True, help="Signals that drive the plant, separated by commas.")
@click.option("--outputs", multiple=True, help="Signals to monitor. Default: all the others.")
@budget_option
@click.option("--period", help='The time between samples, such as "1s". Default: from the times.')
@click.option("--name", help="The detector's name in events.")
@reading_options
def fit(
    data: str,
    out: str,
    config: str | None,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    false_alarm_every: str | None,
    period: str | None,
    name: str | None,
    **reading: Any,
) -> None:
    """Learn a detector from healthy DATA."""
    _check_target(out, data)
    healthy = read(data, reading)
    detector = fdi.fit(
        healthy,
        inputs=split_names(inputs, list(healthy.columns)),
        outputs=split_names(outputs, list(healthy.columns)),
        false_alarm_every=false_alarm_every,
        config=config,
        period=period,
        name=name,
    )
    _save(detector, out)


@click.command()
@click.argument("config")
@click.argument("data", required=False)
@_output_option
@budget_option
@reading_options
def calibrate(
    config: str, data: str | None, out: str, false_alarm_every: str | None, **reading: Any
) -> None:
    """Set CONFIG's thresholds from healthy DATA or, with none, from its model."""
    _check_target(out, data)
    healthy = None if data is None else read(data, reading)
    _save(fdi.calibrate(config, healthy, false_alarm_every=false_alarm_every), out)


def _check_target(out: str, data: str | None) -> None:
    """Before the work, so that none is wasted."""
    from fdi.config.files import format_of

    format_of(Path(out))
    if not Path(out).resolve().parent.is_dir():
        raise fdi.FdiError(f"cannot write {out}: its folder does not exist")
    if data is not None and Path(out).resolve() == Path(data).resolve():
        raise fdi.FdiError(f"{out} holds the data; choose another name for the detector")


def _save(detector: "fdi.Detector", out: str) -> None:
    detector.save(out)
    signals = detector.config.signals
    note(f"outputs: {', '.join(signals.outputs)}")
    if signals.inputs:
        note(f"inputs: {', '.join(signals.inputs)}")
    note(f"one false alarm in {detector.config.budget:,.0f} samples")
    for monitor, calibration in detector.calibration.items():
        note(f"{monitor}: threshold {calibration.threshold:.4g} ({calibration.method})")
    note(f"saved {out}")
