"""Gaussian-kernel features that have mean zero and are nearly white on a reference sample."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from fdi.contracts import FloatArray
from fdi_plugins.numerics.kernels.reference_sample import distinct_rows, median_distance

_JOINT_LANDMARKS = 64
# A component's landmarks reach its 1% tails, closer together than a bandwidth if it is normal.
_QUANTILES = ndtr(np.linspace(-2.33, 2.33, 8))
# Directions with less than this share of the largest variance live on a few rare samples.
_RIDGE = 0.01
_ROWS_PER_FEATURE = 20
# Keeps the kernel matrices in the processor's cache.
_CHUNK = 512


class KernelFeatures:
    """Two views of a residual: its components one by one, and all of them jointly.

    The first sees any change in a component's own law, and needs no other to be present. The
    second sees changes in how they depend on each other. `edges` bound each view's columns.
    """

    def __init__(self, reference: FloatArray) -> None:
        self._centre, varies = reference.mean(axis=0), np.ptp(reference, axis=0) > 0
        self._scale = np.where(varies, reference.std(axis=0), 1.0)
        sample = (reference - self._centre) / self._scale
        columns = [column[:, None] for column in sample.T]
        landmarks = [np.quantile(np.unique(column), _QUANTILES)[:, None] for column in columns]
        self._views = [_Nystrom(columns, landmarks)]
        if len(columns) > 1:
            self._views.append(_Nystrom([sample], [distinct_rows(sample, _JOINT_LANDMARKS)]))
        self.edges = np.cumsum([0, *(view.size for view in self._views)])

    def __call__(self, residuals: FloatArray) -> FloatArray:
        """A row of features for each residual. One that needs a missing cell is 0."""
        return np.concatenate([features for _, features in self.in_chunks(residuals)])

    def in_chunks(self, residuals: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        for start in range(0, len(residuals), _CHUNK):
            rows = slice(start, start + _CHUNK)
            points = (residuals[rows] - self._centre) / self._scale
            yield rows, np.concatenate([view(points) for view in self._views], axis=1)


class _Nystrom:
    """Whitened Nyström features for each of some equally wide groups of components."""

    def __init__(self, samples: list[FloatArray], landmarks: list[FloatArray]) -> None:
        self._bandwidths = np.array([median_distance(sample) for sample in samples])[:, None, None]
        marks = np.array(landmarks) / self._bandwidths
        # −‖x − l‖²/2 is the product of (x, ‖x‖², 1) with (l, −1/2, −‖l‖²/2).
        squares = np.sum(marks**2, axis=2, keepdims=True)
        self._marks = np.concatenate([marks, np.full_like(squares, -0.5), -squares / 2], axis=2)
        similarities = self._similarities(np.array(samples).transpose(0, 2, 1))
        self._means = similarities.mean(axis=2, keepdims=True)
        grams = self._similarities(np.array(landmarks).transpose(0, 2, 1))
        maps = list(map(_whitening, grams, similarities - self._means))
        rank = max(map(len, maps))
        self._maps = np.array([np.pad(each, ((0, rank - len(each)), (0, 0))) for each in maps])
        self.size = len(maps) * rank

    def __call__(self, points: FloatArray) -> FloatArray:
        similarities = self._similarities(points.T.reshape(len(self._maps), -1, len(points)))
        similarities -= self._means
        features: FloatArray = (self._maps @ similarities).reshape(self.size, -1)
        features[np.isnan(features)] = 0.0
        return features.T

    def _similarities(self, points: FloatArray) -> FloatArray:
        """From groups × components × samples to groups × landmarks × samples."""
        points = points / self._bandwidths
        squares = np.sum(points**2, axis=1, keepdims=True)
        lifted = np.concatenate([points, squares, np.ones_like(squares)], axis=1)
        exponents: FloatArray = self._marks @ lifted
        return np.exp(exponents, out=exponents)


def _whitening(gram: FloatArray, centred: FloatArray) -> FloatArray:
    """The map from centred similarities to the leading kernel principal components."""
    rows = centred.shape[1]
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-8 * values[-1]
    basis = (vectors[:, kept] / np.sqrt(values[kept])).T
    variances, directions = np.linalg.eigh(basis @ (centred @ centred.T / rows) @ basis.T)
    ridge = max(_RIDGE * variances[-1], 1 / rows)
    rank = max(min(int(np.sum(variances > ridge)), rows // _ROWS_PER_FEATURE), 1)
    maps: FloatArray = (directions[:, -rank:] / np.sqrt(variances[-rank:] + ridge)).T @ basis
    # An eigenvector's sign is arbitrary, but a snapshot must mean the same on another machine.
    maps[maps @ np.arange(1, len(gram) + 1) < 0] *= -1
    return maps
