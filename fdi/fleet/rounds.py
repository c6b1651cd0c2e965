"""Giving a table's rows to the assets in step: each one's first, then its second, and so on."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fdi._util.arrays import BoolArray, IntArray
from fdi.fleet.assets import Asset
from fdi.fleet.lockstep import NO_LANE, Lockstep
from fdi.observations.samples import Observations

FEWEST_ASSETS = 500
"""Fewer do not repay the seconds that it takes to compile their loop."""
# An asset with more rows does better to take them as a block.
_MOST_ROUNDS = 16


def may_step(owners: IntArray) -> bool:
    """Whether enough assets have few enough rows, if they share a config."""
    return int(np.sum(np.bincount(owners) <= _MOST_ROUNDS)) >= FEWEST_ASSETS


def step_together(
    assets: Sequence[Asset | None], owners: IntArray, table: Observations
) -> BoolArray:
    """Which rows were taken. `owners` has each row's place in `assets`.

    An asset takes its rows up to the first at which something happens.
    """
    is_taken, counts = np.zeros(len(owners), dtype=bool), np.bincount(owners)
    few = [
        a if count <= _MOST_ROUNDS else None
        for a, count in zip(assets, counts.tolist(), strict=True)
    ]
    for pool, number in Counter(asset.pool for asset in few if asset).items():
        if number < FEWEST_ASSETS or (lockstep := pool.lockstep(table.times)) is None:
            continue
        lanes = _lanes([a if a and a.pool is pool else None for a in few], lockstep)
        in_order, firsts = owners.argsort(kind="stable"), counts.cumsum() - counts
        going, done = np.flatnonzero(lanes != NO_LANE), 0
        while len(going := going[counts[going] > done]):
            rows = in_order[firsts[going] + done]
            stamps = None if table.times is None else table.times.nanoseconds[rows]
            with lockstep.lock:
                is_taken[rows] = lockstep.step(lanes[going], table.values[rows], stamps)
            going, done = going[is_taken[rows]], done + 1
    return is_taken


def _lanes(assets: Sequence[Asset | None], lockstep: Lockstep) -> IntArray:
    """Each asset's lane, once all that are quiet have stepped in."""
    lanes = np.array([asset.lane_in(lockstep) if asset else NO_LANE for asset in assets])
    with lockstep.lock:
        outside = [n for n in np.flatnonzero(~lockstep.in_step(lanes)).tolist() if assets[n]]
        spare = lockstep.new_lanes(int(np.sum(lanes[outside] == NO_LANE)))[::-1]
    for number in outside:
        if asset := assets[number]:
            asset.step_in(lockstep, spare)
            lanes[number] = asset.lane_in(lockstep)
    with lockstep.lock:
        for lane in spare:
            lockstep.free(lane)
    return lanes
