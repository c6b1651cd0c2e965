"""What a segment of one signal costs, under the best of a few autoregressions."""

from typing import NamedTuple

import numpy as np

from fdi.contracts import FloatArray, IntArray, compiled

ROWS_PER_PARAMETER = 3
_RIDGE = 1e-24  # relative to the signal's own variance
# In parameters. A slope explains three quarters of any step, so it must not come cheaply.
_PRICE_OF_SLOPE = 2.0


class Autoregressions(NamedTuple):
    """A signal and the models that its segments choose among.

    Lags are `stride` rows apart. Each of the rising `orders` is tried about a level, and if
    `robust` about a line too; a segment then takes no lags from before its start, and its variance
    counts one more reading of variance `noise`. No variance is under `floor`. Costs are divided by
    `inflation`. `persistence` is the squared sum of the lags' coefficients: 0 for white noise and
    1 for a random walk.
    """

    signal: FloatArray
    inputs: FloatArray
    stride: int
    orders: IntArray
    robust: bool
    shortest: int
    floor: float
    noise: float
    inflation: float = 1.0
    persistence: float = 0.0

    def costs(self, start: int, stop: int, backwards: bool) -> tuple[FloatArray, int]:
        """As `Partitioner.costs`, and how many rows it takes to hold `shortest` readings."""
        work = np.zeros((3, stop - start + 1))
        fewest = _sweep(*self[:-2], start, stop, backwards, work)
        return work[0] / (2 * self.inflation), fewest


@compiled
def _sweep(
    signal: FloatArray,
    inputs: FloatArray,
    stride: int,
    orders: IntArray,
    robust: bool,
    shortest: int,
    floor: float,
    noise: float,
    start: int,
    stop: int,
    backwards: bool,
    work: FloatArray,
) -> int:
    """Least squares on every length at once, by Gentleman's rotations without square roots.

    Each order, and then the slope, earns only what it explains of the rows that it can predict,
    so that no model gains by leaving a row out. The regressors come in that order, so the fits
    without the later ones can be read off the same triangle. Schwarz's price is paid for having
    lags at all, and Akaike's for each.
    """
    best, prices, totals = work[0], work[1], work[2]
    length, n_inputs, extra = stop - start, inputs.shape[1], 1.0 * robust
    fewest, smaller = length + 1, 0
    for rank in range(len(orders)):
        order = orders[rank]
        slope, reach = (order + 1) * (n_inputs + 1), order * stride
        row, weights = np.zeros(slope + 2), np.zeros(slope + 1)
        triangle = np.zeros((slope + 1, slope + 2))
        n, squares = 0, 0.0
        for rows in range(1, length + 1):
            t = stop - rows + reach * robust if backwards else start + rows - 1
            check = np.nan  # stays so unless the row is complete
            if t - reach >= start * robust and t < stop:
                row[slope], check = rows / length, 0.0
                for lag in range(order + 1):
                    row[lag * (n_inputs + 1)] = signal[t - lag * stride]
                    for i in range(n_inputs):
                        row[lag * (n_inputs + 1) + 1 + i] = inputs[t - lag * stride, i]
                for i in range(slope):
                    check += row[i]
            if not np.isnan(check):
                row[0], row[slope + 1], share = 1.0, row[0], 1.0
                for i in range(slope + 1):
                    pivot, old = row[i], weights[i] + _RIDGE
                    inverse = 1 / (old + share * pivot * pivot)
                    keep, take = old * inverse, share * pivot * inverse
                    weights[i] += share * pivot * pivot
                    share *= keep
                    for j in range(i + 1, slope + 2):
                        cell = row[j]
                        row[j] = cell - pivot * triangle[i, j]
                        triangle[i, j] = keep * triangle[i, j] + take * cell
                squares += share * row[slope + 1] ** 2
                n += 1
            if rank == 0:
                if n >= shortest and rows < fewest:
                    fewest = rows
                # Too few readings to fit are charged as ordinary ones.
                totals[rows] = best[rows] = n * np.log(noise)
                prices[rows] = np.log(n + 1.0)
            if n < (ROWS_PER_PARAMETER * slope if rank else slope + 1):
                continue
            level = squares + weights[slope] * triangle[slope, slope + 1] ** 2
            variance = max((level + extra * noise) / (n + extra * (1 - slope)), floor)
            below = noise
            if rank:
                below = level + noise
                for i in range(smaller, slope):
                    below += weights[i] * triangle[i, slope + 1] ** 2
                below = max(below / (n + 1 - smaller), floor)
            totals[rows] += n * np.log(variance / below)
            cost = totals[rows] + (rank > 0) * (prices[rows] + slope - n_inputs - 1)
            if robust and n >= ROWS_PER_PARAMETER * slope + 2:
                line = max((squares + noise) / (n - slope), floor)
                cost += min(n * np.log(line / variance) + _PRICE_OF_SLOPE * prices[rows], 0.0)
            if rank == 0 or cost < best[rows]:
                best[rows] = cost
        smaller = slope
    return fewest
