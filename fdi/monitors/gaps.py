"""Feeding a generator rows that are not all one period apart."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import DecisionRule, ResidualGenerator


def generate(
    generator: ResidualGenerator,
    values: FloatArray,
    steps: FloatArray | None,
    method: Callable[[FloatArray], FloatArray],
    width: int,
) -> FloatArray:
    """What one of a generator's methods gives, with no rule to give it feedback."""
    if steps is None and len(values):
        return method(values)
    results, position = np.full((len(values), width), np.nan), 0
    for end, skipped in regular_stretches(generator, len(values), steps, [generator]):
        if position < end and not skipped:
            results[position:end] = method(values[position:end])
        position = end
    return results


def regular_stretches(
    generator: ResidualGenerator,
    length: int,
    steps: FloatArray | None,
    stages: Sequence[ResidualGenerator | DecisionRule],
) -> Iterator[tuple[int, bool]]:
    """The end of each evenly spaced stretch, and whether it is a row to leave out.

    The `stages` are told of each uneven step once the rows before it have been consumed.
    """
    if steps is not None:
        for position in np.flatnonzero(np.abs(steps - 1) >= generator.timing_tolerance).tolist():
            yield position, False
            if steps[position] == 0:
                yield position + 1, True
                continue
            for stage in stages:
                stage.elapse(float(steps[position]))
    yield length, False
