"""Learning what a config's `[signals]` leaves open about preparing the samples."""

from collections import defaultdict
from itertools import compress
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import DetectorConfig, SignalsConfig
from fdi.errors import warn
from fdi.fitting.cycles import find_cycle
from fdi.fitting.healthy_record import (
    HealthyRecord,
    longest_repeats,
    read_with_cycles,
    without_cycles,
)
from fdi.fitting.precision import conditional_noise, find_rounding
from fdi.models.signal_traits import impossible_readings, spike_height
from fdi.observations.samples import Table
from fdi.observations.tidying import Tidier
from fdi.observations.timestamps import NO_TIME


def learn_conditioning(
    draft: DetectorConfig, healthy: Table, *, finds_spikes: bool
) -> tuple[SignalsConfig, HealthyRecord]:
    """The signals with their cycles, rounding and frozen limits, and what the monitors see."""
    signals = draft.signals
    raw, local = read_with_cycles(healthy, signals)
    columns = dict(zip(signals.inputs + signals.outputs, raw.values.T, strict=True))
    impossible = {name: _blank_impossible(column) for name, column in columns.items()}
    if blanked := [f"{count:,} in {name}" for name, count in impossible.items() if count]:
        warn(f"left out readings far outside their tag's range: {', '.join(blanked)}")
    signals = _with_tidying(signals, raw, columns, finds_spikes)
    is_timed = signals.period is not None and np.any(local != NO_TIME)
    if signals.daily is None and is_timed and not _has_equations(draft):
        cycles = {name: find_cycle(column, local) for name, column in columns.items()}
        daily = {name: cycle for name, cycle in cycles.items() if cycle}
        signals = signals.model_copy(update={"daily": daily or None})
    record = without_cycles(raw, local, signals)
    if signals.rounding is None:
        noise = dict(zip(columns, conditional_noise(record.values).tolist(), strict=True))
        found = {name: find_rounding(columns[name], noise[name]) for name in signals.outputs}
        rounding = {name: limits for name, limits in found.items() if limits}
        signals = signals.model_copy(update={"rounding": rounding or None})
    return _with_frozen_limits(signals, raw.values), record


def _blank_impossible(column: FloatArray) -> int:
    is_impossible = impossible_readings(column)
    column[is_impossible] = np.nan
    return int(is_impossible.sum())


def _with_tidying(
    signals: SignalsConfig, raw: HealthyRecord, columns: dict[str, FloatArray], finds_spikes: bool
) -> SignalsConfig:
    """Find the spiky tags and the sparse inputs, and tidy the record as a detector would."""
    found: dict[str, Any] = {}
    if signals.spikes is None and finds_spikes:
        heights = {name: spike_height(columns[name]) for name in signals.outputs}
        found["spikes"] = {name: height for name, height in heights.items() if height} or None
    if signals.hold is None and signals.inputs:
        seen = ~np.isnan(raw.values[:, len(signals.inputs) :]).all(axis=1)
        is_sparse = (
            np.isnan(columns[name][seen]).sum() > seen.sum() / 3 for name in signals.inputs
        )
        found["hold"] = tuple(compress(signals.inputs, is_sparse)) or None
    if any(found.values()):
        Tidier(signals.model_copy(update={"spikes": None, "hold": None} | found)).tidy(raw.values)
    return signals.model_copy(update=found)


def remarks_on(signals: SignalsConfig) -> dict[str, list[str]]:
    remarks = defaultdict(list)
    if signals.suspend:
        remarks[signals.suspend.signal].append("says when the plant is off; those rows left out")
    for name, cycle in (signals.daily or {}).items():
        shape = "shift pattern" if len(set(cycle.hours)) < len(cycle.hours) else "cycle"
        remarks[name].append(f"a daily {shape} spanning {np.ptp(cycle.values):.3g} is subtracted")
    for name, height in (signals.spikes or {}).items():
        remarks[name].append(f"has lone spikes, so a jump over {height:.3g} must last two readings")
    for name in signals.hold or ():
        remarks[name].append("is seldom logged, so its last value holds")
    return remarks


def _has_equations(draft: DetectorConfig) -> bool:
    """Equations that the user wrote hold for the readings as they are, cycles and all."""
    if draft.model is not None and (draft.model.kind != "arx" or "A" in draft.model.options):
        return True
    return any(m.residual and m.residual.kind == "redundancy" for m in draft.monitors)


def _with_frozen_limits(signals: SignalsConfig, values: FloatArray) -> SignalsConfig:
    """Rounded and on/off tags repeat themselves when healthy, so each gets its own limit."""
    if "frozen_after" in signals.model_dump(exclude_defaults=True):
        return signals
    repeats = longest_repeats(values[:, len(signals.inputs) :])
    limits = {
        name: max(3 * longest, 50)
        for name, longest in zip(signals.outputs, repeats, strict=True)
        if longest < len(values) / 10
    }
    return signals.model_copy(update={"frozen_after": limits})
