"""Which of a table's columns a detector reads, and in what role."""

from typing import Any

import pandas as pd

from fdi.config.complete import plugin_of, within
from fdi.config.detector import DetectorConfig, SignalsConfig
from fdi.design.records import FEWEST_ROWS, timing_of
from fdi.errors import DataError, warn
from fdi.registry import Registry


def choose_signals(
    frame: pd.DataFrame, draft: DetectorConfig, given: dict[str, Any], registry: Registry
) -> SignalsConfig:
    """The arguments come first, then the config, what its model implies, and the table."""
    chosen = timing_of(frame)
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
        if not signals.outputs:
            signals = SignalsConfig.parse(chosen | {"outputs": _monitorable(frame, signals.inputs)})
    return signals


def _monitorable(frame: pd.DataFrame, inputs: tuple[str, ...]) -> list[str]:
    names: list[str] = []
    left_out: list[str] = []
    for name, column in frame.infer_objects().items():
        if column.dtype.kind in "Mm" or str(name) in inputs:
            continue
        is_numeric = column.dtype.kind in "biuf" or _holds_only_numbers(column)
        has_values = is_numeric and column.notna().sum() >= min(FEWEST_ROWS, len(column))
        (names if has_values else left_out).append(str(name))
    if not names:
        raise DataError("the data have no column of numbers to monitor")
    if left_out:
        message = f"not monitored, for holding text or almost no values: {', '.join(left_out)}"
        warn(message)
    return names


def _holds_only_numbers(column: "pd.Series[Any]") -> bool:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    return kind in ("floating", "integer", "mixed-integer-float", "boolean", "decimal")
