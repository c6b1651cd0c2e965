"""What a signal's noise is like, measured between its changes so that they do not mislead."""

from itertools import pairwise

import numpy as np

from fdi.contracts import FloatArray, IntArray
from fdi_plugins.numerics.segmentation.autoregression import ROWS_PER_PARAMETER, Autoregressions
from fdi_plugins.numerics.segmentation.cleaning import MEDIAN_TO_DEVIATION

_KURTOSIS_BLOCK = 100
_ROWS_TO_SHOW_A_SPREAD = 10
_MOST_ROWS_FITTED = 20_000


def best_order(model: Autoregressions, changes: list[int], highest: int) -> int:
    """The highest order that any segment asks for: by AIC if there is one, and else by BIC."""
    # The variances are unbiased, which adds 1 to either price.
    price = np.log(np.sum(~np.isnan(model.signal))) - 1 if changes else 1.0
    best = 0
    for start, stop in pairwise([0, *changes, len(model.signal)]):
        present = np.flatnonzero(~np.isnan(model.signal[start:stop]))[:_MOST_ROWS_FITTED]
        for order in range(min(highest, len(present) // ROWS_PER_PARAMETER), best, -1):
            rows, table = _lagged(model, order, start, start + present[-1] + 1)
            if len(rows) < max(len(present) / 4, ROWS_PER_PARAMETER * table.shape[1]):
                continue
            # The last column of R holds what each regressor in turn explains.
            explained = np.asarray(np.linalg.qr(table, mode="r"))[:, -1] ** 2
            sizes = 1 + (1 + model.inputs.shape[1]) * np.arange(1, order + 2)
            variances = np.cumsum(explained[::-1])[::-1][sizes] / (len(rows) - sizes)
            criteria = len(rows) * np.log(np.maximum(variances, model.floor)) + price * sizes
            best = max(best, int(criteria.argmin()))
            break
    return best


def with_noise(model: Autoregressions, changes: list[int]) -> Autoregressions:
    """With the typical variance and the persistence that the segments show."""
    errors, persistence = _fits(model, changes)
    if not errors:
        return model
    return model._replace(noise=_typical(errors, model.floor), persistence=persistence)


def with_tails(model: Autoregressions, changes: list[int]) -> Autoregressions:
    """With (kurtosis − 1)/2: how much more a variance estimate scatters than a Gaussian one.

    A true change of variance would pass for heavy tails, so the kurtosis is taken within blocks,
    and a segment's errors are scaled by its own spread as far as it is long enough to show one.
    """
    errors = _fits(model, changes)[0]
    if not errors:
        return model
    rows, usual = _ROWS_TO_SHOW_A_SPREAD, _typical(errors, model.floor)
    parts = [own**2 + model.floor for own in errors]
    scaled = np.concatenate([own * (len(own) + rows) / (own.sum() + rows * usual) for own in parts])
    size = len(scaled) // max(len(scaled) // _KURTOSIS_BLOCK, 1)
    squares = scaled[: len(scaled) // size * size].reshape(-1, size)
    kurtosis = np.mean((squares**2).mean(axis=1) / squares.mean(axis=1) ** 2) * (size + 2) / size
    return model._replace(inflation=max((float(kurtosis) - 1) / 2, 1.0))


def _fits(model: Autoregressions, changes: list[int]) -> tuple[list[FloatArray], float]:
    """Each segment's errors at the highest order that it has room for, and the persistence."""
    errors, persistence, step = [], 0.0, 1 + model.inputs.shape[1]
    for start, stop in pairwise([0, *changes, len(model.signal)]):
        for order in model.orders[::-1]:
            rows, table = _lagged(model, int(order), start, stop)
            n, size = len(rows), table.shape[1] - 1
            if n >= (ROWS_PER_PARAMETER * size if order else size + 1):
                fit = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
                errors.append((table[:, -1] - table[:, :-1] @ fit) * np.sqrt(n / (n - size)))
                persistence += np.clip(fit[1 + step :: step].sum(), 0, 1) ** 2 * (stop - start)
                break
    return errors, float(persistence) / len(model.signal)


def _typical(errors: list[FloatArray], floor: float) -> float:
    return max(float(np.median(np.abs(np.concatenate(errors))) * MEDIAN_TO_DEVIATION) ** 2, floor)


def _lagged(
    model: Autoregressions, order: int, start: int, stop: int
) -> tuple[IntArray, FloatArray]:
    """The complete rows: a constant, the time, the regressors in order of lag, and the signal."""
    signal, inputs, stride = model.signal[start:stop], model.inputs[start:stop], model.stride
    rows: IntArray = np.flatnonzero(~np.isnan(signal))
    rows = rows[rows >= order * stride]
    columns = [np.ones(len(rows)), rows / len(signal), inputs[rows]]
    for lag in range(1, order + 1):
        columns += [signal[rows - lag * stride], inputs[rows - lag * stride]]
    table = np.column_stack([*columns, signal[rows]])
    complete = ~np.isnan(table).any(axis=1)
    return rows[complete], table[complete]
