"""A kernel test for any change in distribution, over several memories at once.

The features are bounded, so a huge fault is seen no sooner than a large one. The onset is the
likeliest start of a shift in the leading view's mean, within four memories and at most 1,024
samples back. Dependence between samples is left to calibration.

The reference is saved with the detector, and `calibrate` leaves it as it is.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from fdi.contracts import Change, DecisionRule, FloatArray, IntArray, compiled
from fdi_plugins.numerics.kernels.nystrom import KernelFeatures
from fdi_plugins.numerics.kernels.reference_sample import Reference, learn_reference, reference_for

_MEMORIES_SEARCHED = 4
_LONGEST_SEARCH = 1024


class Kernel(DecisionRule):
    """A kernel test for any change in the residual's distribution, at several time scales.

        m = m + (φ(z) − m) / memory,    u = ‖m‖² / E‖m‖²,    score = ν/2 · (u − 1 − ln u)

    φ holds Gaussian-kernel features (Nyström's method), centred and whitened on a healthy reference
    sample. Their moving average m stays near zero on a healthy plant, and ‖m‖ is a regularised
    maximum mean discrepancy between the recent past and the reference. With the degrees of freedom
    ν from the variance of u, a score is roughly −log of its tail probability, or 0 where u < 1.

    The statistic is the largest score over the memories and over two views: the components one by
    one, and jointly. The joint view needs complete rows, so a change in dependence alone goes
    unseen while a sensor is out. Each component is scaled by its spread in the reference, so units
    do not matter.

    >>> import fdi
    >>> rule = {"kind": "kernel", "threshold": 10}
    >>> detector = fdi.load({"signals": {"outputs": ["y"]}, "monitors": [{"decision": rule}]})
    >>> healthy = np.random.default_rng(0).standard_normal(200)
    >>> detector.run([*healthy, *[-3, 3] * 5]).events[0].onset_index
    200
    """

    kind = "kernel"
    strict_state = True
    accepts = ("standard", "llr", "raw")
    sees_spread = True
    recovers = True

    class Options(DecisionRule.Options):
        memories: tuple[Annotated[float, Field(ge=1, le=1e6)], ...] = Field(
            (4.0, 16.0, 64.0, 256.0), min_length=1, max_length=16
        )
        """The averages' time constants, in samples: short for gross changes, long for faint."""
        reference: Reference | None = None
        """Rows of healthy residuals. Left out: learned by `fit`, or drawn from N(0, I)."""
        seed: int = Field(0, ge=0)
        """The seed for choosing or drawing the reference."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        return {"reference": self.options.reference or learn_reference(healthy, self.options.seed)}

    def setup(self) -> None:
        reference = reference_for(self.options.reference, self.residual, self.options.seed)
        self._features = KernelFeatures(reference)
        self._weights = 1 / np.array(self.options.memories)
        views = np.split(self._features(reference), self._features.edges[1:-1], axis=1)
        laws = [_healthy_law(view, self._weights) for view in views]
        self._expected, self._freedom = map(np.array, zip(*laws, strict=True))
        searched = min(int(_MEMORIES_SEARCHED * max(self.options.memories)), _LONGEST_SEARCH)
        self.state.means = np.zeros((len(self._weights), self._features.edges[-1]))
        self.state.leader = np.zeros(2, dtype=np.int64)  # the view and memory that score highest
        self.state.recent = np.zeros((searched, self.residual.size))  # a ring
        self.state.count = 0
        self.state.declare("leader", high=(len(views) - 1, len(self._weights) - 1))

    def process(self, residuals: FloatArray) -> FloatArray:
        statistics, state = np.empty(len(residuals)), self.state
        for rows, features in self._features.in_chunks(residuals):
            _score(
                np.ascontiguousarray(features),
                residuals[rows],
                self._features.edges,
                self._weights,
                self._expected,
                self._freedom,
                2 * self.held_threshold,
                state.means,
                state.leader,
                statistics[rows],
            )
        state.count += len(residuals)
        latest = residuals[-len(state.recent) :]
        state.recent[np.arange(state.count - len(latest), state.count) % len(state.recent)] = latest
        return statistics

    def change(self) -> Change:
        state, edges = self.state, self._features.edges
        view, memory = state.leader
        length = min(_MEMORIES_SEARCHED / self._weights[memory], len(state.recent), state.count)
        if length == 0:
            return Change()
        backwards = state.recent[(state.count - 1 - np.arange(int(length))) % len(state.recent)]
        features = self._features(backwards)[:, edges[view] : edges[view + 1]]
        counts = np.maximum(np.cumsum(features.any(axis=1)), 1)
        return Change(age=int(np.argmax(np.sum(features.cumsum(axis=0) ** 2, axis=1) / counts)))

    def clear_below(self, threshold: float) -> float:
        return threshold / 2


def _healthy_law(features: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each weight, the mean of ‖m‖² and the degrees of freedom of the χ² with its spread."""
    rows = len(features)
    squares = weights / (2 - weights)
    fourths = weights**4 / (1 - (1 - weights) ** 4)
    lengths = np.sum(features**2, axis=1)
    # The floors serve a reference that never varies.
    trace = max(float(lengths.mean()), 1.0)
    gaussian = 2 * max(float(np.sum((features.T @ features / rows) ** 2)), 1.0)
    variance = gaussian * (squares**2 - fourths) + max(float(lengths.var()), gaussian) * fourths
    # The reference's own mean is off by a variance of 1/rows, which calibration on the same
    # record cannot see. Allowing for it twice keeps the long memories from adding false alarms.
    return trace * (squares + 2 / rows), 2 * (trace * squares) ** 2 / variance


@compiled
def _score(
    features: FloatArray,
    residuals: FloatArray,
    edges: IntArray,
    weights: FloatArray,
    expected: FloatArray,
    freedom: FloatArray,
    ceiling: float,
    means: FloatArray,
    leader: IntArray,
    statistics: FloatArray,
) -> None:
    for t in range(len(features)):
        seen = False
        for i in range(residuals.shape[1]):
            seen |= not np.isnan(residuals[t, i])
        statistics[t] = 0.0 if seen else np.nan
        for view in range(len(edges) - 1 if seen else 0):
            # Unsigned indices need no check for wrapping, so that the loop vectorises.
            first, last = np.uint64(edges[view]), np.uint64(edges[view + 1])
            for k in range(len(weights)):
                total, weight = 0.0, weights[k]
                for j in range(first, last):
                    mean = means[k, j] + weight * (features[t, j] - means[k, j])
                    means[k, j] = mean
                    total += mean * mean
                u = total / expected[view, k]
                if u <= 1:
                    continue
                score = freedom[view, k] / 2 * (u - 1 - np.log(u))
                if score > statistics[t]:
                    statistics[t], leader[0], leader[1] = score, view, k
                if score > ceiling > 0:
                    # One Newton step towards the ceiling, so that it falls soon after the fault.
                    shrink = np.sqrt(1 - 2 * (score - ceiling) / (freedom[view, k] * (u - 1)))
                    for j in range(first, last):
                        means[k, j] *= shrink
