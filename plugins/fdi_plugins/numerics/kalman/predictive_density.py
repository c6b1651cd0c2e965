"""Each sample's log density under a model, and the alternative that a model is tested against."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from fdi.contracts import ConfigError, FloatArray, Model, Plant, State
from fdi_plugins.numerics.kalman.filter import KalmanFilter

# By how much the volume of a prediction exceeds the steady one, in logarithms.
_VAGUE = np.log(30.0)
_LOST_PER_OUTPUT = np.log(1e4)


def _as_data(changes: dict[str, Any]) -> dict[str, Any]:
    if "system" in changes:
        raise ValueError("takes the matrices themselves, not a system")
    return {key: np.asarray(v).tolist() if np.iterable(v) else v for key, v in changes.items()}


Changes = Annotated[dict[str, Any], AfterValidator(_as_data)]


def alternative_model(plant: Plant, changes: Mapping[str, Any]) -> Model:
    """The plant's model with the `changes` of the option `alternative`."""
    _ = plant.system  # refuses a plant with no linear model
    assert plant.model is not None
    model = plant.model.changed(changes, "alternative")
    if model.options == plant.model.options:
        raise ConfigError("is the same as the model; give the options that change", "alternative")
    return model


class DensityFilter(KalmanFilter):
    """A Kalman filter whose output is log p(y | the past), in place of the innovations.

    That is NaN for a row with no outputs, and for one that is spent on learning an unknown state:
    its density says only how vague the prior was. There are at most as many of those as states.
    """

    def start(self, state: State) -> None:
        state.unknowns = self.system.n_states
        state.unseen = np.ones(self.system.n_inputs, dtype=bool)
        super().start(state)

    def forget(self, state: State) -> None:
        state.unknowns = self.system.n_states
        super().forget(state)

    def run(
        self, state: State, values: FloatArray, log_roots: FloatArray | None = None
    ) -> FloatArray:
        log_roots = np.empty(len(values)) if log_roots is None else log_roots
        innovations = super().run(state, values, log_roots)
        present = ~np.isnan(innovations)
        seen = present.sum(axis=1)
        squares = np.square(np.where(present, innovations, 0.0)).sum(axis=1)
        densities: FloatArray = -log_roots - (squares + seen * np.log(2 * np.pi)) / 2
        densities[seen == 0] = np.nan

        blind = self._rows_before_inputs(state, values)
        # The steady volume of all outputs, shared out, is a cheap lower bound on that of some.
        rows = np.flatnonzero(log_roots - present @ np.log(self.steady.root.diagonal()) > _VAGUE)
        if len(rows):
            covariance = self.steady.root @ self.steady.root.T
            patterns, which = np.unique(present[rows], axis=0, return_inverse=True)
            steady = np.array([np.linalg.slogdet(covariance[p][:, p])[1] / 2 for p in patterns])
            excess = log_roots[rows] - steady[which.ravel()]
            vague = rows[excess > _VAGUE]
            spent = vague[vague >= blind][: state.unknowns]
            state.unknowns -= len(spent)
            densities[spent] = densities[vague[vague < blind]] = np.nan
            densities[rows[excess > seen[rows] * _LOST_PER_OUTPUT]] = np.nan
        return densities

    @staticmethod
    def _rows_before_inputs(state: State, values: FloatArray) -> int:
        """How many rows pass before every input has had a value. Till then the state is unknown."""
        if not state.unseen.any():
            return 0
        absent = np.isnan(values[:, : len(state.unseen)]) & state.unseen
        state.unseen = state.unseen & absent.all(axis=0)
        return int(np.logical_and.accumulate(absent).any(axis=1).sum())
