"""The part of a plant that some sensors can follow, whatever some unknown inputs do."""

from dataclasses import dataclass

import numpy as np

from fdi.contracts import FloatArray, StateSpace, steady_filter

_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class ObservedPart:
    """Combinations of the plant's equations, outputs over states, that make a smaller plant:

        ⎡ 0  ⎤ = ⎡ C ⎤ z + signals · (u − u0, y − y0) + noise
        ⎣ z′ ⎦   ⎣ A ⎦

    (A, C) is observable. `mix` holds the combinations, for equations divided by their `units`,
    and z is about 1 where the outputs can just resolve it.
    """

    system: StateSpace
    mix: FloatArray
    units: FloatArray
    size: int

    @classmethod
    def of(cls, system: StateSpace, sensors: list[int], unknown: FloatArray) -> "ObservedPart":
        """Each column of `unknown` is a direction to be blind to: on outputs, then on states."""
        steady, m = steady_filter(system), system.n_outputs
        units = np.concatenate([np.linalg.norm(steady.root, axis=1), steady.scale])
        kept = np.eye(len(units))[[*sensors, *range(m, len(units))]]
        plant = kept @ (np.vstack([system.C, system.A]) * steady.scale / units[:, None])
        unknown = span(kept @ _unit_columns(unknown / units[:, None]))

        outputs, states = _decouple(plant, unknown, len(sensors))
        lift = states[:, len(sensors) :].T
        states = _observable(states @ plant @ lift, outputs @ plant @ lift) @ states
        return cls(system, np.vstack([outputs, states]) @ kept, units, len(outputs))

    @property
    def from_state(self) -> FloatArray:
        """z = from_state · x."""
        m = self.system.n_outputs
        return self.mix[self.size :, m:] / self.units[m:]

    @property
    def on_state(self) -> FloatArray:
        """C over A."""
        system, m = self.system, self.system.n_outputs
        lift = self.units[m:, None] * self.mix[self.size :, m:].T
        return self.project(np.vstack([system.C, system.A]) @ lift)

    @property
    def signals(self) -> FloatArray:
        system = self.system
        readings = -np.eye(len(self.units), system.n_outputs)
        return self.project(np.hstack([np.vstack([system.D, system.B]), readings]))

    @property
    def noise(self) -> FloatArray:
        return self.project(self.system.noise_root)

    def project(self, columns: FloatArray) -> FloatArray:
        """What is left of terms in the plant's equations. Of a hidden one, exactly nothing."""
        columns = columns / self.units[:, None]
        left = self.mix @ columns
        rounding = 1e-12 * np.outer(_lengths(self.mix.T), _lengths(columns))
        return np.where(np.abs(left) > rounding, left, 0.0)


def span(columns: FloatArray) -> FloatArray:
    """An orthonormal basis of what columns of about unit size span."""
    basis, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(basis[:, strengths > _NEGLIGIBLE])


def complement(columns: FloatArray) -> FloatArray:
    """An orthonormal basis of what is orthogonal to columns of about unit size."""
    if not columns.size:
        return np.eye(len(columns))
    basis, strengths, _ = np.linalg.svd(columns)
    return np.asarray(basis[:, np.count_nonzero(strengths > _NEGLIGIBLE) :])


def inverse(array: FloatArray) -> FloatArray:
    """The pseudo-inverse, with the rank that `span` finds."""
    basis = span(array)
    return np.asarray(np.linalg.pinv(basis.T @ array, rcond=0) @ basis.T)


def _decouple(plant: FloatArray, unknown: FloatArray, m: int) -> tuple[FloatArray, FloatArray]:
    """The combinations of outputs, and of states less outputs, that `unknown` does not reach.

    `hidden` grows to all the states that the unknown inputs can reach before an output shows it.
    """
    hidden = np.empty((plant.shape[1], 0))
    while True:
        reach = np.hstack([plant @ hidden, unknown])
        grown = span(reach[m:] @ complement(reach[:m].T))
        if grown.shape[1] <= hidden.shape[1]:
            break
        hidden = grown
    outputs, states = complement(reach[:m]).T, complement(hidden).T
    injection = states @ reach[m:] @ inverse(reach[:m])
    return np.pad(outputs, ((0, 0), (0, len(hidden)))), np.hstack([-injection, states])


def _observable(A: FloatArray, C: FloatArray) -> FloatArray:
    """Orthonormal rows that span the observable combinations of the states."""
    A = A / max(1.0, np.abs(A).max(initial=0.0))
    seen = newest = span(C.T)
    while newest.size:
        rest = complement(seen)
        newest = rest @ span(rest.T @ A.T @ newest)
        seen = np.hstack([seen, newest])
    return np.eye(len(A)) if seen.shape[1] == len(A) else seen.T


def _lengths(columns: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.norm(columns, axis=0))


def _unit_columns(columns: FloatArray) -> FloatArray:
    return np.asarray(columns / np.maximum(_lengths(columns), 1e-300))
