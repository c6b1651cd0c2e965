"""What a fitted detector remembers of its healthy data and of its fit, so that it can fit again."""

import base64
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray
from fdi.config.detector import DetectorConfig
from fdi.config.fitting import Memory
from fdi.errors import ConfigError
from fdi.observations.local_clock import LocalClock
from fdi.observations.samples import Observations
from fdi.observations.timestamps import NO_TIME

_STRETCHES, _SHORTEST, _MOST_CELLS = 20, 100, 10_000_000
_LEARNED_PARTS = {"signals", "preprocessors", "model", "monitors"}


def remember(
    draft: DetectorConfig, learned: DetectorConfig, periods: list[Observations]
) -> Memory | None:
    """`draft` is the completed config before anything was learned."""
    most_rows = draft.fit.remember // len(draft.signals.columns)
    if most_rows < _STRETCHES:
        return None
    parts, zone = [], draft.reading.timezone if draft.reading else None
    for period, rows in _most_varied(periods, most_rows, len(draft.signals.inputs)):
        values, times = period.values[rows], period.times and period.times.part(rows)
        local = LocalClock(None, None, zone).follow(times, len(values)).view("<i8")
        parts.append(np.vstack([local, values.T.astype("<f8").view("<i8")]))
    return Memory(
        learned=tuple(_differences(_by_name(draft), _by_name(learned))),
        columns=draft.signals.columns,
        lengths=tuple(part.shape[1] for part in parts),
        data=_packed(np.hstack(parts)),
    )


def _packed(table: NDArray[np.int64]) -> str:
    return base64.b64encode(zlib.compress(table.tobytes())).decode()


def _unpacked(memory: Memory) -> NDArray[np.int64]:
    shape = 1 + len(memory.columns), sum(memory.lengths)
    try:
        size = 8 * min(shape[0] * shape[1], _MOST_CELLS)
        cells = zlib.decompressobj().decompress(base64.b64decode(memory.data), size + 1)
        return np.frombuffer(cells, "<i8").reshape(shape)
    except (ValueError, zlib.error):
        raise ConfigError("is damaged, or does not match its lengths", "memory.data") from None


def shifted(memory: Memory, offsets: dict[str, float]) -> Memory:
    """As sensors with these offsets would have read it."""
    table = _unpacked(memory).copy()
    table[1:].view("<f8")[:] += np.array([[offsets.get(name, 0.0)] for name in memory.columns])
    return memory.model_copy(update={"data": _packed(table)})


def remembered_periods(memory: Memory) -> list[pd.DataFrame]:
    periods = []
    for part in np.hsplit(_unpacked(memory), np.cumsum(memory.lengths)[:-1]):
        index = None if np.all(part[0] == NO_TIME) else part[0].view("datetime64[ns]")
        periods.append(pd.DataFrame(part[1:].view("<f8").T, index, list(memory.columns)))
    return periods


def unlearned(config: DetectorConfig) -> DetectorConfig:
    """The config with all that `fit` filled in left open again, and the user's edits kept."""
    assert config.memory is not None
    parts = _by_name(config)
    for *owners, key in config.memory.learned:
        owner = parts
        for name in owners:
            owner = owner.get(name) or {}
        owner.pop(key, None)
    for name in ("monitors", "preprocessors"):
        parts[name] = list(parts[name].values())
    rest = {key: value for key, value in config if key not in ("report", "memory")}
    return DetectorConfig.parse(rest | parts)


def _by_name(config: DetectorConfig) -> dict[str, Any]:
    """With lists as tables, so that a path still holds after an entry is moved or removed."""
    parts = config.model_dump(include=_LEARNED_PARTS, exclude_none=True)
    parts["monitors"] = {m["name"]: m | {"calibration": None} for m in parts["monitors"]}
    steps: dict[str, Any] = {}
    for step in parts["preprocessors"]:
        twins = sum(other["kind"] == step["kind"] for other in steps.values())
        steps[step["kind"] + "'" * twins] = step
    return parts | {"preprocessors": steps}


def _differences(before: dict[str, Any], after: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    for key, value in after.items():
        was = before.get(key)
        if isinstance(value, dict) and isinstance(was, dict) and was:
            yield from ((key, *path) for path in _differences(was, value))
        elif was is not value and was != value:
            yield (key,)


def _most_varied(
    periods: list[Observations], most_rows: int, n_inputs: int
) -> list[tuple[Observations, slice]]:
    """Stretches that differ the most from each other, so that rare states and extremes are kept."""
    periods = [period for period in periods if len(period.values)]
    if sum(len(period.values) for period in periods) <= most_rows:
        return [(period, slice(None)) for period in periods]
    count = max(_STRETCHES, min(3 * n_inputs, most_rows // _SHORTEST))
    length = most_rows // count
    stretches = [
        (number, start, min(start + length, len(period.values)))
        for number, period in enumerate(periods)
        for start in range(0, len(period.values), length)
    ]
    shapes = np.array([_shape(periods[number].values[a:b]) for number, a, b in stretches])
    width = shapes.shape[1] // 2
    lowest = np.nan_to_num(shapes[:, :width], nan=np.inf).argmin(axis=0)
    highest = np.nan_to_num(shapes[:, width:], nan=-np.inf).argmax(axis=0)
    # The inputs come first, and their range must not shrink.
    extremes = list(dict.fromkeys(np.ravel([lowest, highest], order="F").tolist()))
    del extremes[max(_STRETCHES // 2, min(2 * n_inputs, 2 * count // 3)) :]
    shapes = np.nan_to_num(pd.DataFrame(shapes).rank(pct=True).to_numpy(), nan=0.5)
    distances, chosen, rows = np.full(len(shapes), np.inf), [], 0
    while rows + length <= most_rows:
        best = extremes.pop(0) if extremes else int(distances.argmax())
        chosen.append(stretches[best])
        rows += chosen[-1][2] - chosen[-1][1]
        distances = np.minimum(distances, np.sum((shapes - shapes[best]) ** 2, axis=1))
        distances[best] = -1
    joined: list[tuple[int, int, int]] = []
    for number, start, end in sorted(chosen):
        if joined and joined[-1][::2] == (number, start):
            start = joined.pop()[1]
        joined.append((number, start, end))
    return [(periods[number], slice(start, end)) for number, start, end in joined]


def _shape(values: FloatArray) -> FloatArray:
    return np.concatenate([np.fmin.reduce(values), np.fmax.reduce(values)])
