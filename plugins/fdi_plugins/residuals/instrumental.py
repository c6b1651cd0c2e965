"""The instrumental statistic, for vibration under unknown excitation.

It differs from the survey's in four ways. The sum fades, so that it runs online. The first
instrument is at lag d and not p, to allow for sensor noise and coloured forces. The terms are
weighted. And Σ, which the survey does not spell out, comes from the centred terms with their lagged
cross products.

The sum does not locate a change, so an alarm's onset is the alarm itself; `sensitivity` dates it.
If no output ever has p + 1 values in a row, there is no residual. Thresholds from a record of less
than 30 times `memory` err well on the quiet side.
"""

from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import Field

from fdi.contracts import (
    BoolArray,
    ConfigError,
    FloatArray,
    IntArray,
    Matrix,
    ResidualGenerator,
    State,
    Vector,
    compiled,
    vector,
)
from fdi_plugins.numerics.local_approach.ar_part import ar_part, fit_ar_part
from fdi_plugins.numerics.local_approach.arma import companion
from fdi_plugins.numerics.local_approach.base import LocalResidual, ar_matrices, check_size
from fdi_plugins.numerics.local_approach.instrumental_sum import InstrumentalSum

_STRETCHES_PER_COMPONENT = 10
_SHORTEST_DEFAULT_MEMORY = 1000
_PATIENCE = 100
_SUBSETS_KEPT = 16


