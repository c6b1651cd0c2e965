"""Changes in the mean, variance or spectrum of signals that have no model."""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from fdi.contracts import ConfigError, DataError, FloatArray, IntArray, Segmenter, compiled, warn

_HIGHEST_ORDER_TRIED = 12
_SEGMENTS_OF_ROOM = 4
_FIRST_PASS_ALPHA = 1e-4
_ROWS_PER_PARAMETER = 3
_FEWEST_ROWS = 10
_KURTOSIS_BLOCK = 100
_FEWEST_STEPS_FOR_RESOLUTION = 10
# Both are relative to the signal's own variance.
_RIDGE, _LEAST_VARIANCE = 1e-24, 1e-20


class _Regression(NamedTuple):
    """One signal's usable `rows`, and a `table` of their regressors followed by the signal."""

    rows: IntArray
    table: FloatArray
    floor: float
    shortest: int
    inflation: float


class ArGlr(Segmenter):
    """The generalised likelihood ratio of a change in an autoregression. It needs no model.

        score(k) = ½ (n log σ² − n₀ log σ₀² − n₁ log σ₁²)

    The variances are those left by least squares on all n rows, on the n₀ before k and on the n₁
    from k on: half of equation 22 in Basseville's survey (1988). Each output is regressed on a
    constant, its own past and the inputs, and the score is the largest of the outputs'.
    """

    kind = "ar_glr"

    class Options(Segmenter.Options):
        order: int | None = Field(None, ge=0, le=100)
        """How many past samples predict the next. Left out, up to 12, by AIC for each output."""
        shortest: int | None = Field(None, ge=2, le=10**9)
        """The fewest readings in a segment. Left out, three for each parameter, and at least 10."""
        robust: bool = True
        """Whether to divide the score by (kurtosis − 1)/2 where the noise has heavy tails."""

    options: Options
    _regressions: list[_Regression]

    def setup(self) -> None:
        changes: list[int] = []
        if self.options.order is None:
            # A step in the mean looks like a long memory, so find the plain ones at order 1 first.
            self._prepare(1, changes)
            if self._regressions:
                changes = [row for row, _ in self.locate(None, self.penalty_for(_FIRST_PASS_ALPHA))]
        left_out = self._prepare(self.options.order, changes)
        if not self._regressions:
            raise DataError("the record has too few readings in a row to make two segments")
        if left_out:
            warn(f"not segmented, for having too few readings in a row: {', '.join(left_out)}")

    def curve(self, start: int, stop: int) -> FloatArray:
        curve = np.full(stop - start, np.nan)
        for rows, table, floor, shortest, inflation in self._regressions:
            first, last = rows.searchsorted(start), rows.searchsorted(stop)
            if last - first < 2 * shortest:
                continue
            ahead, behind = (_costs(table[first:last], floor, back) for back in (False, True))
            scores = (ahead[-1] - ahead - behind[::-1])[shortest:-shortest] / (2 * inflation)
            places = rows[first + shortest : last - shortest + 1] - start
            curve[places] = np.fmax(curve[places], scores)
        return curve

    def penalty_for(self, alpha: float) -> float:
        """Twice the score is nearly χ²; `alpha` is shared among all rows of all outputs."""
        from scipy.special import chdtri, digamma

        share = alpha / sum(len(each.rows) for each in self._regressions)
        penalties = []
        for each in self._regressions:
            n, freedom = each.shortest, each.table.shape[1]
            # Bartlett's correction: the mean in the shortest segment, over the mean of χ².
            mean = n * (np.log(n / 2) - digamma((n - freedom + 1) / 2))
            penalties.append(chdtri(freedom, share) * mean / freedom / 2)
        return float(max(penalties))

    def _prepare(self, order: int | None, changes: list[int]) -> list[str]:
        """Set up each output's regression. Returns the names of those with too few readings."""
        split = len(self.plant.inputs)
        inputs = _held(_standardised(self.values[:, :split]))
        by_name = {
            name: self._regression(_standardised(signal), inputs, order, changes)
            for name, signal in zip(self.plant.outputs, self.values[:, split:].T, strict=True)
        }
        self._regressions = [each for each in by_name.values() if each is not None]
        return [name for name, each in by_name.items() if each is None]

    def _regression(
        self, signal: FloatArray, inputs: FloatArray, order: int | None, changes: list[int]
    ) -> _Regression | None:
        present = np.flatnonzero(~np.isnan(signal))
        if len(present) < 2:
            return None
        # A slow tag's past is at its own rate.
        stride = int(np.quantile(np.diff(present), 0.5, method="lower"))
        floor = _variance_floor(signal[present])
        if order is None:
            order = _best_order(signal, inputs, stride, floor, changes)
        rows, table = _lagged(signal, inputs, order, stride)
        parameters = table.shape[1]
        shortest = self.options.shortest or max(_ROWS_PER_PARAMETER * parameters, _FEWEST_ROWS)
        if shortest <= parameters:
            problem = f"must exceed the {parameters} parameters of a segment at order {order}"
            raise ConfigError(f"{problem}; raise it, or lower `order`", "shortest")
        if len(rows) < 2 * shortest:
            return None
        inflation = _inflation(table) if self.options.robust else 1.0
        return _Regression(rows, table, floor, shortest, inflation)


