"""A zero-order hold for inputs that are seldom logged."""

from typing import Any

import numpy as np

from fdi.contracts import FloatArray, IntArray, Preprocessor, Rows, compiled


class ZeroOrderHold(Preprocessor):
    """Gives a missing input its last value, as a set point that is logged on change needs.

        u(t) = u(t−1)    if u(t) is missing

    Without it, a filter trusts an input less the longer it is missing. `fit` lists the inputs that
    are missing in over a third of the rows.
    """

    kind = "zero_order_hold"
    strict_state = True
    same_in_blocks = True

    class Options(Preprocessor.Options):
        signals: tuple[str, ...] | None = None
        """The inputs whose last value holds. Left out, `fit` finds them."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        if self.options.signals is not None:
            return {}
        inputs, outputs = np.hsplit(np.isnan(healthy.values), [len(self.plant.inputs)])
        missing = inputs[~outputs.all(axis=1)]
        is_sparse = missing.sum(axis=0) > len(missing) / 3
        return {"signals": [self.plant.inputs[i] for i in np.flatnonzero(is_sparse)]}

    def setup(self) -> None:
        columns = self.plant.columns(self.options.signals or (), among=self.plant.inputs)
        self._columns = np.array(columns, dtype=np.int64)
        self.state.last = np.full(len(self.plant.signals), np.nan)

    def process(self, rows: Rows) -> None:
        _hold(rows.values, self._columns, self.state.last)

    def remarks(self) -> dict[str, str]:
        remark = "is seldom logged, so its last value holds"
        return dict.fromkeys(self.options.signals or (), remark)


@compiled
def _hold(values: FloatArray, columns: IntArray, last: FloatArray) -> None:
    for t in range(len(values)):
        for i in columns:
            if not np.isnan(values[t, i]):
                last[i] = values[t, i]
            values[t, i] = last[i]
