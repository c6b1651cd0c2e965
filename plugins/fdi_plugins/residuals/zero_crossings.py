"""Higher-order crossings: how often a signal and its differences change sign.

Missing readings are skipped, so `window` counts a slow tag's own readings. With no data the
threshold is simulated on white noise. Other spectra gave from half to 1.6 times the false alarms
asked for, the most on a sharp resonance.
"""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from fdi.contracts import Change, FloatArray, Residual, ResidualGenerator

_BLOCK = 8192
_FEWEST_WINDOWS = 4
# A sliding sum's variance is known as well as from 1½ separate sums for each window.
_FREEDOM_PER_WINDOW = 1.5
_LEAST_VARIANCE = 0.25  # a steady tone's count still wavers by one


class ZeroCrossings(ResidualGenerator):
    """A change of spectrum, from signs alone: blind to gain, and hardly moved by outliers.

        z(k) = (D(k) − mean) / deviation,    k = 1 … orders

    D(1) counts the last `window` samples' crossings of their running median, D(2) the sign changes
    of their differences, and so on, each weighing higher frequencies more. For a Gaussian signal,
    cos(π D(1) / window) estimates the correlation of neighbours. The mean and the deviation are
    those of all earlier windows since the last alarm, and z is mapped from Student's t to the
    normal while they are few. It is not white. Inputs are not used.

    Kedem and Slud (1982), in section 10 of Basseville (1988).

    >>> import fdi
    >>> rule = {"kind": "chi2", "window": 1, "threshold": 25}
    >>> monitor = {"residual": "zero_crossings", "decision": rule}
    >>> detector = fdi.load({"signals": {"outputs": ["y"]}, "monitors": [monitor]})
    >>> record = np.random.default_rng(0).normal(size=3000)
    >>> record[2000:] = np.convolve(record, [1, 3, 3, 1])[2000:3000] / 4.5
    >>> [2000 < alarm.index < 2100 for alarm in detector.run(record).alarms]
    [True]
    """

    kind = "zero_crossings"
    strict_state = True

    class Options(ResidualGenerator.Options):
        orders: int = Field(3, ge=1, le=10)
        """How many counts: of the signal, of its differences, of theirs and so on."""
        window: int = Field(64, ge=20, le=20_000)
        """The samples in each count. Longer sees smaller changes, but later."""

    options: Options

    def setup(self) -> None:
        orders, window, outputs = self.options.orders, self.options.window, len(self.plant.outputs)
        self.warm_up = (3 + _FEWEST_WINDOWS) * window
        self.state.seen = np.zeros(outputs, dtype=np.int64)
        self.state.readings = np.zeros((outputs, window))
        self.state.signs = np.zeros((outputs, orders, 2 * window), dtype=bool)
        self.state.moments = np.zeros((outputs, 2, orders))

    def describe(self) -> Residual:
        orders = range(1, self.options.orders + 1)
        return Residual(tuple(f"{name}.D{k}" for name in self.plant.outputs for k in orders))

    def process(self, values: FloatArray) -> FloatArray:
        signals = values[:, len(self.plant.inputs) :].T
        residuals = np.full((len(values), len(signals), self.options.orders), np.nan)
        for i, signal in enumerate(signals):
            if (present := ~np.isnan(signal)).any():
                residuals[present, i] = self._standardised(i, *self._counts(i, signal[present])).T
        return residuals.reshape(len(values), self.residual.size)

    def elapse(self, periods: float) -> None:
        """A gap adds one crossing to each count at most."""

    def healthy_blocks(self, rng: np.random.Generator) -> Iterator[FloatArray]:
        """White noise stands for any steady signal, since each count is standardised."""
        while True:
            yield rng.standard_normal((_BLOCK, len(self.plant.signals)))

    def on_alarm(self, change: Change, *, adapt: bool) -> None:
        self.restart()

    def _counts(self, i: int, new: FloatArray) -> tuple[FloatArray, FloatArray]:
        """At each new reading, the counts in the last window and in the one before it."""
        from scipy.ndimage import rank_filter

        state, window, n = self.state, self.options.window, len(new)
        readings = np.concatenate([state.readings[i], new])
        medians = rank_filter(readings, window // 2, window, origin=(window - 1) // 2)
        series = [
            readings - medians,
            *(np.diff(readings, k) for k in range(1, self.options.orders)),
        ]
        signs = np.hstack([state.signs[i], [each[-n:] >= 0 for each in series]])
        state.readings[i], state.signs[i] = readings[n:], signs[:, n:]
        sums = np.zeros(signs.shape)
        np.cumsum(signs[:, 1:] != signs[:, :-1], axis=1, out=sums[:, 1:])
        counts = sums[:, window:] - sums[:, :-window]
        return counts[:, window:], counts[:, :n]

    def _standardised(self, i: int, latest: FloatArray, earlier: FloatArray) -> FloatArray:
        state, window = self.state, self.options.window
        # The median takes a window to fill, the count another, and the earlier count a third.
        terms = state.seen[i] + np.arange(1, latest.shape[1] + 1) - 3 * window
        added = np.stack([earlier, earlier**2]) * (terms > 0)
        moments = state.moments[i][:, :, None] + np.cumsum(added, axis=2)
        state.seen[i] += latest.shape[1]
        state.moments[i] = moments[:, :, -1]
        terms = np.where(terms >= _FEWEST_WINDOWS * window, terms, np.nan)
        mean, square = moments / terms
        # The mean's own error hides some of the variance, and adds as much to the difference.
        variance = (
            np.maximum(square - mean**2, _LEAST_VARIANCE) * (terms + window) / (terms - window)
        )
        freedom = _FREEDOM_PER_WINDOW * terms / window
        # Wallace's map from Student's t to the normal.
        size = np.sqrt(freedom * np.log1p((latest - mean) ** 2 / variance / freedom))
        return np.asarray(np.copysign(size, latest - mean) * (8 * freedom + 1) / (8 * freedom + 3))
