"""A linear model whose matrices change with a measured signal, or with time."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from fdi.contracts import (
    ConfigError,
    FloatArray,
    Matrix,
    NonlinearModel,
    Options,
    Plant,
    StateSpace,
    Vector,
    covariance,
    matrix,
    spectral_radius,
    vector,
)

# With no P0, the first state may be off by this many times what one reading resolves.
_ROUGH = 1e4
_VECTORS = {"x0": "state", "u0": "input", "y0": "output"}
_SHAPES = {
    "A": "states × states",
    "B": "states × inputs",
    "C": "outputs × states",
    "D": "outputs × inputs",
}


class _Matrices(Options):
    A: Matrix | None = Field(None, max_length=200)
    """States × states."""
    B: Matrix | None = None
    """States × inputs. The column of the scheduling signal may be left out, here and in D."""
    C: Matrix | None = None
    """Outputs × states."""
    D: Matrix | None = None
    """Outputs × inputs: the feedthrough."""
    Q: Matrix | None = None
    """The covariance of w; its spectral density if continuous. Left out, 0."""
    R: Matrix | None = None
    """The covariance of v at each sample."""
    x0: Vector | None = None
    """The state at the operating point."""
    u0: Vector | None = None
    """The inputs at the operating point. It too may leave out the scheduling signal."""
    y0: Vector | None = None
    """The outputs at the operating point."""


class Point(_Matrices):
    """The options that differ at one value of the scheduling signal."""

    at: float = Field(allow_inf_nan=False)
    """That value."""


class _Local(NamedTuple):
    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray
    Q: FloatArray
    R: FloatArray
    x0: FloatArray
    u0: FloatArray
    y0: FloatArray


class Scheduled(NonlinearModel):
    """A gain-scheduled or time-varying linear plant: local models, interpolated along one input.

        x′ − x0 = A (x − x0) + B (u − u0) + w,    y − y0 = C (x − x0) + D (u − u0) + v

    Every matrix and offset may depend on the input `by`. They are interpolated linearly between the
    `points`, and beyond the first and last, the nearest one holds. For a time-varying plant, that
    input is a clock or a phase. Its residual is `ekf`, which on such a model is the exact
    time-varying Kalman filter.
    """

    kind = "scheduled"

    class Options(_Matrices, NonlinearModel.Options):
        by: str
        """The input that the model is scheduled by."""
        points: tuple[Point, ...] = Field(min_length=2, max_length=10_000)
        """In rising order of `at`. What a point leaves out is taken from the options here."""
        cycle: float | None = Field(None, gt=0)
        """If the plant repeats when `by` has grown by this much: 360 for a shaft's angle."""
        continuous: bool = False
        """Whether the equation gives dx/dt, in seconds, in place of x′ − x0."""

    def __init__(self, options: Any, plant: Plant) -> None:
        self.continuous, self._cycle = options.continuous, options.cycle
        (self._by,) = plant.columns([options.by], "by", plant.inputs)
        at = [point.at for point in options.points]
        if np.any(np.diff(at) <= 0):
            raise ConfigError(f"must be in rising order of `at`, but are at {at}", "points")
        if self._cycle is not None and at[-1] >= at[0] + self._cycle:
            raise ConfigError("must be longer than the range of the points", "cycle")
        self._common: dict[str, FloatArray] = {}
        models = [self._local(options, number, plant) for number in range(len(at))]
        if self._cycle is not None:
            at, models = [*at, at[0] + self._cycle], [*models, models[0]]
        self._places, self._models = np.array(at), models
        self._at = lru_cache(maxsize=4)(self._interpolated)

        is_stated = len(options.u0 or ()) == len(plant.inputs)
        usual = options.u0[self._by] if is_stated else at[len(at) // 2]
        local = self._at(usual)
        start = {"x0": local.x0, "Q": local.Q, "R": local.R, "u0": local.u0.copy()}
        start["u0"][self._by] = usual
        given = {key: value.tolist() for key, value in start.items()}
        super().__init__(options.model_copy(update=given), plant)
        self.options = options
        self.sizes[: len(local.A)] = np.maximum(self.sizes[: len(local.A)], self._rough_sizes())

    def dynamics(self, x: FloatArray, u: FloatArray) -> FloatArray:
        own = self._at(u[self._by])
        change: FloatArray = own.A @ (x - own.x0) + own.B @ (u - own.u0)
        return change if self.continuous else own.x0 + change

    def measure(self, x: FloatArray, u: FloatArray) -> FloatArray:
        own = self._at(u[self._by])
        return np.asarray(own.y0 + own.C @ (x - own.x0) + own.D @ (u - own.u0))

    def dynamics_jacobian(self, x: FloatArray, u: FloatArray) -> FloatArray:
        return self._at(u[self._by]).A

    def measure_jacobian(self, x: FloatArray, u: FloatArray) -> FloatArray:
        return self._at(u[self._by]).C

    def noise_covariances(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        own = self._at(u[self._by])
        return own.Q, own.R

    def linear(self) -> StateSpace:
        problem = f"changes with {self.options.by!r}, so no one linear model stands for it"
        raise ConfigError(f"{problem}; use the residual `ekf`", "model", is_full_key=True)

    def _fastest_rate(self) -> float:
        return max(spectral_radius(own.A) for own in self._models)

    def _interpolated(self, value: float) -> _Local:
        places = self._places
        if self._cycle is not None:
            value = places[0] + (value - places[0]) % self._cycle
        below = min(max(int(places.searchsorted(value)) - 1, 0), len(places) - 2)
        share = min(max((value - places[below]) / (places[below + 1] - places[below]), 0.0), 1.0)
        pairs = zip(self._models[below], self._models[below + 1], strict=True)
        return _Local(*(low if low is high else low + share * (high - low) for low, high in pairs))

    def _local(self, options: Any, number: int, plant: Plant) -> _Local:
        """One point's model. What is common to all is one object, which spares interpolating it."""
        point, k, m = options.points[number], len(plant.inputs), len(plant.outputs)
        n = len(options.points[0].A or options.A or ())

        def parsed(key: str, given: Any) -> FloatArray:
            if given is None and key in "ACR":
                raise ConfigError("is required, here or in every point", key)
            if key in "QR":
                return covariance(key, given, *((n, "states") if key == "Q" else (m, "outputs")))
            if key in ("B", "D", "u0") and given and np.shape(given)[-1] == k - 1:
                given = np.insert(given, self._by, 0.0, axis=-1).tolist()
            if key in _VECTORS:
                return vector(key, given, {"x0": n, "u0": k, "y0": m}[key], _VECTORS[key])
            shape = (n if key in "AB" else m, n if key in "AC" else k)
            return matrix(key, given, shape, _SHAPES[key])

        def entry(key: str) -> FloatArray:
            if getattr(point, key) is None:
                if getattr(options, key) is None and any(getattr(p, key) for p in options.points):
                    raise ConfigError(
                        "is required, since other points have it", f"points[{number}].{key}"
                    )
                return self._common.setdefault(key, parsed(key, getattr(options, key)))
            try:
                return parsed(key, getattr(point, key))
            except ConfigError as error:
                raise error.under(f"points[{number}]") from None

        return _Local(*map(entry, _Local._fields))

    def _rough_sizes(self) -> FloatArray:
        reach = np.zeros(len(self.x0))
        for own in self._models:
            seen = own.C / np.sqrt(np.maximum(own.R.diagonal(), 1e-300))[:, None]
            step = own.A * self.period if self.continuous else own.A
            reach = np.maximum(reach, np.abs(np.vstack([seen, seen @ step])).max(axis=0))
        return _ROUGH / np.where(reach > 0, reach, reach.max() or 1.0)
