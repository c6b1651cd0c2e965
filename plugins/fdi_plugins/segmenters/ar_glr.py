"""Changes in the level, slope, variance or spectrum of signals that have no model.

A record of 10 rows is enough for a large step. Missing cells are skipped, and a slow tag is
modelled at its own rate. What is taken out of a signal first is in
`numerics.segmentation.cleaning`, and the allowance for heavy tails in `noise`.
"""

import math
from itertools import pairwise

import numpy as np
from pydantic import Field

from fdi.contracts import ConfigError, DataError, FloatArray, Segmenter, warn
from fdi_plugins.numerics.segmentation import cleaning, noise
from fdi_plugins.numerics.segmentation.autoregression import ROWS_PER_PARAMETER, Autoregressions
from fdi_plugins.numerics.segmentation.partition import Partitioner

_HIGHEST_ORDER_TRIED = 13  # a year of months, and one for a trend
_LENIENT, _STRICT = 0.5, 0.01
# A random walk mimics a level and a slope, so its scores scatter as if by two more parameters.
_FREEDOM_OF_A_WALK = 2
_LEAST_VARIANCE = 1e-20  # relative to the signal's own
_MANY_CHANGES, _SIFTED_FROM = 3, 20
_FEWEST_ROWS, _SPARE_ROWS, _ROWS_PER_SHORTEST_ROW = 10, 3, 50


