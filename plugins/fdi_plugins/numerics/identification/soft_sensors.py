"""A ridge regression of every output on the other signals, all from one matrix of moments.

If P is the inverse of the penalised moments and g are one signal's features, the first column of
P[:, g] P[g, g]⁻¹ turns a row of features into that signal's error given all the other signals.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fdi.contracts import BoolArray, DataError, FloatArray, IntArray
from fdi_plugins.numerics.identification.features import BLOCKS, KNOTS, Features

FOLDS = 5
_PENALTIES = (1e4, 10.0, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-5)
# Of two fits that come this close on held-out rows, the simpler holds better on a changed plant.
_PENALTY_SLACK, _CLEARLY_SMALLER = 1.3, 0.8
_FEWEST_ROWS, _ROWS_PER_FEATURE, _MOST_FEATURES = 2 * FOLDS, 10, 800
_SMOOTHING, _ROWS_IN_A_PIECE = 8, 512


class View(NamedTuple):
    """Which features a prediction may use."""

    others: bool
    curves: bool
    lags: bool

    @property
    def blocks(self) -> list[int]:
        hinges, means = range(1, 1 + KNOTS), range(1 + KNOTS, BLOCKS)
        return [0, *(hinges if self.curves else ()), *(means if self.lags else ())]


VIEWS = {
    "inputs": View(others=False, curves=False, lags=True),
    "inputs, curved": View(others=False, curves=True, lags=True),
    "all": View(others=True, curves=False, lags=False),
    "all, curved": View(others=True, curves=True, lags=False),
    "all, lagged": View(others=True, curves=False, lags=True),
    "all, curved and lagged": View(others=True, curves=True, lags=True),
}
"""From the simplest to the richest."""


class Choice(NamedTuple):
    view: str
    penalty: float
    errors: FloatArray
    """On rows that the fit did not see, in their order."""


class Regressions:
    """The outputs `targets`, fitted on the `rows` where all of `signals` have fresh readings."""

    def __init__(
        self, features: Features, rows: IntArray, signals: IntArray, targets: IntArray, inputs: int
    ) -> None:
        self.signals, self.targets, self._n_inputs = signals, targets, inputs
        self._width = features.values.shape[2]
        self._values, self._folds = features.values, np.array_split(rows, FOLDS)
        self._moments: FloatArray = np.array(
            [sum(own.T @ own for own in self._pieces(fold)) for fold in self._folds]
        )
        self._total: FloatArray = np.sum(self._moments, axis=0)

    def choose(self, views: Sequence[str]) -> list[Choice]:
        """For each target, the view in which the smallest bias stands out of the held-out errors.

        A bias planted on the target passes whole into its error, so that is the view whose errors
        have the smallest extremes. A richer one must also be better in all folds but one.
        """
        best = self._validate(views[0])
        for name in views[1:]:
            size, rows = len(self._columns(VIEWS[name])), self._total[-1, -1]
            is_plain = len(VIEWS[name].blocks) == 1
            if is_plain or size <= min(_MOST_FEATURES, rows / _ROWS_PER_FEATURE):
                pairs = zip(best, self._validate(name), strict=True)
                best = [rich if _is_clearly_better(rich, plain) else plain for plain, rich in pairs]
        return best

    def weights(self, views: Sequence[str], penalties: Sequence[float]) -> FloatArray:
        """Targets × (all features, then a constant): what turns them into each target's error."""
        places = (np.arange(BLOCKS)[:, None] * self._width + self.signals).ravel()
        weights = np.zeros((len(self.targets), BLOCKS * self._width + 1))
        wanted = list(zip(views, penalties, strict=True))
        for view, penalty in set(wanted):
            own = np.flatnonzero([pair == (view, penalty) for pair in wanted])
            found = self._solve(self._total, VIEWS[view], penalty)[:, own]
            weights[np.ix_(own, np.append(places, -1))] = found.T
        return weights

    def _validate(self, name: str) -> list[Choice]:
        view = VIEWS[name]
        fits = np.array(
            [[self._solve(self._total - own, view, p) for own in self._moments] for p in _PENALTIES]
        )
        losses = np.sum(fits * (self._moments @ fits), axis=(1, 2)).clip(1e-12)
        chosen = np.argmax(losses <= _PENALTY_SLACK * losses.min(axis=0), axis=0)
        kept = fits[chosen, :, :, np.arange(len(chosen))]
        folds = enumerate(self._folds)
        errors = np.hstack([kept[:, n] @ own.T for n, fold in folds for own in self._pieces(fold)])
        return [Choice(name, _PENALTIES[n], own) for n, own in zip(chosen, errors, strict=True)]

    def _pieces(self, rows: IntArray) -> Iterator[FloatArray]:
        """The signals' features and a constant, in pieces that stay in the cache."""
        for start in range(0, len(rows), _ROWS_IN_A_PIECE):
            values = self._values[rows[start : start + _ROWS_IN_A_PIECE]]
            values = values if len(self.signals) == self._width else values.take(self.signals, 2)
            yield np.column_stack([values.reshape(len(values), -1), np.ones(len(values))])

    def _columns(self, view: View) -> IntArray:
        allowed = np.flatnonzero((self.signals < self._n_inputs) | view.others)
        return np.ravel(np.array(view.blocks)[:, None] * len(self.signals) + allowed)

    def _solve(self, moments: FloatArray, view: View, penalty: float) -> FloatArray:
        columns = np.append(self._columns(view), len(moments) - 1)
        ridge = np.append(np.full(len(columns) - 1, penalty * moments[-1, -1]), 0.0)
        inverse = np.linalg.inv(moments[np.ix_(columns, columns)] + np.diag(ridge))
        own = np.searchsorted(self.signals, self.targets)
        weights = np.zeros((len(moments), len(own)))
        if not view.others:
            weights[columns] = -inverse @ moments[np.ix_(columns, own)]
            weights[own, np.arange(len(own))] = 1
            return weights
        groups = own[:, None] + np.arange(len(view.blocks)) * len(self.signals)
        first = np.linalg.inv(inverse[groups[:, :, None], groups[:, None, :]])[:, :, 0]
        weights[columns] = np.einsum("ftb,tb->ft", inverse[:, groups], first)
        return weights


