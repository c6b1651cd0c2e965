"""`fdi evaluate`."""

import json
from typing import Any

import click

import fdi
from fdi.cli._shared import read, reading_options, split_names


@click.command()
@click.argument("configs", nargs=-1, required=True)
@click.option("--data", multiple=True, metavar="FILE", help="A recording. Repeatable.")
@click.option("--label", metavar="COLUMN", help="The column of 0 and 1, or of fault names.")
@click.option(
    "--healthy-label",
    multiple=True,
    help='A label that means healthy; "" for blank rows. Repeatable. '
    "Default: 0, false, healthy, normal, nominal, ok, none.",
)
@click.option(
    "--onset",
    multiple=True,
    help="The first faulty row or time, or 'none': one for all recordings, or one for each. "
    "In simulation, a sample; default: 100.",
)
@click.option(
    "--false-alarm-every", multiple=True, metavar="TIMES", help="Budgets to try, such as 1h,1d."
)
@click.option("--threshold", multiple=True, type=float, help="A threshold to try. Repeatable.")
@click.option("--calibration", metavar="FILE", help="Healthy data to find the thresholds from.")
@click.option("--plant", metavar="CONFIG", help="The config to simulate. Default: the first.")
@click.option(
    "--fault",
    multiple=True,
    metavar="NAME[=SIZE]",
    help="A fault to simulate. Repeatable. Default: all that have a size.",
)
@click.option(
    "--inputs",
    metavar="FILE",
    help="Inputs to simulate. Default: the config's typical_inputs, or else the operating point.",
)
@click.option(
    "-n", "--samples", type=int, help="Healthy samples. Default: 200 budgets, at most a million."
)
@click.option("--runs", type=int, help="Simulated runs of each fault. Default: 100.")
@click.option("--within", type=int, help="Samples that a simulated fault lasts. Default: 200.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@reading_options
def evaluate(
    configs: tuple[str, ...],
    data: tuple[str, ...],
    label: str | None,
    healthy_label: tuple[str, ...],
    onset: tuple[str, ...],
    false_alarm_every: tuple[str, ...],
    threshold: tuple[float, ...],
    calibration: str | None,
    plant: str | None,
    fault: tuple[str, ...],
    inputs: str | None,
    samples: int | None,
    runs: int | None,
    within: int | None,
    seed: int,
    as_json: bool,
    **reading: Any,
) -> None:
    """Compare the false alarms, delays and diagnoses of CONFIGS, by simulation or on recordings."""
    onsets = [_onset(text) for text in onset]
    alone = configs[0] if len(configs) == 1 else None  # several may each read in their own way
    found = fdi.evaluate(
        configs,
        [read(path, reading | {"label": label}, alone) for path in data] or None,
        label=label,
        healthy_labels=healthy_label or None,
        onset=onsets[0] if len(onsets) == 1 else onsets or None,
        false_alarm_every=split_names(false_alarm_every, []),
        thresholds=threshold,
        calibration=None if calibration is None else read(calibration, reading, alone),
        plant=plant,
        faults=[_fault(text) for text in fault] or None,
        inputs=None if inputs is None else read(inputs, reading),
        samples=samples,
        runs=runs,
        within=within,
        seed=seed,
    )
    click.echo(json.dumps(found.to_dict(), allow_nan=False) if as_json else str(found))


def _onset(text: str) -> int | str | None:
    if text.removeprefix("-").isdecimal():
        return int(text)
    return None if text == "none" else text


def _fault(text: str) -> str | tuple[str, float]:
    name, equals, size = text.rpartition("=")
    try:
        return (name, float(size)) if equals else text
    except ValueError:
        raise fdi.FdiError(f"--fault {text!r} should look like level1=0.5") from None