def _standardised(values: FloatArray) -> FloatArray:
    masked = np.ma.masked_invalid(values)
    spread = np.ma.filled(masked.std(axis=0), 0.0)
    centred: FloatArray = values - np.ma.filled(masked.mean(axis=0), 0.0)
    return centred / np.where(spread > 0, spread, 1.0)


def _held(inputs: FloatArray) -> FloatArray:
    """A missing input holds its last value, and one that never has any is 0."""
    latest = np.where(np.isnan(inputs), 0, np.arange(len(inputs))[:, None])
    held = np.take_along_axis(inputs, np.maximum.accumulate(latest), axis=0)
    return np.where(np.isnan(inputs).all(axis=0), 0.0, held)


def _variance_floor(readings: FloatArray) -> float:
    """The noise of rounding, so that a few equal readings are not a perfect fit."""
    steps = np.abs(np.diff(readings))
    steps = steps[steps > 0]
    resolution = steps.min() if len(steps) >= _FEWEST_STEPS_FOR_RESOLUTION else 0.0
    return max(float(resolution) ** 2 / 12, _LEAST_VARIANCE)


def _lagged(
    signal: FloatArray, inputs: FloatArray, order: int, stride: int
) -> tuple[IntArray, FloatArray]:
    """The complete rows, and their regressors in order of lag with the signal last."""
    rows = np.flatnonzero(~np.isnan(signal))
    rows = rows[rows >= order * stride]
    columns = [np.ones(len(rows)), inputs[rows]]
    for lag in range(1, order + 1):
        columns += [signal[rows - lag * stride], inputs[rows - lag * stride]]
    table = np.column_stack([*columns, signal[rows]])
    complete = ~np.isnan(table).any(axis=1)
    return rows[complete], table[complete]


def _best_order(
    signal: FloatArray, inputs: FloatArray, stride: int, floor: float, changes: list[int]
) -> int:
    """By AIC on standardised segments, from 1 to the highest that keeps enough readings."""
    readings = np.sum(~np.isnan(signal))
    for highest in range(_HIGHEST_ORDER_TRIED, 0, -1):
        rows, table = _lagged(signal, inputs, highest, stride)
        n = len(rows)
        if n < max(readings / 4, _SEGMENTS_OF_ROOM * _ROWS_PER_PARAMETER * table.shape[1]):
            continue
        for part in filter(len, np.split(table, rows.searchsorted(changes))):
            part[:, 1:] -= part[:, 1:].mean(axis=0)
            part /= np.sqrt(max(part[:, -1].var(), floor))  # or the loudest segment would decide
        # The last column of R holds what each regressor in turn explains.
        explained = np.asarray(np.linalg.qr(table, mode="r"))[:, -1] ** 2
        sizes = (1 + inputs.shape[1]) * np.arange(2, highest + 2)
        variances = np.cumsum(explained[::-1])[::-1][sizes] / n
        return 1 + int(np.argmin(n * np.log(np.maximum(variances, _LEAST_VARIANCE)) + 2 * sizes))
    return 0


def _inflation(table: FloatArray) -> float:
    """How much more a variance estimate scatters than under Gaussian noise.

    The kurtosis is taken within blocks, or a true change of variance would pass for heavy tails.
    """
    errors = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    size = min(_KURTOSIS_BLOCK, len(errors))
    squares = errors[: len(errors) // size * size].reshape(-1, size) ** 2 + _LEAST_VARIANCE
    kurtosis = np.mean((squares**2).mean(axis=1) / squares.mean(axis=1) ** 2) * (size + 2) / size
    return max((float(kurtosis) - 1) / 2, 1.0)


@compiled
def _costs(table: FloatArray, floor: float, backwards: bool) -> FloatArray:
    """n log σ² of the first n rows, for every n, by Gentleman's rotations without square roots."""
    length, width = table.shape
    costs, row = np.empty(length + 1), np.empty(width)
    weights, triangle = np.full(width, _RIDGE), np.zeros((width, width))
    costs[0] = squares = 0.0
    for n in range(1, length + 1):
        for j in range(width):
            row[j] = table[length - n if backwards else n - 1, j]
        share = 1.0
        for i in range(width - 1):
            pivot = row[i]
            weight = weights[i] + share * pivot * pivot
            keep, take = weights[i] / weight, share * pivot / weight
            weights[i], share = weight, share * keep
            for j in range(i + 1, width):
                cell = row[j]
                row[j] = cell - pivot * triangle[i, j]
                triangle[i, j] = keep * triangle[i, j] + take * cell
        squares += share * row[width - 1] ** 2
        costs[n] = n * np.log(max(squares / n, floor))
    return costs
