"""Saving the detector that a command has made, and saying what it holds."""

from pathlib import Path

import click

import fdi
from fdi.cli._shared import note

output_option = click.option(
    "-o",
    "--output",
    "out",
    required=True,
    help="Where to save the detector: .json, .toml or .yaml.",
)


def check_target(out: str, *sources: str | None) -> None:
    """Before the work, so that none is wasted."""
    from fdi.config.files import format_of

    format_of(Path(out))
    if not Path(out).resolve().parent.is_dir():
        raise fdi.FdiError(f"cannot write {out}: its folder does not exist")
    if any(source and Path(source).resolve() == Path(out).resolve() for source in sources):
        raise fdi.FdiError(f"{out} holds the data; choose another name for the detector")


def save(detector: "fdi.Detector", out: str) -> None:
    detector.save(out)
    every = detector.config.false_alarm_every
    as_given = f" ({every})" * isinstance(every, str)
    note(f"budget: one false alarm in {detector.config.budget:,.0f} samples{as_given}")
    for monitor, calibration in detector.calibration.items():
        note(f"{monitor}: threshold {calibration.threshold:.4g} ({calibration.method})")
    note(f"saved {out}")


def check_targets(targets: list[str], sources: list[str]) -> None:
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
