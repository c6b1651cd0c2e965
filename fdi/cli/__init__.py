"""The `fdi` command. Each subcommand is a module, and imports the heavy libraries when it runs."""

import gc
import io
import os
import sys
import warnings
from typing import Any

import click

from fdi import __version__
from fdi._util.jit import first_compile_callbacks
from fdi.cli import (
    accept,
    acknowledge,
    bank,
    calibrate,
    check,
    evaluate,
    fit,
    inspect,
    learn_faults,
    plugins,
    run,
    schema,
    segment,
    simulate,
    status,
    watch,
)
from fdi.cli._shared import note
from fdi.errors import FdiError, FdiWarning


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # names and equations may not fit the locale
            sys.stdout.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.simplefilter("default", FdiWarning)
            warnings.showwarning = lambda message, *_: note(f"warning: {message}")
            try:
                return super().invoke(ctx)
            except FdiError as error:
                note(f"error: {error}")
                ctx.exit(2)
            except BrokenPipeError:  # the reader, such as head, has seen enough
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                ctx.exit(0)


@click.group(
    "fdi",
    cls=_Commands,
    commands=[
        run.run,
        watch.watch,
        status.status,
        acknowledge.acknowledge,
        inspect.inspect,
        fit.fit,
        calibrate.calibrate,
        accept.accept,
        learn_faults.learn_faults,
        check.check,
        evaluate.evaluate,
        bank.bank,
        simulate.simulate,
        segment.segment,
        plugins.plugins,
        schema.schema,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__)
def main() -> None:
    """Fault detection and isolation for plant signals.

    Exits with 0 when the job ran, and with 2 for bad input.
    """


def start() -> None:
    """`main`, for a process of its own."""
    first_compile_callbacks.append(lambda: note("note: compiling what this job needs, this once"))
    # The imports make over 200,000 objects and little garbage, which a short run need not seek.
    gc.set_threshold(500_000)
    try:
        main()
    finally:
        gc.freeze()  # nor is there any point in collecting them on the way out
