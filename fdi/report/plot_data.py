"""All that a report or a plot shows, gathered in bounded memory as the results go by."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray
from fdi.observations.timestamps import Times
from fdi.report.bands import EXPECTED, HIGH, MEASURED, NUMBER, TIME, Curve, Window
from fdi.report.conditions import Condition, Stretches
from fdi.report.downsampling import Details, Envelope, Samples, joined
from fdi.report.episodes import KEPT_AT_EACH_END
from fdi.report.evidence import Evidence, Exhibit
from fdi.report.run import Context, Run
from fdi.report.summary import Summary, judged_rows
from fdi.report.text import Moment

MOST_SIGNALS, MOST_MONITORS = 16, 8
_MOST_DRAWN = MOST_SIGNALS + 2 * MOST_MONITORS + 1
_DRAWN_BINS, _KEPT_BINS, _FEWEST_BINS = 2**17, 2**19, 256  # over all series; then for each
_CELLS_OF_THE_WHOLE = 2**17
_MOST_POINTS = 240_000  # 22 bytes each in the report
_CELLS_PER_BLOCK = 2**18
_MOST_DISORDER = 0.02
_NO_TIME = np.iinfo(np.int64).min


class Line(NamedTuple):
    x: FloatArray
    y: FloatArray


class PlotData:
    """Its series are the signals, each monitor's statistic and threshold, then `alarm`."""

    def __init__(self, context: Context) -> None:
        self.summary, self.zone = Summary(context), context.zone
        self.signals = context.config.signals.columns
        self.monitors = [str(monitor.name) for monitor in context.config.monitors]
        self.outputs, self._forecast = context.config.signals.outputs, context.forecast()
        self.sources = self._forecast.sources
        columns = len(self.sources) * len(self.outputs)
        self.whole = Window(columns, int(np.clip(_CELLS_OF_THE_WHOLE // columns, 100, 1000)))
        self.evidence, self.stretches = Evidence(self.outputs, columns), Stretches()
        self.units, self.descriptions = (
            _noted(context.attrs.get(kind)) | (getattr(context.config.signals, kind) or {})
            for kind in ("units", "descriptions")
        )
        self._columns = [f"{m}.{c}" for m in self.monitors for c in ("statistic", "threshold")]
        self._columns.append("alarm")
        self._series = len(self.signals) + len(self._columns)
        bins = min(_DRAWN_BINS // min(self._series, _MOST_DRAWN), _KEPT_BINS // self._series)
        self.envelope = Envelope(self._series, max(bins, _FEWEST_BINS))
        self.details = Details(self._series)
        self._alarmed: dict[str, None] = dict.fromkeys(context.held)
        self._start, self._latest, self._disordered = np.nan, -np.inf, 0

    def add(self, result: Run, *, is_separate: bool = False) -> None:
        """A result that `is_separate` began from a fresh state, perhaps after a refit."""
        if is_separate:
            self._forecast = result._context.forecast()
        self.summary.add(result)
        context, alarms = result._context, result.alarms
        self.zone = self.zone or context.zone
        self._alarmed |= dict.fromkeys(alarm.monitor for alarm in alarms)
        marks = np.array([alarm.index for alarm in alarms], dtype=np.int64)
        conditions = np.maximum(
            context.conditions, ~judged_rows(result) * np.uint8(Condition.UNJUDGED)
        )
        is_faulty, last = np.zeros(len(conditions), bool), context.first + len(conditions) - 1
        for episode in self.summary.episodes.kept:
            begin, stop = episode.samples(context.first, last)
            is_faulty[max(begin - context.first, 0) : max(stop - context.first, 0)] = True
        is_faulty |= result._columns["alarm"]
        stride = max(_CELLS_PER_BLOCK // self._series, 1)
        for start in range(0, len(context.values), stride):
            rows = slice(start, start + stride)
            values = np.vstack(
                [context.values[rows].T, *(result._columns[name][rows] for name in self._columns)]
            )
            numbers = context.first + start + np.arange(values.shape[1])
            times = np.full(len(numbers), np.nan)
            if context.nanoseconds is not None:
                stamps = context.nanoseconds[rows]
                times = np.where(stamps == _NO_TIME, np.nan, stamps // 1000 / 1e6)
            block = Samples(numbers, self._in_order(times), np.ascontiguousarray(values))
            self.envelope.add(block)
            self.details.add(block, marks[(marks >= numbers[0]) & (marks <= numbers[-1])].tolist())
            self.stretches.add(conditions[rows], numbers.astype(float), block.times)
            points = self._points(context, rows, block, is_faulty[rows])
            self.whole.add(points)
            self.evidence.add(points, self.summary.episodes.kept, last)

    def concluded(self) -> tuple[Summary, dict[int, list[Exhibit]]]:
        """As things stand if the data end here, with the evidence on each episode."""
        self.evidence.exhibits(
            None
        )  # which tells the episodes what was off, before they are copied
        summary = self.summary.concluded()
        return summary, self.evidence.exhibits(summary.episodes.latest)

    def axis(self, points: FloatArray) -> FloatArray:
        return np.asarray(np.maximum(points[TIME if self.has_times else NUMBER], self.extent[0]))

    def curve(self, points: FloatArray) -> Curve:
        """One column of points."""
        order = np.unique(points[NUMBER], return_index=True)[1]
        return Curve(self.axis(points)[order], *points[MEASURED:, order])

    def label(self, column: int) -> tuple[str, str]:
        """A column's output, and what its readings are compared with."""
        source, output = divmod(column, len(self.outputs))
        return self.outputs[output], self.sources[source]

    def shaded(self) -> dict[Condition, FloatArray]:
        """Each condition's stretches on the axis."""
        ends = slice(2, 4) if self.has_times else slice(0, 2)
        runs = sorted(self.stretches.runs.items())
        return {
            kind: np.maximum(own[:, ends], self.extent[0]) + np.array([0, self.step])
            for kind, own in runs
        }

    @property
    def step(self) -> float:
        mean = (self.extent[1] - self.extent[0]) / max(self.summary.samples - 1, 1)
        return min(self.summary.config.signals.seconds or mean, mean) if self.has_times else 1.0

    @property
    def has_times(self) -> bool:
        """Whether the times are orderly enough for an axis. If not, samples are numbered."""
        is_orderly = self._disordered <= _MOST_DISORDER * self.summary.samples
        return bool(is_orderly and self._latest > self._start)

    @property
    def extent(self) -> tuple[float, float]:
        """The ends of the axis: seconds since 1970, or sample numbers."""
        if self.has_times:
            return float(self._start), float(self._latest)
        return self.summary.first, self.summary.first + max(self.summary.samples - 1, 1)

    def datetime_at(self, seconds: float) -> datetime:
        time = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
        return time.astimezone(self.zone) if self.zone else time.replace(tzinfo=None)

    def spans(self, summary: Summary) -> list[tuple[float, float, float]]:
        """Where each kept episode's onset, alarm and end lie on the axis."""
        start, stop = self.extent

        def place(moment: Moment | None, otherwise: float) -> float:
            if moment is None or (self.has_times and moment.time is None):
                return otherwise
            x: float = moment.sample
            if self.has_times and moment.time:
                x = moment.time.replace(tzinfo=moment.time.tzinfo or UTC).timestamp()
            return min(max(x, start), stop)

        spans = []
        for episode in summary.episodes.kept:
            alarm = place(episode.alarm, place(episode.onset, start))
            end = stop if episode.held else place(episode.end, alarm)
            spans.append((min(place(episode.began, alarm), alarm), alarm, max(end, alarm)))
        return spans

    def unlisted(self, summary: Summary) -> tuple[float, float] | None:
        """The stretch whose episodes were not kept, which must not pass for a healthy one."""
        if summary.episodes.count == len(summary.episodes.kept):
            return None
        spans = self.spans(summary)
        return spans[KEPT_AT_EACH_END - 1][2], spans[KEPT_AT_EACH_END][0]

    def ranked_signals(self, summary: Summary) -> tuple[list[str], int]:
        """The signals, most telling first, and how many of them the episodes point to."""
        signals, named = summary.config.signals, []
        for kind in ("suspects", "off"):
            tags = Counter(tag for e in summary.episodes.kept for tag in getattr(e, kind))
            named += [name for name, _ in tags.most_common() if name in self.signals]
        if summary.episodes.count:
            others = list(signals.outputs)
        else:
            others = [*(name for name, _ in summary.problems if name), *signals.outputs]
        return list(dict.fromkeys([*named, *others, *self.signals])), len(set(named))

    def ranked_monitors(self) -> list[str]:
        return [m for m in dict.fromkeys([*self._alarmed, *self.monitors]) if m in self.monitors]

    def lines(
        self, signals: Sequence[str], columns: Sequence[str]
    ) -> tuple[list[Line], list[Line], bool]:
        """The signals' and the trace columns' lines, and whether every alarm has its detail."""
        series = [self.signals.index(name) for name in signals]
        series += [len(self.signals) + self._columns.index(name) for name in columns]
        peaks = [self.envelope.peaks(number) for number in series]
        room = max(_MOST_POINTS - sum(len(p.numbers) for p in peaks), 0) // max(len(series), 1)
        details = self.details.samples()
        is_complete = self.details.is_complete and len(details.numbers) <= room
        details = details.part(0, room)
        lines = [
            self._line(joined([own, details._replace(values=details.values[number])]))
            for number, own in zip(series, peaks, strict=True)
        ]
        return lines[: len(signals)], lines[len(signals) :], is_complete

    def _points(
        self, context: Context, rows: slice, block: Samples, is_faulty: BoolArray
    ) -> FloatArray:
        stamps, values = context.nanoseconds, context.values[rows]
        times = None if stamps is None else Times(stamps[rows], context.zone)
        bands = self._forecast.follow(values, times, is_faulty)
        first = len(context.config.signals.inputs)
        measured = values[:, first : first + len(self.outputs)].T
        sources = np.arange(len(self.sources) * len(self.outputs)) % bands.shape[1]
        points = np.empty((HIGH + 1, len(sources), len(values)))
        points[NUMBER], points[TIME] = block.numbers, block.times
        points[MEASURED], points[EXPECTED:] = (
            np.tile(measured, (len(self.sources), 1)),
            bands[:, sources],
        )
        points[MEASURED:][~(np.abs(points[MEASURED:]) <= 1e30)] = np.nan
        return points

    def _line(self, samples: Samples) -> Line:
        numbers, order = np.unique(samples.numbers, return_index=True)
        x = samples.times[order] if self.has_times else numbers.astype(float)
        y = samples.values[order]
        # Beyond this the engine takes a reading as missing, and no axis could show the others.
        return Line(np.maximum(x, self.extent[0]), np.where(np.abs(y) <= 1e30, y, np.nan))

    def _in_order(self, times: FloatArray) -> FloatArray:
        """A row that is late, or has no time, is drawn at the latest time so far."""
        ordered: FloatArray = np.fmax(np.fmax.accumulate(times), self._latest)
        self._disordered += int((ordered != times).sum())
        if np.isnan(self._start):
            self._start = next(iter(ordered[np.isfinite(ordered)]), np.nan)
        self._latest = ordered[-1]
        return ordered


def _noted(found: object) -> dict[str, str]:
    return {str(k): str(v) for k, v in found.items()} if isinstance(found, dict) else {}


def linear_below(statistic: Line, threshold: Line) -> float | None:
    """Where a statistic's axis turns logarithmic, if its peak would else hide the threshold."""
    peak = np.fmax.reduce(np.abs(statistic.y), initial=0.0)
    level = np.fmax.reduce(np.abs(threshold.y), initial=0.0)
    return float(10 ** np.floor(np.log10(level))) if 0 < 20 * level < peak else None
