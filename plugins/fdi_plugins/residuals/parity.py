"""Parity relations: combinations of recent inputs and outputs that a healthy plant keeps at 0.

‖z‖² is what the newest sample adds to the χ² of the whole parity space. Finding the relations costs
the cube of the window's cells. With cells missing, inputs included, the relations that avoid them
are used, but signatures stay those of a full window.

With `models`, the default order is the first that has a relation within `tolerance`, and each input
is taken to be a lasting level plus white noise, both of size `input_std`. Thresholds, signatures
and decoupling are the nominal model's, so the others raise somewhat more false alarms.

From data, each sensor is checked against its best prediction from the cells before it, and the
signature of an actuator's fault is approximate. An unstable plant's threshold is simulated in
stretches; where that is refused, it must be given or come from healthy data.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field

from fdi.contracts import (
    BoolArray,
    ConfigError,
    DataError,
    Fault,
    FloatArray,
    Matrix,
    Residual,
    ResidualGenerator,
    Vector,
    covariance,
    vector,
)
from fdi_plugins.numerics.parity.parity_space import (
    Window,
    by_robustness,
    data_relations,
    model_relations,
    most_relations,
    window_covariance,
)
from fdi_plugins.numerics.parity.relations import Relations

_HIGHEST_ORDER = 100
_MOST_CELLS = 2000
_MOST_CELLS_SEARCHED = 200
_HIGHEST_ORDER_LEARNED = 8


class Parity(ResidualGenerator):
    """Parity relations over the last `order` + 1 samples, free of the state and of chosen faults.

        Y = O x + T U + G F + noise,    z = V (Y − T U),    V [O G] = 0

    Y, U and F stack the window's outputs, inputs and decoupled faults, and x is its first state.
    Successive windows share most of their relations, so V keeps only those that end at the newest
    sample: at most one for each sensor, named after it, with the least noise and unit covariance.
    Above order 0, z is not white (Chow and Willsky, 1984; Basseville, 1988, section 8.1.2).

    With no model, `fit` learns V from the covariance of the window, and the order by BIC. That
    takes windows with no missing cell, and inputs that move as they will in service.
    """

    kind = "parity"
    strict_state = True

    class Options(ResidualGenerator.Options):
        order: int | None = Field(None, ge=0, le=_HIGHEST_ORDER)
        """How many past samples a relation spans. Left out: the fewest that give every relation."""
        sensors: list[str] | None = Field(None, min_length=1)
        """The outputs to use. Left out: all."""
        decouple: list[str] = Field(default_factory=list)
        """The faults to be blind to, whatever their course. List a disturbance as a fault."""
        models: list[dict[str, Any]] = Field(default_factory=list, max_length=100)
        """Other models that the healthy plant may follow, each as changes to the model's keys."""
        tolerance: float = Field(0.1, gt=0)
        """The most that `models` may add, on average, to a relation's variance of 1."""
        input_std: Vector | None = None
        """How far the inputs move, for `models`: one number or one each. `fit` can learn it."""
        source: Literal["model", "data"] | None = None
        """Where the relations come from. Left out: the model if there is one, else the data."""
        mean: Vector | None = None
        """From data: the healthy mean of the inputs, then the sensors. `fit` learns it."""
        covariance: Matrix | None = None
        """From data: the covariance of a window of them, oldest first. `fit` learns it."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        options, n_inputs = self.options, len(self.plant.inputs)
        rows = healthy[:, [*range(n_inputs), *self._sensors()]]
        learns_data = self._is_from_data() and options.covariance is None
        if not learns_data and not (options.models and options.input_std is None and n_inputs):
            return {}
        if np.isnan(rows if learns_data else rows[:, :n_inputs]).all(axis=0).any():
            raise DataError("parity cannot learn from a signal that has no healthy values")
        if not learns_data:
            moves = rows[:, :n_inputs] - self.plant.system.u0
            return {"input_std": np.sqrt(np.nanmean(moves**2, axis=0))}
        # From a reading of its own, so that a constant signal is left with exactly no spread.
        lowest = np.nanmin(rows, axis=0)
        mean = lowest + np.nanmean(rows - lowest, axis=0)
        orders = range(min(_HIGHEST_ORDER_LEARNED, self._highest_order()) + 1)
        order, spread = window_covariance(
            rows - mean, n_inputs, orders if options.order is None else [self._given_order()]
        )
        return {"source": "data", "order": order, "mean": mean, "covariance": spread}

    def setup(self) -> None:
        self._window: Window | None = None
        self._relations = self._from_data() if self._is_from_data() else self._from_model()
        self.state.recent = np.full((self._relations.order, len(self.plant.signals)), np.nan)

    def describe(self) -> Residual:
        names = tuple(self.plant.signals[signal] for signal in self._relations.closers)
        is_white = self._window is not None and self._relations.order == 0
        return Residual(names, white=is_white, gaussian=True, signatures=self._signatures)

    def process(self, values: FloatArray) -> FloatArray:
        rows = np.concatenate([self.state.recent, values - self._centre])
        self.state.recent = rows[len(values) :].copy()
        return self._relations.apply(rows)

    def elapse(self, periods: float) -> None:
        super().elapse(min(periods, self._relations.order + 1))

    def _is_from_data(self) -> bool:
        source = self.options.source
        return self.plant.model is None if source is None else source == "data"

    def _sensors(self) -> list[int]:
        names = self.options.sensors or self.plant.outputs
        first = len(self.plant.inputs)
        return sorted({first + self.plant.output_index(name, "sensors") for name in names})

    def _highest_order(self) -> int:
        return max(min(_HIGHEST_ORDER, _MOST_CELLS // len(self.plant.signals) - 1), 0)

    def _given_order(self) -> int:
        order, highest = self.options.order or 0, self._highest_order()
        if order > highest:
            raise ConfigError(f"can be at most {highest} with so many signals", "order")
        return order

    def _from_data(self) -> Relations:
        options, width = self.options, len(self.plant.signals)
        for key in ("decouple", "models"):
            if getattr(options, key):
                self.plant.system  # noqa: B018  (its error makes `fit` learn a model)
                raise ConfigError("needs relations from the model, but source is 'data'", key)
        if options.covariance is None:
            raise ConfigError("is required with no model to go by; `fit` learns it", "covariance")
        signals = [*range(len(self.plant.inputs)), *self._sensors()]
        self._centre = np.zeros(width)
        self._centre[signals] = vector("mean", options.mean, len(signals), "input and sensor")
        used = np.tile(np.isin(np.arange(width), signals), self._given_order() + 1)
        relations = np.zeros((used.sum(), len(used)))
        relations[:, used] = data_relations(
            covariance("covariance", options.covariance, int(used.sum()), "cells of the window")
        )
        return Relations(relations, width, self._sensors())

    def _from_model(self) -> Relations:
        options, system = self.options, self.plant.system
        self._centre = np.concatenate([system.u0, system.y0])
        self._unknown = self._directions(
            [self.plant.fault(f, "decouple") for f in options.decouple]
        )
        assert self.plant.model is not None
        self._others = [
            self.plant.model.changed(changes, f"models[{number}]").system
            for number, changes in enumerate(options.models)
        ]
        self._least_added = np.inf
        relations = self._smallest() if options.order is None else self._at(self._given_order())
        if not relations.closers:
            raise ConfigError(
                f"no parity relation exists at order {options.order}; "
                f"order {self._smallest(wanted=1).order} has one",
                "order",
            )
        self._window = Window(system, relations.order)
        return relations

    def _smallest(self, wanted: int | None = None) -> Relations:
        """The lowest order with `wanted` relations, or else with as many as any order has."""
        # By Cayley-Hamilton, no relation needs more past samples than there are states.
        states = self.plant.system.n_states + sum(other.n_states for other in self._others)
        best = self._at(0)
        most = most_relations(self.plant.system, self._sensors(), self._unknown)
        for order in range(1, min(states, self._highest_order()) + 1):
            if len(best.closers) >= min(wanted or most, most):
                break
            # A longer window always hides more of a mismatch, so that search has no natural end.
            is_long = order * len(self.plant.signals) > _MOST_CELLS_SEARCHED
            if np.isfinite(self._least_added) and (best.closers or is_long):
                break
            best = max(best, self._at(order), key=lambda relations: len(relations.closers))
        if not best.closers:
            raise self._why_there_is_none()
        return best

    def _why_there_is_none(self) -> ConfigError:
        options = self.options
        if np.isfinite(self._least_added):
            return ConfigError(
                f"no relation holds for all the models: they add {self._least_added:.3g} to the "
                "variance of the most robust; raise it above that, or try a higher order",
                "tolerance",
            )
        if options.decouple:
            return ConfigError(
                f"no relation among the sensors is blind to {', '.join(options.decouple)}, at any "
                "order: it takes more sensors than independent faults to be blind to",
                "decouple",
            )
        return ConfigError(
            f"no parity relation exists up to order {self._highest_order()}", "order"
        )

    def _at(self, order: int) -> Relations:
        system, sensors = self.plant.system, self._sensors()
        others = [Window(other, order) for other in self._others]
        relations = model_relations(Window(system, order), sensors, self._unknown, others)
        if others and len(relations):
            relations, added = by_robustness(relations, system, others, self._input_std())
            self._least_added = min(self._least_added, added[0])
            relations = relations[added <= self.options.tolerance]
        return Relations(relations, len(self.plant.signals), sensors)

    def _input_std(self) -> FloatArray:
        std, count = self.options.input_std, len(self.plant.inputs)
        if std is None and count:
            raise ConfigError("is required with `models`; `fit` can learn it", "input_std")
        return vector("input_std", std * count if std and len(std) == 1 else std, count, "input")

    def _directions(self, faults: Sequence[Fault]) -> tuple[FloatArray, FloatArray]:
        system = self.plant.system
        on_state = np.zeros((system.n_states, len(faults)))
        on_output = np.zeros((system.n_outputs, len(faults)))
        for number, fault in enumerate(faults):
            on_state[:, number], on_output[:, number] = system.directions(fault)
        return on_state, on_output

    def _signatures(
        self, faults: Sequence[Fault], length: int, present: BoolArray | None = None
    ) -> FloatArray:
        return self._relations.signatures(faults, [self._imprint(f) for f in faults], length)

    def _imprint(self, fault: Fault) -> FloatArray:
        if self._window is not None:
            return self._window.of(*self._directions([fault]))
        if fault.state.any():
            raise ConfigError(f"relations from data cannot follow {fault.name!r}, a state's fault")
        # To a relation, an actuator that gives more is an input that reads less.
        on_row = np.concatenate([-fault.input, fault.output])
        return np.kron(np.eye(self._relations.order + 1), on_row[:, None]).astype(float)
