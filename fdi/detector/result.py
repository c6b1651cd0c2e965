"""What `run` returns: the events, and a trace with a row for each sample."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray
from fdi.detector.expectations import Expectations
from fdi.events import Event
from fdi.monitors.monitor import Alarm, Monitor, Outcome
from fdi.report.conditions import Condition
from fdi.report.figure import draw, draw_episode
from fdi.report.html import Report, notebook_html
from fdi.report.plot_data import PlotData
from fdi.report.run import Context, Run
from fdi.report.summary import Summary
from fdi.report.tables import TableWriter, events_table, trace_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result(Run):
    """The outcome of one call of `Detector.run`. It refers to the data, for its plots.

    `print(result)` gives a summary, and so does a notebook.

    Attributes:
        events (list[Event]): All the events, in the order of their samples.
    """

    def __init__(
        self,
        events: list[Event],
        columns: dict[str, Any],
        labels: "pd.Index[Any] | range",
        context: Context,
    ) -> None:
        super().__init__(events, columns, context)
        self._labels = labels

    @property
    def skipped(self) -> int:
        """How many rows were not judged because their times were late or repeated."""
        return self._context.skipped

    @cached_property
    def trace(self) -> "pd.DataFrame":
        """A table with a row for each sample, under the index of the data.

        Each monitor has the columns `<monitor>.statistic`, `.threshold` and `.alarm`, and any that
        its diagnosis adds. The column `alarm` says whether any monitor is in alarm. For data with
        no index, the rows go by the samples' numbers.
        """
        import pandas as pd

        columns = {name: np.require(c, requirements="W") for name, c in self._columns.items()}
        return pd.DataFrame(columns, index=self._labels, copy=False)

    def plot(self, signals: Sequence[str] | None = None, *, episode: int | None = None) -> "Figure":
        """Draw signals against their healthy bands, and the monitors' statistics.

        It needs matplotlib, which the extra `plot` installs.

        Args:
            signals: The names of the signals to draw. None draws the four that are most concerned.
            episode: The number of an alarm episode, counted from 1. Then only the tags that were
                most off in that one are drawn, whatever `signals` says. None draws the whole
                record.

        Returns:
            The matplotlib figure.
        """
        data = PlotData(self._context)
        data.add(self)
        return draw(data, signals) if episode is None else draw_episode(data, episode)

    def save_report(
        self, path: str | os.PathLike[str], *, title: str | None = None, notes: Sequence[str] = ()
    ) -> None:
        """Write an HTML report that works offline.

        Args:
            path: The file to write or replace.
            title: Text to show beside the detector's name.
            notes: Sentences to show with the data's quality, after those that `read_table` left.
        """
        report = Report(title)
        report.add(self)
        of_reading = self._context.attrs.get("notes")
        of_reading = of_reading if isinstance(of_reading, list) else []
        own = [notes] if isinstance(notes, str) else notes
        report.save(path, notes=[*map(str, of_reading), *own])

    def save_events(self, path: str | os.PathLike[str]) -> None:
        """Write a table with a row for each event. A diagnosis gives its best candidate.

        Args:
            path: The file to write or replace. It must end in .csv or .parquet.
        """
        with TableWriter(path) as writer:
            writer.write(events_table(self))

    def save_trace(self, path: str | os.PathLike[str]) -> None:
        """Write the trace, after the columns `index` and, if the data have times, `time`.

        Args:
            path: The file to write or replace. It must end in .csv or .parquet.
        """
        with TableWriter(path) as writer:
            writer.write(trace_table(self))

    def _summary(self) -> Summary:
        if self.diagnoses:  # which of them to believe depends on the tags, as in the report
            data = PlotData(self._context)
            data.add(self)
            return data.concluded()[0]
        summary = Summary(self._context)
        summary.add(self)
        return summary.concluded()

    def _repr_html_(self) -> str:
        return notebook_html(self._summary())

    def __str__(self) -> str:
        return str(self._summary())

    def __repr__(self) -> str:
        return f"<Result: {len(self._labels)} samples, {len(self.alarms)} alarms>"


class TraceRecorder:
    """Fills the trace's columns as the blocks of one run go by."""

    def __init__(
        self, length: int, keeps_residuals: bool, expectations: Expectations | None
    ) -> None:
        self.expectations = expectations
        self._length, self._keeps_residuals = length, keeps_residuals
        self._columns: dict[str, Any] = {}
        self._any_alarm = np.zeros(length, dtype=bool)
        self.conditions = np.zeros(length, dtype=np.uint8)

    def mark(self, start: int, rows: BoolArray, condition: Condition) -> None:
        own = self.conditions[start : start + len(rows)]
        own[rows] = np.maximum(own[rows], condition)

    def declare(self, monitor: Monitor, extra: tuple[str, ...]) -> None:
        residuals = monitor.generator.residual.names if self._keeps_residuals else ()
        for column in ("statistic", "threshold", "alarm", *(f"residual.{n}" for n in residuals)):
            dtype = bool if column == "alarm" else float
            self._columns[f"{monitor.name}.{column}"] = np.empty(self._length, dtype=dtype)
        # Most thresholds never vary, and then take no memory until the trace is asked for.
        self._columns[f"{monitor.name}.threshold"] = np.broadcast_to(
            monitor.threshold, self._length
        )
        for column in extra:
            self._columns[f"{monitor.name}.{column}"] = np.full(self._length, np.nan)

    def record(self, start: int, monitor: Monitor, outcome: Outcome, was_held: bool) -> None:
        rows = slice(start, start + len(outcome.statistics))
        self._columns[f"{monitor.name}.statistic"][rows] = outcome.statistics
        if outcome.thresholds is not None:
            name = f"{monitor.name}.threshold"
            self._columns[name] = np.require(self._columns[name], requirements="W")
            self._columns[name][rows] = outcome.thresholds
        alarm = self._columns[f"{monitor.name}.alarm"][rows]
        alarm[:] = was_held
        for transition in outcome.transitions:
            end = None if monitor.holds else transition.position + 1
            alarm[transition.position : end] = isinstance(transition, Alarm)
        self._any_alarm[rows] |= alarm
        if self._keeps_residuals:
            names = tuple(f"residual.{name}" for name in monitor.generator.residual.names)
            self.record_extra(start, monitor, names, outcome.residuals)

    def record_extra(
        self, start: int, monitor: Monitor, names: tuple[str, ...], values: FloatArray
    ) -> None:
        for name, column in zip(names, values.T, strict=True):
            self._columns[f"{monitor.name}.{name}"][start : start + len(column)] = column

    def columns(self) -> dict[str, Any]:
        expected = self.expectations.columns() if self.expectations else {}
        return {**self._columns, **expected, "alarm": self._any_alarm}
