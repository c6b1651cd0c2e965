"""Array types, and the checks that turn a config's nested lists into arrays."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import AllowInfNan, BeforeValidator, Strict

from fdi.errors import ConfigError

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

_ROUNDING = 1e-9


def _plain(value: Any) -> Any:
    if isinstance(value, list) and set(map(type, value)) == {float}:
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _as_vector(value: Any) -> Any:
    value = _plain(value)
    return [value] if isinstance(value, int | float) else value


def _as_matrix(value: Any) -> Any:
    value = _plain(value)
    if isinstance(value, int | float):
        return [[value]]
    if not isinstance(value, list) or not all(isinstance(row, list) for row in value):
        raise ValueError("must be a list of rows, such as [[1, 0], [0, 1]]")
    if len({len(row) for row in value}) > 1:
        raise ValueError(f"rows differ in length: {[len(row) for row in value]}")
    return value


_Number = Annotated[float, Strict(), AllowInfNan(False)]
Vector = Annotated[list[_Number], BeforeValidator(_as_vector)]
"""An option that holds a list of numbers. A lone number is a list of one."""
Matrix = Annotated[list[list[_Number]], BeforeValidator(_as_matrix)]
"""An option that holds a list of rows. A lone number is a 1×1 matrix."""


def vector(key: str, value: Vector | None, size: int, of: str) -> FloatArray:
    """The option `key` as an array with one entry for each of `size` things; zeros if unset."""
    if value is None:
        return np.zeros(size)
    if len(value) != size:
        raise ConfigError(f"needs one number for each {of} ({size}), but has {len(value)}", key)
    return np.array(value, dtype=float)


def matrix(key: str, value: Matrix | None, shape: tuple[int, int], of: str) -> FloatArray:
    """The option `key` as an array of exactly this shape; zeros if unset."""
    if value is None or (0 in shape and not any(value)):
        return np.zeros(shape)
    found = (len(value), len(value[0]) if value else 0)
    if found != shape:
        raise ConfigError(
            f"must be {shape[0]}×{shape[1]} ({of}), but is {found[0]}×{found[1]}", key
        )
    return np.array(value, dtype=float)


def covariance(key: str, value: Matrix | None, size: int, of: str) -> FloatArray:
    """The option `key` as a symmetric, positive semi-definite array; zeros if unset."""
    array = matrix(key, value, (size, size), f"{of} × {of}")
    scale = _deviations(array)
    if np.any(np.abs(array - array.T) > 1e-6 * np.outer(scale, scale)):
        raise ConfigError("a covariance must be symmetric", key)
    if not is_positive_semidefinite(array):
        raise ConfigError(
            "a covariance must be positive semi-definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(array)[0]:.3g}",
            key,
        )
    return (array + array.T) / 2


def is_positive_semidefinite(array: FloatArray) -> bool:
    """Judged on the correlations, so that the units of the signals do not matter."""
    scale = _deviations(array)
    lowest = np.linalg.eigvalsh(array / np.outer(scale, scale)).min(initial=0.0)
    return bool(lowest >= -_ROUNDING)


def square_root(array: FloatArray) -> FloatArray:
    """F with F F′ = `array` and as many columns as its rank, which Cholesky needs to be full."""
    scale = _deviations(array)
    values, directions = np.linalg.eigh(array / np.outer(scale, scale))
    kept = values > 1e-14 * len(values) * values.max(initial=0.0)
    root: FloatArray = scale[:, None] * directions[:, kept] * np.sqrt(values[kept])
    return root


def rounded(values: FloatArray, step: FloatArray | float) -> FloatArray:
    """To the largest power of two within `step`, so that the last bits are 0 and pack well."""
    large = np.ldexp(0.75, np.frexp(step)[1] + 52)
    return np.asarray(values + large - large)


def _deviations(array: FloatArray) -> FloatArray:
    deviations = np.sqrt(np.abs(np.diag(array)))
    return np.where(deviations > 0, deviations, 1.0)
