"""The kernel CUSUM of Flynn and Yoo.

A pair is compared on the components that both samples have; the others are 0 in both. While an
alarm is held, Z stops at twice the threshold. With a small `delta`, Z is nearly a random walk when
healthy, so its onset is rough, and a held alarm takes about as long to clear as a false one takes
to come.

A detector whose kernel is a function cannot be saved. The function is called twice for each sample,
so it wants a numeric threshold or a short simulation: `{"kind": "auto", "samples": 100_000}`.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainValidator, WithJsonSchema

from fdi.contracts import (
    Change,
    ConfigError,
    DecisionRule,
    FloatArray,
    IntArray,
    compiled,
    suggest,
)
from fdi_plugins.numerics.kernels.reference_sample import (
    Reference,
    learn_reference,
    median_distance,
    private_rng,
    reference_for,
)

_NAMES = ("gaussian", "laplace")


def _name_or_function(value: Any) -> Any:
    if callable(value) or (isinstance(value, str) and value in _NAMES):
        return value
    raise ValueError(f"is neither a kernel's name nor a function; {suggest(str(value), _NAMES)}")


_Kernel = Annotated[
    Literal["gaussian", "laplace"] | Callable[[FloatArray, FloatArray], float],
    PlainValidator(_name_or_function),
    WithJsonSchema({"enum": list(_NAMES)}),
]


class KernelCusum(DecisionRule):
    """A CUSUM of kernel discrepancies, for any change in distribution (Flynn and Yoo, 2019).

    Each residual x is matched with a random draw y from the reference. At every second sample,

        Z = max(0, Z + k(x′, x) + k(y′, y) − k(x′, y) − k(x, y′) − delta)

    where ′ marks the sample before. It finds changes whose squared maximum mean discrepancy d²
    exceeds `delta`. The onset is the sample after Z was last zero. For independent samples, a
    threshold h and a kernel no larger than K, the paper guarantees:

        mean time to a false alarm ≥ 2 exp(h/4K · ln(1 + delta/4K))
        mean delay ≤ 2h/(d² − delta) + 8K²/(d² − delta)²

    `KernelCusum.false_alarm_bound` and `delay_bound` compute these. The first is far too loose to
    set a threshold by, so thresholds are simulated.

    >>> round(KernelCusum.false_alarm_bound(threshold=12_740, delta=2**-7))
    1000
    """

    kind = "kcusum"
    strict_state = True
    accepts = ("standard", "llr", "raw")
    sees_spread = True
    recovers = True

    class Options(DecisionRule.Options):
        delta: float = Field(2**-7, gt=0)
        """The smallest squared maximum mean discrepancy that matters."""
        bandwidth: float | None = Field(None, gt=0)
        """σ, in the residual's units. Left out, the median distance between reference rows."""
        kernel: _Kernel = "gaussian"
        """`gaussian`, exp(−‖x−y‖²/2σ²); `laplace`, exp(−‖x−y‖/σ); or in Python any k(x, y)."""
        reference: Reference | None = None
        """Rows of healthy residuals. Left out: learned by `fit`, or drawn from N(0, I)."""
        seed: int = Field(0, ge=0)
        """The seed of the draws from the reference."""

    options: Options

    @staticmethod
    def false_alarm_bound(threshold: float, delta: float, supremum: float = 1.0) -> float:
        """The mean time to a false alarm is at least this, if the kernel is at most `supremum`.

        It is a guarantee, and far too loose to set a threshold by.
        """
        exponent = threshold / (4 * supremum) * math.log1p(delta / (4 * supremum))
        with np.errstate(over="ignore"):
            return float(2 * np.exp(exponent))

    @staticmethod
    def delay_bound(
        threshold: float, delta: float, squared_mmd: float, supremum: float = 1.0
    ) -> float:
        """The worst mean delay is at most this, for a change of that squared discrepancy."""
        drift = squared_mmd - delta
        return 2 * threshold / drift + 8 * (supremum / drift) ** 2 if drift > 0 else math.inf

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        return {"reference": self.options.reference or learn_reference(healthy, self.options.seed)}

    def setup(self) -> None:
        options = self.options
        if callable(options.kernel) and options.bandwidth is not None:
            raise ConfigError("does not apply to a kernel that is a function", "bandwidth")
        if not callable(options.kernel) and options.delta >= 2:
            raise ConfigError("must be below 2, the largest discrepancy of this kernel", "delta")
        self._reference = reference_for(options.reference, self.residual, options.seed)
        self._bandwidth = options.bandwidth or median_distance(self._reference)
        self.state.rng = private_rng(options.seed)
        self.state.waiting = np.full((2, self.residual.size), np.nan)  # x′ and y′
        self.state.total = 0.0
        self.state.length = 0

    def process(self, residuals: FloatArray) -> FloatArray:
        state, count = self.state, len(residuals)
        pairs = np.empty((4, (count + 1) // 2, self.residual.size))
        ends = np.empty(pairs.shape[1], dtype=np.int64)
        found = _pair_up(residuals, self._draw(count), state.waiting, pairs, ends)
        (x0, y0, x1, y1), k = pairs[:, :found], self._kernel
        steps = k(x0, x1) + k(y0, y1) - k(x0, y1) - k(x1, y0) - self.options.delta
        statistics, ceiling = np.empty(count), 2 * self.held_threshold
        state.total, state.length = _accumulate(
            steps, ends, ceiling, state.total, state.length, statistics
        )
        return statistics

    def change(self) -> Change:
        return Change(age=max(int(self.state.length) - 1, 0))

    def clear_below(self, threshold: float) -> float:
        return threshold / 2

    def _draw(self, count: int) -> FloatArray:
        """One draw for each row, used or not, so that the cutting of the stream cannot matter."""
        rng: np.random.Generator = self.state.rng
        if self.options.reference is None:
            return rng.standard_normal((count, self.residual.size))
        return self._reference[(rng.random(count) * len(self._reference)).astype(np.int64)]

    def _kernel(self, left: FloatArray, right: FloatArray) -> FloatArray:
        kernel = self.options.kernel
        if callable(kernel):
            return _call(kernel, left, right)
        difference = (left - right) / self._bandwidth
        squares = np.einsum("ij,ij->i", difference, difference)
        values: FloatArray = np.exp(-squares / 2 if kernel == "gaussian" else -np.sqrt(squares))
        return values


def _call(
    kernel: Callable[[FloatArray, FloatArray], float], left: FloatArray, right: FloatArray
) -> FloatArray:
    values = np.array(list(map(kernel, left.copy(), right.copy())))
    if values.dtype.kind not in "biuf" or values.size != len(left) or not np.isfinite(values).all():
        raise ConfigError("must return one finite number for two vectors", "kernel")
    return values.astype(float).ravel()


@compiled
def _pair_up(
    residuals: FloatArray, draws: FloatArray, waiting: FloatArray, pairs: FloatArray, ends: IntArray
) -> int:
    """Fill `pairs` with x′, y′, x and y, and `ends` with the row of each x. Returns how many.

    A component that either sample lacks is 0 in all four. A row that shares none with the
    waiting sample joins it, so that sensors which take turns are still watched.
    """
    found, size = 0, residuals.shape[1]
    for t in range(len(residuals)):
        overlaps = False
        for i in range(size):
            overlaps |= not np.isnan(residuals[t, i] - waiting[0, i])
        for i in range(size):
            if overlaps:
                shared = not np.isnan(residuals[t, i] - waiting[0, i])
                pairs[0, found, i] = waiting[0, i] if shared else 0.0
                pairs[1, found, i] = waiting[1, i] if shared else 0.0
                pairs[2, found, i] = residuals[t, i] if shared else 0.0
                pairs[3, found, i] = draws[t, i] if shared else 0.0
                waiting[0, i] = np.nan
            elif not np.isnan(residuals[t, i]):
                waiting[0, i], waiting[1, i] = residuals[t, i], draws[t, i]
        if overlaps:
            ends[found] = t
            found += 1
    return found


@compiled
def _accumulate(
    steps: FloatArray,
    ends: IntArray,
    ceiling: float,
    total: float,
    length: int,
    statistics: FloatArray,
) -> tuple[float, int]:
    pair = 0
    for t in range(len(statistics)):
        length += 1
        if pair < len(steps) and ends[pair] == t:
            total = max(total + steps[pair], 0.0)
            length = length if total > 0 else 0
            pair += 1
        statistics[t] = total
        total = min(total, ceiling)
    return total, length