def regressions(
    features: Features, is_fresh: BoolArray, shared: IntArray, n_inputs: int
) -> Iterator[Regressions]:
    """One for the `shared` signals, which predict each other, and one for each other output."""
    complete = is_fresh[:, shared].all(axis=1) & (features.ages[:, n_inputs:] == 0).any(axis=1)
    if len(targets := shared[shared >= n_inputs]):
        yield Regressions(features, _enough(complete), shared, targets, n_inputs)
    for output in np.setdiff1d(np.arange(n_inputs, is_fresh.shape[1]), shared):
        seen = features.ages[:, output] == 0
        has_company = np.sum(seen & complete) >= max(seen.sum() / 2, _FEWEST_ROWS)
        signals = np.union1d(shared if has_company else shared[:0], [output])
        rows = _enough(seen & complete if has_company else seen)
        yield Regressions(features, rows, signals, np.array([output]), n_inputs)


def shared_signals(is_fresh: BoolArray) -> IntArray:
    """As many signals as have readings together on most rows."""
    is_fresh = is_fresh[is_fresh.any(axis=1)]
    kept = np.argsort(-is_fresh.mean(axis=0), kind="stable")
    together = np.logical_and.accumulate(is_fresh[:, kept], axis=1).mean(axis=0)
    return np.sort(kept[together >= 0.7])


def _enough(rows: BoolArray) -> IntArray:
    if rows.sum() < 2:
        raise DataError("an output has too few healthy values to learn from")
    found = np.flatnonzero(rows)
    return found if len(found) >= FOLDS else np.repeat(found, FOLDS)


def _is_clearly_better(rich: Choice, plain: Choice) -> bool:
    from scipy.signal import lfilter

    def extreme(errors: FloatArray) -> float:
        smoothed = lfilter([1 / _SMOOTHING], [1, 1 / _SMOOTHING - 1], errors)
        return float(np.quantile(np.abs(smoothed), 0.99))

    gains = np.array_split(plain.errors**2 - rich.errors**2, FOLDS)
    is_steady = sum(part.sum() > 0 for part in gains) >= FOLDS - 1
    return is_steady and extreme(rich.errors) < _CLEARLY_SMALLER * extreme(plain.errors)
