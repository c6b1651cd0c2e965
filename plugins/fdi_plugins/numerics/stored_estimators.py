"""scikit-learn estimators as text in a config, through skops."""

import base64
import os
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from fdi.contracts import ConfigError

_PREFIX = "skops:"
# skops trusts scikit-learn's estimators but not all their parts. These run no code of the
# file's choosing, but their indices go unchecked, so a forged one can crash the process.
_PARTS = frozenset(
    {
        "numpy.dtype",
        "scipy._lib.array_api_compat.numpy._aliases.asarray",
        "scipy.interpolate._bsplines.BSpline",
        "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
        "sklearn.metrics._dist_metrics.EuclideanDistance64",
        "sklearn.neighbors._kd_tree.KDTree",
        "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
        "sklearn.tree._tree.Tree",
    }
)
_KERNELS = "sklearn.gaussian_process.kernels."


def _skops() -> Any:
    try:
        import skops.io
    except ImportError:
        raise ValueError('needs scikit-learn and skops: pip install ".[sklearn]"') from None
    return skops.io


def _as_text(value: Any) -> str:
    if isinstance(value, str) and value.startswith(_PREFIX):
        return value
    try:
        is_path = isinstance(value, str | os.PathLike)
        content = Path(value).read_bytes() if is_path else _skops().dumps(value, compression=8)
    except OSError as error:
        raise ValueError(f"cannot read {value}: {error.strerror}") from None
    return _PREFIX + base64.b64encode(content).decode()


Estimator = Annotated[str, BeforeValidator(_as_text)]
"""Takes an estimator or the path of a .skops file, and keeps it as text."""


@lru_cache(maxsize=8)
def restored(text: str, key: str) -> Any:
    """The object, which callers share and must not change."""
    try:
        skops, content = _skops(), base64.b64decode(text.removeprefix(_PREFIX))
    except ValueError as error:
        raise ConfigError(str(error), key) from None
    try:
        needed = skops.get_untrusted_types(data=content)
        if not (
            refused := sorted(n for n in needed if n not in _PARTS and not n.startswith(_KERNELS))
        ):
            return skops.loads(content, trusted=needed)
    except Exception as error:
        raise ConfigError(f"is no estimator that skops can read: {error}", key) from None
    raise ConfigError(f"holds {', '.join(refused)}, which a config may not run", key)


def nearest_neighbours(count: int) -> Any:
    try:
        _skops()
    except ValueError as error:
        raise ConfigError(str(error)) from None
    from sklearn.neighbors import KNeighborsRegressor

    return KNeighborsRegressor(count)
