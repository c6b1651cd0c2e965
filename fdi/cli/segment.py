"""`fdi segment`."""

import json
from pathlib import Path
from typing import Any

import click

import fdi
from fdi.cli._shared import note, read, reading_options, split_names


@click.command()
@click.argument("data")
@click.option("--config", help="A config that gives the signals, the model and its alternative.")
@click.option("--method", help="A kind from `fdi plugins segmenter`.")
@click.option(
    "--option",
    "options",
    multiple=True,
    metavar="KEY=JSON",
    help="An option of the method, such as order=4. Repeatable.",
)
@click.option("--changes", type=int, help="How many changes to locate.")
@click.option(
    "--alpha", type=float, help="The chance of any change in healthy data. Default: 0.01."
)
@click.option("--penalty", type=float, help="The score that each change must be worth.")
@click.option("--inputs", multiple=True, help="Signals that drive the plant, separated by commas.")
@click.option("--outputs", multiple=True, help="Signals to segment. Default: all the others.")
@click.option("--curve", metavar="FILE", help="Write each sample's score to this CSV file.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@reading_options
def segment(
    data: str,
    config: str | None,
    method: str | None,
    options: tuple[str, ...],
    changes: int | None,
    alpha: float | None,
    penalty: float | None,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    curve: str | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Locate the changes in the finished record DATA."""
    if options and method is None:
        raise fdi.FdiError("--option needs --method, such as --method ar_glr")
    if curve is not None and Path(curve).resolve() in [
        Path(p).resolve() for p in (data, config) if p
    ]:
        raise fdi.FdiError(f"{curve} is an input; choose another name for the curve")
    section = None if method is None else {**dict(map(_option, options)), "kind": method}
    record = read(data, reading)
    result = fdi.segment(
        record,
        config,
        method=section,
        changes=changes,
        alpha=alpha,
        penalty=penalty,
        inputs=split_names(inputs, list(record.columns)),
        outputs=split_names(outputs, list(record.columns)),
    )
    for change in result.changes:
        click.echo(json.dumps(change.to_dict(), allow_nan=False) if as_json else str(change))
    if curve is not None:
        try:
            with open(curve, "w", encoding="utf-8", newline="") as file:
                result.curve.to_csv(file, index_label=str(record.index.name or "index"))
        except OSError as error:
            raise fdi.FdiError(f"cannot write {curve}: {error.strerror}") from None
    found = len(result.changes)
    price = "" if result.penalty is None else f" at a penalty of {result.penalty:.4g}"
    note(f"{len(record):,} samples, {found:,} change{'s' * (found != 1)} by {result.method}{price}")


def _option(text: str) -> tuple[str, Any]:
    key, _, value = text.partition("=")
    try:
        return key.strip(), json.loads(value)
    except ValueError:
        raise fdi.FdiError(f"--option takes KEY=JSON, such as order=4, not {text!r}") from None
