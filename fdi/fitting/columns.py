"""Which of a table's columns a detector reads, and in what role."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdi._util.arrays import FloatArray
from fdi.config.complete import plugin_of, within
from fdi.config.detector import DetectorConfig, SignalsConfig
from fdi.errors import DataError, warn
from fdi.fitting.healthy_record import FEWEST_ROWS, timing_of
from fdi.models.signal_traits import survey
from fdi.observations.samples import is_among, read_block
from fdi.registry import Registry

_FEWEST_RISES = 10
_RISES_PER_RESET = 200


def choose_signals(
    frames: Sequence[pd.DataFrame],
    draft: DetectorConfig,
    given: dict[str, Any],
    registry: Registry,
) -> tuple[SignalsConfig, dict[str, str], list[str]]:
    """The signals, why any column was left out, and the on/off outputs that nobody named.

    The arguments come first, then the config, what its model implies, and the table.
    """
    chosen = timing_of(frames)
    frame = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
    if draft.model is not None:
        with within("model"):
            plugin, options = plugin_of("model", draft.model, registry)
        for key, value in plugin.implied_signals(options).items():
            if value and (key == "period" or set(value) <= set(map(str, frame.columns))):
                chosen[key] = value
    chosen |= draft.signals.model_dump(exclude_defaults=True)
    for key, value in given.items():
        if value is not None:
            names = [value] if isinstance(value, str | int) else value
            chosen[key] = value if key == "period" else [str(name) for name in names]
    with within("signals"):
        signals = SignalsConfig.parse(chosen)
        if signals.outputs:
            return signals, {}, []
        outputs, switches, remarks = _sort_columns(_while_on(frame, signals), signals.columns)
        return SignalsConfig.parse(chosen | {"outputs": outputs}), remarks, switches


def _while_on(frame: pd.DataFrame, signals: SignalsConfig) -> pd.DataFrame:
    if signals.suspend is None:
        return frame
    readings = read_block(frame.rename(columns=str), (signals.suspend.signal,)).values[:, 0]
    low, high = signals.suspend.limits
    is_off = (readings < low) | (readings > high)
    return frame if is_off.all() else frame[~is_off]


def _sort_columns(
    frame: pd.DataFrame, taken: tuple[str, ...]
) -> tuple[list[str], list[str], dict[str, str]]:
    """The columns that can be monitored, the switches among them, and why the rest cannot."""
    names, switches, left_out = [], [], {}
    misspelt = tuple(set(taken) - set(map(str, frame.columns)))
    for label, column in frame.infer_objects().items():
        name = str(label)
        if column.dtype.kind in "Mm" or name in taken or is_among(name, misspelt):
            continue
        if column.notna().sum() < min(FEWEST_ROWS, len(column)):
            left_out[name] = "left out: it has almost no values"
        elif column.dtype.kind not in "biuf" and not _holds_only_numbers(column):
            left_out[name] = "left out: it holds text"
        elif _is_counter(readings := column.dropna().to_numpy(dtype=float)):
            left_out[name] = "left out: it counts the rows"
        elif _is_date(readings):
            left_out[name] = "left out: it holds dates"
        elif _is_totaliser(readings):
            left_out[name] = "left out: it is a running total"
        else:
            names.append(name)
            if len(np.unique(readings[:1000])) <= 2 and survey(readings).is_switch:
                switches.append(name)
    if not names:
        raise DataError("the data have no column of numbers to monitor")
    if left_out:
        listed = ", ".join(left_out)
        warn(f"not monitored, for holding text, dates, a count or almost no values: {listed}")
    return names, switches, left_out


def _is_counter(readings: FloatArray) -> bool:
    return len(readings) >= FEWEST_ROWS and float(np.mean(np.diff(readings) == 1)) > 0.95


def _is_date(readings: FloatArray) -> bool:
    """Whether all are dates such as 20170601."""
    if not np.all((readings > 1970_00_00) & (readings < 2100_00_00)) or np.any(readings % 1):
        return False
    days = np.unique(readings).astype(np.int64).astype(str)
    return not pd.to_datetime(days, format="%Y%m%d", errors="coerce").hasnans


def _is_totaliser(readings: FloatArray) -> bool:
    """Whether it often rises by whole numbers, falls only at a rare reset, and is no ramp."""
    if not np.all(np.abs(readings) < 2**53) or np.any(readings % 1):
        return False
    steps = np.diff(readings)
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    if rises < max(_FEWEST_RISES, 0.02 * len(steps), _RISES_PER_RESET * falls):
        return False
    last_digit = 1
    while not np.any(readings % (10 * last_digit)):
        last_digit *= 10
    # Rounding makes the steps of a smooth ramp waver by one in the last digit.
    changes = np.abs(np.diff(steps))
    return bool(2 * np.sum(changes == last_digit) <= np.count_nonzero(changes))


def _holds_only_numbers(column: "pd.Series[Any]") -> bool:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    return kind in ("floating", "integer", "mixed-integer-float", "boolean", "decimal")
