"""`fdi simulate`."""

import re
from typing import Any

import click

import fdi
from fdi._util.files import write_atomically
from fdi.cli._shared import read, reading_options

_INJECTION = re.compile(
    r"(?P<fault>.+?)(?:@(?P<start>\d+)(?::(?P<stop>\d+))?)?(?:=(?P<size>[^=@]+))?"
)
_DEFAULT_SAMPLES = 1000


@click.command()
@click.argument("config")
@click.option(
    "-n", "--samples", type=click.IntRange(1, 10**8), help="Default: the inputs', or 1000."
)
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="NAME[@START[:STOP]][=SIZE]",
    help="A fault of the config, or a signal to bias, from sample START. Repeatable.",
)
@click.option(
    "--inputs", help="A table of the inputs. Default: the config's typical ones, or at rest."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--start", help="The first sample's time, in ISO 8601. Default: no times.")
@click.option("-o", "--output", "out", help="The CSV file to write. Default: standard output.")
@reading_options
def simulate(
    config: str,
    samples: int | None,
    faults: tuple[str, ...],
    inputs: str | None,
    seed: int,
    start: str | None,
    out: str | None,
    **reading: Any,
) -> None:
    """Draw samples from CONFIG's model, with faults, as CSV."""
    frame = fdi.simulate(
        config,
        samples or (None if inputs else _DEFAULT_SAMPLES),
        faults=[_injection(text) for text in faults],
        inputs=None if inputs is None else read(inputs, reading),
        seed=seed,
        start=start,
    )
    text = frame.to_csv(index=start is not None, lineterminator="\n")
    if out in (None, "-"):
        click.echo(text, nl=False)
    else:
        write_atomically(str(out), text.encode())


def _injection(text: str) -> "fdi.Injection":
    try:
        parts = _INJECTION.fullmatch(text)
        if parts is None:
            raise ValueError
        return fdi.Injection(
            parts["fault"],
            int(parts["start"] or 0),
            int(parts["stop"]) if parts["stop"] else None,
            float(parts["size"]) if parts["size"] else None,
        )
    except ValueError:
        raise fdi.FdiError(f"--fault {text!r} should look like level1@300:600=0.5") from None
