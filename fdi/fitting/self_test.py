"""Trying a fitted detector on its own healthy data, and on biases planted in them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray
from fdi.config.fitting import Sensitivity
from fdi.detector.detector import Detector
from fdi.events import AlarmEvent
from fdi.observations.samples import Observations
from fdi.observations.timestamps import Times

_MOST_CELLS, _MOST_READINGS, _PLACES, _LONGEST_WAIT = 500_000, 100_000, 3, 100
# The biases tried, in standard deviations of the signal. Each is 1.3 times the one before.
_SIZES = np.geomspace(1e-3, 10, 36)


class _Trial(Detector):
    """The same alarms without the diagnoses, and with a state that is cheap to go back to."""

    def __init__(self, detector: Detector) -> None:
        config = detector.config
        monitors = tuple(m.model_copy(update={"diagnosis": None}) for m in config.monitors)
        super().__init__(
            config.model_copy(update={"monitors": monitors}), registry=detector.registry
        )

    def alarms(self, values: FloatArray, times: Times | None) -> list[int]:
        first = self.index
        events = self._loop.advance(np.array(values, order="C"), times)
        return [event.index - first for event in events if isinstance(event, AlarmEvent)]

    def in_alarm_on(self, values: FloatArray, times: Times | None) -> tuple[BoolArray, float]:
        """Each row's alarm, and the share of rows that were judged and not suspended."""
        trace = self._trace(len(values))
        self._loop.advance(np.array(values, order="C"), times, trace)
        columns = trace.columns()
        statistics = [columns[f"{monitor.name}.statistic"] for monitor in self.config.monitors]
        is_judged = ~np.isnan(statistics).all(axis=0) | np.isnan(values).all(axis=1)
        return columns["alarm"], float(is_judged.sum() / max(len(values), 1))

    def place(self, period: Observations, rows: slice) -> "_Place":
        return _Place(
            self, self._capture(), period.values[rows], period.times and period.times.part(rows)
        )

    def go_back(self, states: dict[str, dict[str, Any]]) -> None:
        self._reinstate(states)


class _Place:
    """A quiet stretch of the healthy data, and the detector's state where it begins."""

    def __init__(
        self,
        trial: _Trial,
        states: dict[str, dict[str, Any]],
        values: FloatArray,
        times: Times | None,
    ) -> None:
        self._trial, self._states, self.values, self._times = trial, states, values, times

    def delay(self, column: int, bias: float) -> int | None:
        values = self.values.copy()
        values[:, column] += bias
        self._trial.go_back(self._states)
        return next(iter(self._trial.alarms(values, self._times)), None)


def self_test(detector: Detector, periods: list[Observations]) -> dict[str, Any]:
    """The report's entries. Upsets must already be blank in `periods`."""
    trial, quiet, in_alarm = _Trial(detector), list[tuple[float, _Place]](), []
    for period, rows, is_probe in _route(periods):
        if rows.start == 0 or is_probe is None:
            trial.reset()
        place = trial.place(period, rows) if is_probe and not trial.in_alarm else None
        alarm, running = trial.in_alarm_on(
            period.values[rows], period.times and period.times.part(rows)
        )
        in_alarm.append(alarm)
        if place is not None and running and not alarm.any():
            quiet.append((running, place))
    # Where the plant stops often, no place is free of stops.
    best = max((running for running, _ in quiet), default=0)
    places = [place for running, place in quiet if running >= 0.9 * best]

    catches, unwatched, plant = {}, [], detector.plant
    for column, name in enumerate(plant.outputs, start=len(plant.inputs)):
        seen = [p for p in places if np.mean(~np.isnan(p.values[:, column])) > 0.02]
        chosen = [
            seen[n] for n in np.unique(np.linspace(0, len(seen) - 1, _PLACES).astype(int)) if seen
        ]
        readings = np.concatenate([period.values[:, column] for period in periods])
        if chosen and (found := _smallest(chosen, column, _spread(readings))):
            catches[name] = found
        elif places:
            unwatched.append(name)
    share = float(np.concatenate(in_alarm).mean())
    return {"in_alarm": share, "catches": catches, "cannot_watch": tuple(unwatched)}


def _route(periods: list[Observations]) -> Iterator[tuple[Observations, slice, bool | None]]:
    """The stretches to run, in order, and whether to try faults in each. None starts afresh."""
    rows, width = sum(len(period.values) for period in periods), periods[0].values.shape[1]
    share = min(_MOST_CELLS / (rows * width), 1)
    probes = math.ceil(3 * _PLACES / len(periods))
    for period in periods:
        length = len(period.values)
        wait = max(min(_LONGEST_WAIT, length // (2 * min(probes, _PLACES))), 1)
        edges = np.linspace(0, length, max(min(probes, length // (2 * wait)), 1) + 1).astype(int)
        for start, end in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            first = max(end - max(round(share * (end - start)), 4 * wait), start)
            yield period, slice(first, end - wait), None if first > start else False
            yield period, slice(end - wait, end), True


def _smallest(places: list[_Place], column: int, spread: float) -> Sensitivity | None:
    """Bisect at the first place, and go on upward until the others catch it too."""
    too_small, caught = -1, len(_SIZES)
    while caught - too_small > 1:
        middle = (too_small + caught) // 2
        if places[0].delay(column, spread * _SIZES[middle]) is None:
            too_small = middle
        else:
            caught = middle
    for size in spread * _SIZES[caught:]:
        delays = []
        for number, place in reversed(list(enumerate(places))):
            if (delay := place.delay(column, size * (-1) ** number)) is None:
                break
            delays.append(delay)
        else:
            return Sensitivity(bias=size, delay=max(delays))
    return None


def _spread(readings: FloatArray) -> float:
    """Without sentinels. A constant's is a tenth of its value."""
    readings = readings[np.abs(readings) < 1e30]
    readings = readings[:: len(readings) // _MOST_READINGS + 1]
    low, middle, high = np.quantile(np.unique(readings), [0.16, 0.5, 0.84])
    return float((high - low) / 2 or abs(middle) / 10 or 0.1)
