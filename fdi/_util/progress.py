"""A progress bar that stays out of logs, pipes and quick jobs."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 1.5


@contextmanager
def progress(
    description: str, total: float | None = None, unit: str = "samples"
) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with each amount of work done.

    The bar goes to standard error, on a terminal or in a notebook, once the job has proved slow.
    """
    due, done = time.monotonic() + _QUIET_SECONDS, 0.0
    bar: Any = None

    def advance(amount: float) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(amount)
        elif time.monotonic() >= due and _is_watched():
            from tqdm import tqdm

            bar = tqdm(
                desc=description,
                total=total,
                initial=done,
                unit=f" {unit}",
                unit_scale=True,
                leave=False,
                file=sys.stderr,
            )

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def _is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
