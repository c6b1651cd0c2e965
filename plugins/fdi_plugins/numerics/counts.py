"""Counts of samples that a state keeps among floats."""

from fdi.contracts import FloatArray

LARGEST_COUNT = 2**53


def are_counts(values: FloatArray) -> bool:
    return bool(((values >= 0) & (values <= LARGEST_COUNT)).all())
