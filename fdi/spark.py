"""A fleet on Apache Spark: `backfill` for history, and `stream` for Structured Streaming.

Both give a row for each event: `detector` (the asset), `index`, `time`, `type`, and the whole
`event` as JSON. They need the extra `spark`.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fdi._util.arrays import FloatArray
from fdi._util.names import folded, spelling
from fdi.config.files import ConfigSource
from fdi.config.reading import ReadOptions
from fdi.detector.detector import Detector
from fdi.errors import ConfigError, DataError, suggest
from fdi.events import Event
from fdi.fleet.assets import refusal
from fdi.fleet.fleet import Fleet
from fdi.io.notes import Notes
from fdi.io.options import Rules
from fdi.io.time.index import EXCEL_DAYS_TO_EPOCH, NANOSECONDS, THIS_CENTURY
from fdi.io.values.numbers import Numbers
from fdi.io.values.quality import QUALITY, disowns_row
from fdi.observations.timestamps import one_time

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

__all__ = ["backfill", "stream"]

_EVENTS = "detector string, index long, micros long, type string, event string"
# Each detector applies its own zone and sentinels.
_SHARED_OPTIONS = {"decimal", "good_quality", "signals", "time_unit"}
_STATE = "snapshot binary"
_MICROSECONDS_OF_A_TIME = -(2**63 // 1000), 2**63 // 1000


def backfill(
    data: "DataFrame",
    config: ConfigSource | Detector | None = None,
    *,
    by: str,
    time: str = "time",
    configs: Mapping[Any, ConfigSource | Detector] | None = None,
) -> "DataFrame":
    """The events of each asset's whole history.

    Configs are read, and thresholds found, on the driver. A cell that is not a number is missing.
    Rows of one asset with the same time are ordered by their values, so that a rerun gives the same
    events. The events' times are in UTC, unless the input's are a `timestamp_ntz`.

    Args:
        data: A Spark DataFrame with a row for each sample, in any order: the asset, the time, and a
            column for each signal.
        config: The config of every asset that has none of its own, as for `Fleet`. With None, only
            the assets in `configs` are run.
        by: The column that names each row's asset.
        time: The column of times: a `timestamp`, a `timestamp_ntz`, or a count from 1970.
        configs: By asset, a config of its own.

    Returns:
        A Spark DataFrame with a row for each event. Its columns are `detector` (the asset),
            `index`, `time`, `type`, and the whole `event` as JSON.

    Raises:
        DataError: `data` is a stream, lacks a column, or has times of another type.
    """
    if data.isStreaming:
        raise DataError("the DataFrame is a stream; pass it to stream()")
    job = _Job(Fleet(config, configs=configs), data, by, time)
    rows = job.rows_of(data)
    ordered = rows.repartition("asset").sortWithinPartitions(*rows.columns)
    return job.with_times(ordered.mapInPandas(job.run_partition, _EVENTS))


def stream(
    data: "DataFrame",
    config: ConfigSource | Detector | None = None,
    *,
    by: str,
    time: str = "time",
    configs: Mapping[Any, ConfigSource | Detector] | None = None,
) -> "DataFrame":
    """The events of a stream of samples. Spark's state store keeps each asset's snapshot.

    Args:
        data: A streaming DataFrame with a row for each sample: the asset, the time, and a column
            for each signal. Each micro-batch is put in the order of time.
        config: The config of every asset that has none of its own, as for `Fleet`. With None, only
            the assets in `configs` are run.
        by: The column that names each row's asset.
        time: The column of times: a `timestamp`, a `timestamp_ntz`, or a count from 1970.
        configs: By asset, a config of its own.

    Returns:
        A streaming DataFrame with the columns that `backfill` gives, to write in append mode.

    Raises:
        DataError: `data` is not a stream, lacks a column, or has times of another type.
    """
    if not data.isStreaming:
        raise DataError("the DataFrame is not a stream; pass it to backfill()")
    job = _Job(Fleet(config, configs=configs), data, by, time)
    assets = job.rows_of(data).groupBy("asset")
    return job.with_times(
        assets.applyInPandasWithState(job.run_asset, _EVENTS, _STATE, "append", "NoTimeout")
    )


class _Job:
    """What goes to the executors: configs as plain data, with their thresholds already settled.

    Times travel as microseconds, for Spark would hand pandas the session's ambiguous wall clock.
    """

    def __init__(self, fleet: Fleet, data: "DataFrame", by: str, time: str) -> None:
        own = fleet.configs
        distinct = {id(config): config for config in (fleet.config, *own.values()) if config}
        dumped = {key: config.model_dump(exclude_none=True) for key, config in distinct.items()}
        self._config = dumped.get(id(fleet.config))
        self._configs = {name: dumped[id(config)] for name, config in own.items()}
        self._signals = sorted({name for c in distinct.values() for name in c.signals.columns})
        readings = [config.reading or ReadOptions() for config in distinct.values()]
        shared = [reading.model_dump(include=_SHARED_OPTIONS) for reading in readings]
        if any(options != shared[0] for options in shared):
            raise ConfigError(
                f"must be the same for all assets in {', '.join(sorted(_SHARED_OPTIONS))}",
                "reading",
            )
        self._options = shared[0]
        rules = Rules(**self._options, expected=tuple(self._signals))
        found = {signal: name for name, signal in rules.matcher.renamed(data.columns).items()}
        spelt = {spelling(name): name for name in data.columns}
        self._columns = [
            s if s in data.columns else found.get(s) or spelt.get(spelling(s), s)
            for s in self._signals
        ]
        for name in (by, time, *self._columns):
            if name not in data.columns:
                raise DataError(f"the data have no column {name!r}; {suggest(name, data.columns)}")
        self._types = dict(data.dtypes)
        self._status = [
            name
            for name in data.columns
            if QUALITY.fullmatch(folded(name)) and name not in (by, *self._columns)
        ][:1]
        self._by, self._time, self._time_type = by, time, self._types[time]
        self._is_zoned = self._time_type != "timestamp_ntz"

    def rows_of(self, data: "DataFrame") -> "DataFrame":
        """Signals go by number, since Spark reads dots in a name as a path."""
        from pyspark.sql import functions

        signals = (
            _column(name) if self._types[name] == "string" else _column(name).try_cast("double")
            for name in self._columns
        )
        return data.select(
            functions.coalesce(_column(self._by).cast("string"), functions.lit("")).alias("asset"),
            self._microseconds().alias("micros"),
            *(column.alias(f"s{i}") for i, column in enumerate(signals)),
            *(_column(name).cast("string").alias("status") for name in self._status),
        )

    def with_times(self, events: "DataFrame") -> "DataFrame":
        epoch = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"
        time = (
            "timestamp_micros(micros)"
            if self._is_zoned
            else f"{epoch} + micros * INTERVAL '0.000001' SECOND"
        )
        return events.selectExpr("detector", "index", f"{time} AS time", "type", "event")

    def run_partition(self, chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """The rows come sorted by asset, so only a chunk's last asset goes on in the next."""
        for rows in chunks:
            yield self._run(rows)
            for finished in set(self._fleet.assets) - set(rows["asset"].iloc[-1:]):
                self._fleet.reset(finished)

    def run_asset(
        self, key: Any, chunks: Iterable[pd.DataFrame], state: Any
    ) -> Iterator[pd.DataFrame]:
        fleet, (asset,) = self._fleet, key
        fleet.reset()
        if state.exists:
            fleet.restore(bytes(state.get[0]), asset)
        rows = pd.concat(chunks)
        events = self._run(rows.sort_values(list(rows.columns), na_position="first"))
        if fleet.assets:
            state.update((fleet.snapshot(asset),))
        yield events

    @cached_property
    def _fleet(self) -> Fleet:
        return Fleet(self._config, configs=self._configs)

    def _microseconds(self) -> "Column":
        from pyspark.sql import functions

        time, kind = _column(self._time), self._time_type
        if kind == "timestamp":
            return functions.unix_micros(time)
        if kind == "timestamp_ntz":
            epoch = functions.lit("1970-01-01").cast(kind)
            return functions.timestamp_diff("MICROSECOND", epoch, time)
        if kind.startswith(("bigint", "int", "smallint", "double", "float", "decimal")):
            count = time.cast("double")
            own = self._options["time_unit"] or "s"
            micros = (count - EXCEL_DAYS_TO_EPOCH * (own == "excel")) * (NANOSECONDS[own] / 1000)
            for unit in ("s", "ms", "us", "ns"):  # as in a file, a date is known by its size
                is_dated = (count * float(NANOSECONDS[unit])).between(*THIS_CENTURY)
                micros = functions.when(is_dated, count * (NANOSECONDS[unit] / 1000)).otherwise(
                    micros
                )
            return functions.round(micros).try_cast("long")
        raise DataError(
            f"column {self._time!r} is of type {kind}; cast it to a timestamp, or to seconds"
        )

    def _values(self, rows: pd.DataFrame) -> dict[str, FloatArray]:
        rules = Rules(**self._options)
        numbers = Numbers(rules.decimal or ".", rules, Notes())
        is_bad = (
            rows["status"].map(lambda code: disowns_row(code, rules), "ignore").eq(True)
            if self._status
            else False
        )
        values = {}
        for i, signal in enumerate(self._signals):
            column = rows[f"s{i}"]
            if column.dtype.kind != "f":
                column = column.map(partial(numbers.read_one, name=signal, states=True))
            values[signal] = np.where(is_bad, np.nan, column.to_numpy(float))
        return values

    def _run(self, rows: pd.DataFrame) -> pd.DataFrame:
        is_timed = rows["micros"].between(*_MICROSECONDS_OF_A_TIME).to_numpy(bool, na_value=False)
        events: list[Event] = [
            refusal(asset, "rows with no valid time were left out")
            for asset in rows["asset"][~is_timed].unique()
        ]
        rows = rows[is_timed]
        times = pd.to_datetime(rows["micros"].astype("int64"), unit="us", utc=self._is_zoned)
        table = pd.DataFrame(self._values(rows), rows.index).assign(**{self._by: rows["asset"]})
        events += self._fleet.run(table.set_index(times), by=self._by, threads=1).events
        stamps = [one_time(event.time) for event in events]
        micros = [int(stamp.nanoseconds[0]) // 1000 if stamp else None for stamp in stamps]
        return pd.DataFrame(
            {
                "detector": pd.Series([event.detector for event in events], dtype=object),
                "index": pd.Series([event.index for event in events], dtype="int64"),
                "micros": pd.Series(micros, dtype="Int64"),
                "type": pd.Series([event.type for event in events], dtype=object),
                "event": pd.Series([event.to_json() for event in events], dtype=object),
            }
        )


def _column(name: str) -> "Column":
    from pyspark.sql import functions

    return functions.col("`" + name.replace("`", "``") + "`")
