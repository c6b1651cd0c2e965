"""From what callers pass to floats in the detector's own order. Shapes are never guessed."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fdi._util.arrays import FloatArray
from fdi._util.names import spelling
from fdi.errors import DataError, suggest
from fdi.observations.timestamps import NO_TIME, Times

if TYPE_CHECKING:
    import pandas as pd

Sample = Mapping[str, Any] | Sequence[Any] | FloatArray
Table = Any
"""A DataFrame, a mapping of columns, a 2-D array, or a 1-D one where there is one signal."""

_FLOAT = np.dtype(float)

_MOST_NAMED = 20


class Observations(NamedTuple):
    values: FloatArray
    times: Times | None
    labels: "pd.Index[Any] | None"


def read_sample(sample: Sample, signals: tuple[str, ...]) -> FloatArray:
    """A block of one row, which may be a view. A signal that a mapping lacks is missing."""
    cells: Any = sample
    if type(sample) is np.ndarray:
        if sample.shape == (len(signals),) and sample.dtype is _FLOAT:
            return sample[None]
    elif type(sample) is not dict and np.ma.isMA(sample) and cells.dtype.kind in "biuf":
        cells = np.ma.filled(cells.astype(float), np.nan)
    elif hasattr(sample, "keys"):
        try:
            cells = [cells[name] for name in signals]
        except KeyError:
            cells = _cells_by_name(cells, signals)
    try:
        row = np.array([cells], dtype=float)
    except (TypeError, ValueError):
        row = _to_floats(np.array([cells], dtype=object), signals)
    if row.shape == (1, len(signals)):
        return row
    if row.shape == (1,) and len(signals) == 1:
        return row[None]
    raise DataError(
        f"a sample is a mapping, or a 1-D sequence of {_expected(signals)}; this one has shape "
        f"{row.shape[1:]}" + (". Pass a block of rows to run()" if row.ndim > 2 else "")
    )


def read_block(data: Table, signals: tuple[str, ...]) -> Observations:
    import pandas as pd

    if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
        return Observations(_array_values(data, signals), None, None)
    frame = as_frame(data)
    if isinstance(data, pd.Series) and data.name is None:
        values = _array_values(frame.to_numpy(), signals)
    elif isinstance(frame.columns, pd.RangeIndex) or frame.attrs.get("has_header") is False:
        values = _array_values(_unnamed_columns(frame, signals).to_numpy(), signals)
    else:
        values = _array_values(
            frame.iloc[:, _positions(frame.columns, signals)].to_numpy(), signals
        )
    return Observations(values, times_of(frame), frame.index)


def as_frame(data: Table) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise DataError(f"expected a table, not the path {data!r}; read it with fdi.read_table")
    try:
        return data if isinstance(data, pd.DataFrame) else pd.DataFrame(data, copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"the data are not a table: {error}") from None


def times_of(frame: "pd.DataFrame") -> Times | None:
    """The index if it holds times or durations, else the only column of times."""
    import pandas as pd

    index = frame.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.TimedeltaIndex):
        index = index + pd.Timestamp(0)
    elif not isinstance(index, pd.DatetimeIndex):
        dated = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind == "M"]
        if len(dated) != 1:
            return None
        index = pd.DatetimeIndex(frame.iloc[:, dated[0]])
    try:
        stamps = index.as_unit("ns").to_numpy(dtype="datetime64[ns]").view(np.int64)
    except pd.errors.OutOfBoundsDatetime:
        raise DataError("times must lie between the years 1678 and 2262") from None
    # Whole microseconds, as update() has them.
    return Times(np.where(stamps == NO_TIME, NO_TIME, stamps // 1000 * 1000), index.tz)


def _unnamed_columns(frame: "pd.DataFrame", signals: tuple[str, ...]) -> "pd.DataFrame":
    """Numbered columns go by number if the signals are numbered too, else by position."""
    if set(signals) <= set(map(str, frame.columns)):
        return frame.iloc[:, _positions(frame.columns, signals)]
    return frame


def _positions(columns: Iterable[Any], signals: tuple[str, ...]) -> list[int]:
    names = [str(column) for column in columns]
    found = {signal: _matches(signal, names, signals) for signal in signals}
    if absent := [signal for signal, matches in found.items() if not matches]:
        used = {position for matches in found.values() for position in matches}
        unused = [name for position, name in enumerate(names) if position not in used] or names
        first, *others = absent
        more = ", ".join(map(repr, others[:_MOST_NAMED])) + ", …" * (len(others) > _MOST_NAMED)
        raise DataError(
            f"the data have no column {first!r}; {suggest(first, unused)}"
            + f". They also lack {more}" * bool(others)
        )
    positions = []
    for signal in signals:
        matches = found[signal]
        if len(matches) > 1:
            raise DataError(f"the data have {len(matches)} columns named {signal!r}")
        positions += matches
    return positions


def _matches(signal: str, names: list[str], signals: tuple[str, ...]) -> list[int]:
    """Where the signal is among the names: exactly, or else but for case and spaces."""
    return [i for i, name in enumerate(names) if name == signal] or [
        i
        for i, name in enumerate(names)
        if name not in signals and spelling(name) == spelling(signal)
    ]


def is_among(name: str, signals: tuple[str, ...]) -> bool:
    return spelling(name) in map(spelling, signals)


def _cells_by_name(sample: Any, signals: tuple[str, ...]) -> list[Any]:
    keys = list(sample.keys())
    names = [str(key) for key in keys]
    found = [_matches(signal, names, signals) for signal in signals]
    used = {position for matches in found for position in matches}
    strangers = [name for position, name in enumerate(names) if position not in used]
    absent = [signal for signal, matches in zip(signals, found, strict=True) if not matches]
    if absent and strangers:  # more likely a misspelling than a gap
        raise DataError(
            f"the sample has no {absent[0]!r}, but has keys that are no signal; "
            f"{suggest(absent[0], strangers)}. Pass None for a missing value"
        )
    return [sample[keys[matches[0]]] if matches else None for matches in found]


def _array_values(data: Any, signals: tuple[str, ...]) -> FloatArray:
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        as_frame(data)
    try:
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
    except ValueError:
        raise DataError(f"rows differ in length; each needs {_expected(signals)}") from None
    if array.ndim == 1 and (len(signals) == 1 or not len(array)):
        array = array.reshape(-1, len(signals))
    if array.ndim != 2 or array.shape[1] != len(signals):
        raise DataError(
            f"a block has a row for each sample, with {_expected(signals)}; this one has shape "
            f"{array.shape}" + (". Pass one sample to update()" if array.ndim == 1 else "")
        )
    if array.dtype.kind in "biuf":
        return np.asarray(array, dtype=float)
    return _to_floats(array.astype(object), signals)


def _to_floats(cells: np.ndarray[Any, Any], signals: tuple[str, ...]) -> FloatArray:
    import pandas as pd

    cells = np.where(pd.isna(cells), np.nan, cells)
    try:
        return cells.astype(float)
    except (TypeError, ValueError):
        pass
    for position, cell in np.ndenumerate(cells):
        try:
            float(cell)
        except (TypeError, ValueError):
            signal = signals[min(position[-1], len(signals) - 1)]
            row = f" in row {position[0]}" if len(cells) > 1 else ""
            raise DataError(f"{signal!r}{row} is {cell!r}, which is not a number") from None
    raise DataError("the data are not all numbers")


def _expected(signals: tuple[str, ...]) -> str:
    listed = ", ".join(signals[:8]) + ", …" * (len(signals) > 8)
    return f"{len(signals)} value{'s' * (len(signals) != 1)} ({listed})"