class ArGlr(Partitioner):
    """The generalised likelihood ratio of changes in an autoregression. It needs no model.

        cost of a segment = ½ n log σ² + a penalty for its slope and lags
        score(k) = cost(all) − cost(before k) − cost(from k on)

    σ² is the variance that least squares leaves of the n readings, from a constant, the inputs and,
    where they are worth their penalty, a slope and the segment's own past. A trend or a slow wander
    is therefore no change. The outputs' costs are added.

    Outliers, up to three in a row, are left out, and heavy tails lower the scores. If there are no
    inputs, a growth curve is segmented by its logarithm, and a steady season of up to 31 rows is
    subtracted. `robust = false` turns all that off. Every segment then has all `order` lags and no
    slope, and the score is half of equation 22 in Basseville (1988).

    >>> import fdi
    >>> record = np.random.default_rng(0).normal(size=50) + np.arange(50)
    >>> record[10] += 30
    >>> record[30:] += 1000
    >>> [change.index for change in fdi.segment(record).changes]
    [30]
    """

    kind = "ar_glr"

    class Options(Segmenter.Options):
        order: int | None = Field(None, ge=0, le=100)
        """The most past samples that predict the next. Left out, up to 13, for each output."""
        shortest: int | None = Field(None, ge=2, le=10**9)
        """The fewest readings in a segment. Left out, 5 to 10; more with inputs or `order`."""
        robust: bool = True
        """Whether to allow for outliers, heavy tails and trends. If not, it is the plain ratio."""

    options: Options
    _models: list[Autoregressions]

    def setup(self) -> None:
        split, options = len(self.plant.inputs), self.options
        inputs = _held(_standardised(self.values[:, :split]))
        columns = zip(self.plant.outputs, self.values[:, split:].T, strict=True)
        by_name = {name: self._first_model(signal, inputs) for name, signal in columns}
        usable = [each for each in by_name.values() if each is not None]
        if not usable:
            raise DataError("the record has too few readings in a row to make two segments")
        if left_out := [name for name, each in by_name.items() if each is None]:
            warn(f"not segmented, for having too few readings in a row: {', '.join(left_out)}")
        # A constant output would only raise the penalty.
        self._models = [each for each in usable if np.nanstd(each.signal) > 0] or usable[:1]
        self._together = _moving_together(self._models)
        if options.robust or options.order is None:
            self._learn_noise()

    def costs(self, start: int, stop: int, backwards: bool) -> FloatArray:
        total, fewest = np.zeros(stop - start + 1), stop - start + 1
        for model in self._models:
            costs, rows = model.costs(start, stop, backwards)
            total, fewest = total + costs, min(fewest, rows)
        total[:fewest] = np.inf
        return total

    def penalty_for(self, alpha: float) -> float:
        """Twice the score is nearly χ², and `alpha` is shared among the rows."""
        from scipy.special import chdtri, digamma

        rows = max(np.sum(~np.isnan(each.signal)) for each in self._models)
        freedom = mean = 0.0
        for each in self._models:
            n, size = each.shortest, _FREEDOM_OF_A_WALK * each.persistence
            size += _parameters(each.orders[0], each.inputs)
            freedom += size
            # Bartlett's correction, for the shortest segment. A robust variance needs none.
            mean += size if each.robust else n * (np.log(n / 2) - digamma((n - size + 1) / 2))
        quantile = self._together * chdtri(freedom / self._together, alpha / rows)
        return float(quantile * mean / freedom / 2)

    def _learn_noise(self) -> None:
        """Steps look like a long memory, and a long memory like steps, so try both readings.

        A lenient pass at order 1 finds `many` changes, of which a `few` stand up even to the
        memory of the whole record. The noise is learned between those that explain it better.
        """
        length = len(self.values)
        many = [row for row, _ in self.greedy(None, self.penalty_for(_LENIENT))]
        first = [noise.with_tails(each, many) if each.robust else each for each in self._models]
        self._models = [self._learned(each, []) for each in first]
        if not many:
            return
        strict, lenient = self.penalty_for(_STRICT), self.penalty_for(_LENIENT)
        edges = [0, *many, length]
        # Sifting each between its neighbours first saves a sweep from row 0 for each that falls.
        around = zip(edges, many, edges[2:], strict=False)
        few = [
            row for a, row, b in around if len(many) < _SIFTED_FROM or self._best(a, b)[1] > lenient
        ]
        few = [row for row, _ in self._refined([0, *few, length], strict)]
        of_many = [self._learned(each, many) for each in first]
        of_few = [self._learned(each, few) for each in first] if few else self._models

        def total(changes: list[int], models: list[Autoregressions]) -> float:
            self._models = [a._replace(noise=b.noise) for a, b in zip(models, of_many, strict=True)]
            fit = sum(self.costs(a, b, False)[-1] for a, b in pairwise([0, *changes, length]))
            # The more changes a record has, the less surprising each is.
            return float(fit + lenient * len(changes) - math.lgamma(len(changes) + 1))

        are_many = total(many, of_many) + strict - lenient < total(few, of_few)
        self._models = of_many if are_many else of_few

    def _first_model(self, signal: FloatArray, inputs: FloatArray) -> Autoregressions | None:
        """None if the output has too few readings."""
        options, present = self.options, np.flatnonzero(~np.isnan(signal))
        order = 1 if options.order is None else options.order
        orders = np.unique([0, min(order, 1)] if options.robust else [order])
        shortest = self._shortest(options.order or int(orders[0]), inputs, len(present))
        if len(present) < 2 * shortest:
            return None
        # A slow tag's past is at its own rate.
        stride = int(np.quantile(np.diff(present), 0.5, method="lower"))
        # Either would bend the response to the inputs.
        is_free = options.robust and not inputs.size
        if is_free and cleaning.grows_in_proportion(signal[present]):
            signal = np.log(signal)
        signal = _standardised(signal)
        # The noise of rounding, so that a few equal readings are not a perfect fit.
        floor = max(cleaning.resolution(signal[present]) ** 2 / 12, _LEAST_VARIANCE)
        if is_free:
            signal = cleaning.without_season(signal, stride)
        variance = max(float(np.median(cleaning.local_spread(signal[present]))) ** 2, floor)
        if options.robust:
            signal[present] = cleaning.without_outliers(signal[present], math.sqrt(3 * floor))
        model = Autoregressions(
            signal, inputs, stride, orders, options.robust, shortest, floor, variance
        )
        return model if model.costs(0, len(signal), False)[1] <= len(signal) else None

    def _learned(self, model: Autoregressions, changes: list[int]) -> Autoregressions:
        order = self.options.order
        if order is None:
            order = noise.best_order(model, changes, _HIGHEST_ORDER_TRIED)
            # Unless many segments agree on less, leave room for a change of spectrum.
            if len(changes) < _MANY_CHANGES:
                order = max(order, 2 if model.robust else 1)
        if model.robust:
            orders = np.unique(np.minimum([0, 1, 2, order], order))
            return noise.with_noise(model._replace(orders=orders), changes)
        while order > 1 and (self.options.shortest or math.inf) <= _parameters(order, model.inputs):
            order -= 1
        shortest = self._shortest(order, model.inputs)
        return model._replace(orders=np.array([order]), shortest=shortest)

    def _shortest(self, order: int, inputs: FloatArray, readings: int = 0) -> int:
        parameters, given = _parameters(order, inputs), self.options.shortest
        if given is not None and given <= parameters:
            problem = f"must exceed the {parameters} parameters of a segment at order {order}"
            raise ConfigError(f"{problem}; raise it, or lower `order`", "shortest")
        if self.options.robust and self.options.order is None:
            # A short record cannot afford the usual ten.
            usual = min(readings // _ROWS_PER_SHORTEST_ROW, _FEWEST_ROWS)
            return given or max(parameters + _SPARE_ROWS, usual)
        return given or max(ROWS_PER_PARAMETER * parameters, _FEWEST_ROWS)


def _parameters(order: int, inputs: FloatArray) -> int:
    """The coefficients and the variance."""
    return int((order + 1) * (1 + inputs.shape[1]) + 1)


def _moving_together(models: list[Autoregressions]) -> float:
    """How many outputs' scores may rise as one: the top eigenvalue of their steps' correlation."""
    if len(models) == 1:
        return 1.0
    from scipy.stats import rankdata

    steps = np.column_stack([each.signal - np.roll(each.signal, each.stride) for each in models])
    # Ranks, so that a change that all of them share does not count.
    scores = np.nan_to_num(_standardised(rankdata(steps, axis=0, nan_policy="omit")))
    by_chance = (1 + np.sqrt(len(models) / len(scores))) ** 2 - 1
    return max(float(np.linalg.eigvalsh(scores.T @ scores / len(scores))[-1] - by_chance), 1.0)


def _standardised(values: FloatArray) -> FloatArray:
    masked = np.ma.masked_invalid(values)
    spread = np.ma.filled(masked.std(axis=0), 0.0)
    centred: FloatArray = values - np.ma.filled(masked.mean(axis=0), 0.0)
    return centred / np.where(spread > 0, spread, 1.0)


def _held(inputs: FloatArray) -> FloatArray:
    """A missing input holds its last value, and one that never has any is 0."""
    latest = np.where(np.isnan(inputs), 0, np.arange(len(inputs))[:, None])
    held = np.take_along_axis(inputs, np.maximum.accumulate(latest), axis=0)
    return np.ascontiguousarray(np.where(np.isnan(inputs).all(axis=0), 0.0, held))
