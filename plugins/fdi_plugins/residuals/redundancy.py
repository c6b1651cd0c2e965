"""Disagreement among duplicate sensors, and in static balances.

With sensors missing, the relations among the rest are used, but signatures stay those of the full
set.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat

from fdi.contracts import (
    BoolArray,
    ConfigError,
    DataError,
    Fault,
    FloatArray,
    Matrix,
    Options,
    Residual,
    ResidualGenerator,
    matrix,
    suggest,
)
from fdi_plugins.numerics.parity.balances import BalanceResidual, noise_levels, orthonormal
from fdi_plugins.numerics.parity.relations import Relations, left_null_space

_FEWEST_ROWS = 10


class Balance(Options):
    """A weighted sum of signals that is constant."""

    terms: dict[str, float] = Field(min_length=1)
    """Each signal's weight."""
    total: float = 0.0
    """What the sum comes to."""


class Redundancy(ResidualGenerator):
    """How far duplicate sensors and static balances are from agreeing. It needs no model.

        N (y − offset) = totals + noise,    z = (N Σ N′)^(−1/2) (N (y − offset) − totals)

    Each row of N is one relation, such as the difference of two duplicates, and Σ holds the
    sensors' noise variances. With no relation given, all the outputs are duplicates. See Basseville
    (1988), section 8.1.1.

    `fit` learns `std` and `offset` from the disagreements alone, so the plant may move meanwhile.
    It takes three sensors to tell whose noise is whose, so a pair gets equal shares.
    """

    kind = "redundancy"
    strict_state = True

    class Options(ResidualGenerator.Options):
        groups: list[list[str]] = Field(default_factory=list, max_length=1000)
        """Lists of signals that measure the same quantity."""
        balances: list[Balance] = Field(default_factory=list, max_length=1000)
        """Weighted sums of signals, inputs included, that come to a constant `total` (0 if left
        out) at every sample, such as { terms = { feed = 1, top = -1, base = -1 } }."""
        geometry: Matrix | None = None
        """Outputs × quantities: what each output reads of a vector, as skewed gyroscopes do."""
        std: PositiveFloat | dict[str, PositiveFloat] | None = None
        """The sensors' noise, for all or by name. Left out: learned by `fit`, or the model's."""
        offset: dict[str, float] | None = None
        """What each sensor reads too high when healthy. Left out: learned by `fit`, or 0."""

    options: Options

    @classmethod
    def states_equations(cls, options: Options) -> bool:
        return True

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        options = self.options
        if options.std is not None and options.offset is not None:
            return {}
        balances, particular = self._balances()
        rows = healthy[:, self._signals]
        rows = rows[~np.isnan(rows).any(axis=1)]
        if len(rows) < _FEWEST_ROWS:
            raise DataError(
                f"redundancy needs {_FEWEST_ROWS} healthy rows in which all its signals are "
                f"present, but has {len(rows)}; give `std` and `offset`"
            )
        misfits = (rows - particular - self._offset()) @ balances.T
        lasting = misfits.mean(axis=0) * (options.offset is None)
        if options.std is None:
            errors = (misfits - lasting) @ np.linalg.pinv(balances).T
            std = noise_levels(balances, errors, _finest_noise(rows))
        else:
            std = self._std()
        learned = {"std": std, "offset": std * (np.linalg.pinv(balances * std) @ lasting)}
        return {
            key: dict(zip(self._names, values.tolist(), strict=True))
            for key, values in learned.items()
            if getattr(options, key) is None
        }

    def setup(self) -> None:
        balances, particular = self._balances()
        self._centre, std = particular + self._offset(), self._std()
        self._orthonormal = orthonormal(balances, std)
        self._relations = Relations(self._orthonormal / std, len(std), range(len(std)))

    def describe(self) -> Residual:
        return BalanceResidual(
            tuple(self._names[signal] for signal in self._relations.closers),
            white=True,
            gaussian=True,
            signatures=self._signatures,
            signals=self._signals,
            centre=self._centre,
            offset=self._offset(),
            std=self._std(),
            relations=self._orthonormal,
        )

    def process(self, values: FloatArray) -> FloatArray:
        return self._relations.apply(values[:, self._signals] - self._centre)

    def elapse(self, periods: float) -> None:
        """It has no memory to carry across a gap."""

    def _balances(self) -> tuple[FloatArray, FloatArray]:
        """The relations over the signals that are in any, and readings that satisfy them."""
        options, plant = self.options, self.plant
        rows = [self._row(b.terms, f"balances[{n}].terms") for n, b in enumerate(options.balances)]
        is_unset = not (options.groups or options.balances or options.geometry)
        for group in [list(plant.outputs)] if is_unset else options.groups:
            if len(set(group)) < max(len(group), 2):
                raise ConfigError(f"needs two or more different signals, not {group}", "groups")
            rows += [self._row({group[0]: -1.0, other: 1.0}, "groups") for other in group[1:]]
        if options.geometry:
            shape = len(plant.outputs), len(options.geometry[0])
            spare = left_null_space(
                matrix("geometry", options.geometry, shape, "outputs × quantities")
            )
            if not len(spare):
                raise ConfigError("has no sensor to spare, so nothing can be checked", "geometry")
            rows += list(np.pad(spare, ((0, 0), (len(plant.inputs), 0))))
        self._signals: list[int] = np.flatnonzero(np.any(rows, axis=0)).tolist()
        self._names = [plant.signals[signal] for signal in self._signals]
        balances, totals = np.array(rows)[:, self._signals], np.zeros(len(rows))
        totals[: len(options.balances)] = [balance.total for balance in options.balances]
        particular = np.linalg.lstsq(balances, totals)[0].astype(float)
        if np.abs(balances @ particular - totals).max() > 1e-8 * np.abs(totals).max():
            raise ConfigError("contradict each other: no readings satisfy them all", "balances")
        return balances, particular

    def _row(self, terms: dict[str, float], key: str) -> FloatArray:
        row = self._by_signal(terms, key)
        if not row.any():
            raise ConfigError("has no weight other than 0", key)
        return row

    def _by_signal(self, numbers: dict[str, float], key: str) -> FloatArray:
        signals = self.plant.signals
        for name in numbers:
            if name not in signals:
                raise ConfigError(f"{name!r} is not a signal; {suggest(name, signals)}", key)
        return np.array([numbers.get(name, 0.0) for name in signals])

    def _offset(self) -> FloatArray:
        return self._by_signal(self.options.offset or {}, "offset")[self._signals]

    def _std(self) -> FloatArray:
        given, plant = self.options.std, self.plant
        if given is None and plant.model is not None:
            given = dict(zip(plant.outputs, np.sqrt(np.diag(plant.system.R)), strict=True))
        if isinstance(given, float):
            return np.full(len(self._signals), given)
        std = self._by_signal(given or {}, "std")[self._signals]
        if absent := [name for name, level in zip(self._names, std, strict=True) if not level]:
            raise ConfigError(f"is required for {', '.join(absent)}; `fit` can learn it", "std")
        return std

    def _signatures(
        self, faults: Sequence[Fault], length: int, present: BoolArray | None = None
    ) -> FloatArray:
        # To a balance, an actuator that gives more is an input that reads less.
        imprints = [np.concatenate([-f.input, f.output])[self._signals, None] for f in faults]
        return self._relations.signatures(faults, imprints, length)


def _finest_noise(rows: FloatArray) -> FloatArray:
    """Sensors that round alike can agree exactly, yet each errs by its rounding."""
    steps = np.diff(np.sort(rows, axis=0), axis=0)
    resolution = np.where(steps > 0, steps, np.inf).min(axis=0)
    size = np.abs(rows).max(axis=0)
    rounding = np.where(np.isfinite(resolution), resolution, 0.0) / np.sqrt(12)
    floor: FloatArray = np.maximum(rounding, 1e-14 * np.where(size > 0, size, 1.0))
    return floor
