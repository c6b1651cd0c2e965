"""Rings that are kept small, against a plain ring for each lane."""

import numpy as np
import pandas as pd
import pytest

from fdi.fleet.rings import RepeatRings, TimeRings
from fdi.observations.timestamps import NO_TIME

LENGTH, LANES = 7, 3


def compare(rings, first, row_after, essence):
    """Lanes take rows together, or leave and take odd ones alone, or are given to new assets."""
    random, counts = np.random.default_rng(0), np.zeros(LANES, int)
    plain = np.array([first] * LANES)
    for _ in range(600):
        lanes = np.flatnonzero(random.random(LANES) < 0.8)
        rows = np.array([row_after(random, counts[n], is_odd=False) for n in range(LANES)])[lanes]
        rings.add(lanes, counts[lanes], rows)
        plain[lanes, counts[lanes] % LENGTH] = rows
        counts[lanes] += 1
        lane = random.integers(LANES)
        own, used = rings.get(lane, counts[lane]), np.arange(counts[lane])[-LENGTH:] % LENGTH
        np.testing.assert_array_equal(essence(own[used]), essence(plain[lane, used]))
        if random.random() < 0.3:
            for _ in range(random.integers(LENGTH + 2)):
                slot, row = counts[lane] % LENGTH, row_after(random, counts[lane], is_odd=True)
                own[slot] = plain[lane, slot] = row
                counts[lane] += 1
            rings.put(lane, counts[lane], own)
        elif random.random() < 0.1:
            counts[lane] = 0


@pytest.mark.parametrize("period", [1 / 3, 3600])
def test_times_are_kept_exactly(period):
    def time(random, count, is_odd):
        if is_odd and random.random() < 0.2:
            return NO_TIME
        offset = random.choice([0, 0, 1, -1000, 2**31, -(2**31), 10**15])
        return (1_700_000_000 * 10**6 + round(period * 1e6) * count + offset) * 1000

    first = np.full(LENGTH, NO_TIME)
    compare(TimeRings(first, LANES, period), first, time, lambda times: times)


def test_gaps_and_repeats_are_kept():
    def row(random, count, is_odd):
        return random.choice([0, 1, 1.5, 2, 1e300, *[np.nan] * 5 * is_odd], 2)

    def essence(rows):
        before = pd.DataFrame(rows).ffill().shift().to_numpy()
        return np.where(np.isnan(rows), -1, rows == before)

    first = np.zeros((LENGTH, 2))
    compare(RepeatRings(first, LANES), first, row, essence)