class Instrumental(ResidualGenerator):
    """Sees a change of poles or mode shapes, and not one of the excitation. Use it with `chi2`.

        W = y(t) − A₁ y(t−1) − … − Aₚ y(t−p),    Z = y(t−d), …, y(t−d−N+1)
        U = Σ W ⊗ Z,    z = Σ^(−1/2) U,    so that ‖z‖² = U′ Σ⁻¹ U

    W is a moving average of the excitation, so it is uncorrelated with the older outputs Z (the
    instruments) for as long as the AR part holds; d = p + 1 + `excitation_memory`. The sum U fades
    over `memory` samples, and each term is divided by the recent power of W, so that a storm does
    not drown the calm after it. U's covariance Σ comes from the same terms, so z stays near N(0, I)
    when the excitation changes. Inputs count as unknown excitation.

    z is already a sum, so rules that sum it again, such as `glr`, gain nothing. A missing output
    pauses it, and after 100 samples a test on the other outputs stands in. Equations (33) and (34)
    of Basseville (1988), made recursive.
    """

    kind = "instrumental"
    strict_state = True

    class Options(ResidualGenerator.Options):
        order: int | None = Field(None, ge=1, le=200)
        """p: twice the number of modes, over the number of outputs. Left out: the lowest to fit."""
        A: list[Matrix] | None = None
        """A₁ to Aₚ, each outputs × outputs. Left out: the model's, or learned by `fit`."""
        y0: Vector | None = None
        """The outputs' means. Left out: learned by `fit`, the model's, or 0."""
        instruments: int | None = Field(None, ge=1, le=200)
        """N, the number of older outputs in Z. Left out, it is p."""
        excitation_memory: int = Field(8, ge=0, le=1000)
        """Over how many samples the excitation may be correlated with itself. A longer setting
        loses the well-damped modes."""
        memory: int | None = Field(None, ge=100, le=10**8)
        """Longer sees smaller changes, but later. Left out: 10 d per component, at least 1,000."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        options, model = self.options, self.plant.model
        outputs = healthy[:, len(self.plant.inputs) :]
        # An ARX model has taken the colour of the healthy excitation for part of the plant.
        if options.A or (model is not None and model.kind != "arx"):
            is_seen = not np.isnan(outputs).all(axis=0).any()
            return {"y0": options.y0 or np.nanmean(outputs, axis=0)} if is_seen else {}
        check_size((options.order or 1) * outputs.shape[1] ** 2)
        ar, mean = fit_ar_part(outputs, options.order, options.excitation_memory)
        return {"A": ar, "y0": options.y0 or mean}

    def setup(self) -> None:
        options, model, m = self.options, self.plant.model, len(self.plant.outputs)
        if options.A:
            self._ar = ar_matrices(options.A, options.order, m)
        elif model is not None:
            self._ar = ar_part(model.system.A, model.system.C, options.order)
        else:
            raise ConfigError("is required where there is no model; `fit` can learn it", "A")
        self._y0 = vector("y0", options.y0, m, "output")
        if options.y0 is None and model is not None:
            self._y0 = model.system.y0
        self._count = options.instruments or len(self._ar)
        size = self._count * m * m
        check_size(size)
        stretch = size * (len(self._ar) + 1 + options.excitation_memory)
        self._memory = options.memory or max(
            _STRETCHES_PER_COMPONENT * stretch, _SHORTEST_DEFAULT_MEMORY
        )
        if self._memory < 3 * stretch:
            problem = f"must be at least {3 * stretch} to estimate Σ for {size} components"
            raise ConfigError(problem, "memory")
        self._sum = InstrumentalSum(self._ar, self._count, options.excitation_memory, self._memory)
        self._sum_over = lru_cache(_SUBSETS_KEPT)(self._reduced_sum)
        self.state.store, self.state.reduced_store = self._sum.new_store(), np.zeros(0)
        self.state.counters = np.zeros((2, m), dtype=np.int64)
        self.state.working = np.ones(m, dtype=bool)
        # Some output always works, since time passes only while one does.
        self.state.declare("counters", valid=lambda saved: not saved.counters[1].all())
        self.state.declare("reduced_store", shape=self._reduced_shape)

    def describe(self) -> LocalResidual:
        return LocalResidual(
            tuple(f"u{i + 1}" for i in range(self._sum.size)),
            ar=self._ar,
            jacobian=lambda values: self._sum.jacobian(self._centred(values)),
            batches=lambda values, _, changes: self._sum.batches(self._centred(values), changes),
            parameters=self._ar.size,
            coefficients=lambda system: ar_part(system.A, system.C, len(self._ar), self._ar),
            memory=self._memory,
        )

    def process(self, values: FloatArray) -> FloatArray:
        state, outputs = self.state, self._centred(values)
        residuals = self._sum.run(state.store, outputs)
        working = np.empty(outputs.shape, dtype=bool)
        if _find_working(outputs, len(self._ar) + 1, state.counters, working):
            state.working |= len(values) > 0
            return residuals
        changes = np.flatnonzero(np.diff(working, axis=0).any(axis=1)) + 1
        for start, stop in pairwise([0, *changes, len(values)]):
            subset = working[start]
            if not subset.all():
                reduced = self._sum_over(tuple(np.flatnonzero(subset)))
                if np.any(subset != state.working):
                    state.reduced_store = reduced.new_store()
                found = reduced.run(state.reduced_store, outputs[start:stop, subset])
                residuals[start:stop, : reduced.size] = found
            state.working[:] = subset
        return residuals

    def _centred(self, values: FloatArray) -> FloatArray:
        return values[:, len(self.plant.inputs) :] - self._y0

    def _reduced_shape(self, saved: State) -> tuple[int, ...]:
        if saved.working.all():  # what an earlier outage left is not read again
            return (len(saved.reduced_store),)
        return self._sum_over(tuple(np.flatnonzero(saved.working))).new_store().shape

    def _reduced_sum(self, subset: tuple[int, ...]) -> InstrumentalSum:
        """The same test on some of the outputs, which takes a higher order."""
        order, m, _ = self._ar.shape
        ar = ar_part(companion(self._ar), np.eye(m, order * m)[list(subset)])
        count = self._count * m // len(subset)
        return InstrumentalSum(ar, count, self.options.excitation_memory, self._memory)


@compiled
def _find_working(outputs: FloatArray, needed: int, counters: IntArray, working: BoolArray) -> bool:
    """Marks the outputs that lately had `needed` values in a row. Returns whether all did.

    Time passes only while some output has such a run, so a gap in all of them changes nothing.
    """
    runs, waits, are_all_working = counters[0], counters[1], True
    for t in range(len(outputs)):
        passed = 0
        for i in range(len(runs)):
            runs[i] = 0 if np.isnan(outputs[t, i]) else min(runs[i] + 1, needed)
            if runs[i] == needed:
                passed = 1
        for i in range(len(runs)):
            waits[i] = 0 if runs[i] == needed else min(waits[i] + passed, _PATIENCE)
            working[t, i] = waits[i] < _PATIENCE
            are_all_working = are_all_working and working[t, i]
    return are_all_working
