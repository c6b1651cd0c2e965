"""Which tags look like set points, load or weather."""

import numpy as np

from fdi._util.arrays import FloatArray

_MOST_ROWS, _MOST_TAGS, _LAGS = 20_000, 100, 2
_RARE_MOVES, _HARDLY_DRIVEN, _DRIVES = 0.02, 0.03, 0.15


def likely_inputs(values: FloatArray, names: tuple[str, ...]) -> dict[str, str]:
    """A set point moves seldom. Load and weather drive others and are not driven (Granger)."""
    values = values[~np.isnan(values).all(axis=1)][:_MOST_ROWS]
    found = {}
    for name, column in zip(names, values.T, strict=True):
        readings = column[~np.isnan(column)]
        steps = np.abs(np.diff(readings))
        moves = steps[steps > 0]
        # A slow signal that is rounded also moves seldom, but always by one step.
        if 1 < len(moves) < _RARE_MOVES * len(steps) and np.median(moves) > np.ptp(readings) / 10:
            found[name] = "moves seldom and in steps, like a set point"
    is_usable = (np.isnan(values).mean(axis=0) < 0.05) & (
        np.fmax.reduce(values) > np.fmin.reduce(values)
    )
    usable = np.flatnonzero(is_usable)[:_MOST_TAGS]
    for source, target in _drivers(values[:, usable]):
        why = f"drives {names[usable[target]]} and follows no other tag, like load or weather"
        found.setdefault(names[usable[source]], why)
    return found if len(found) < len(names) else {}


def _drivers(values: FloatArray) -> list[tuple[int, int]]:
    """Each signal that the others' past hardly helps to predict, and the one that it helps most."""
    values, n = values[~np.isnan(values).any(axis=1)], values.shape[1]
    if n < 2 or len(values) < 50 * _LAGS * n:
        return []
    values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    now = values[_LAGS:]
    past = np.hstack([values[_LAGS - lag : -lag] for lag in range(1, _LAGS + 1)])
    gram, cross = past.T @ past / len(now) + 1e-8 * np.eye(past.shape[1]), past.T @ now / len(now)

    def left(target: int, *sources: int) -> float:
        """The target's variance given the past of the sources."""
        own = [source + lag * n for source in sources for lag in range(_LAGS)]
        explained = cross[own, target] @ np.linalg.solve(gram[np.ix_(own, own)], cross[own, target])
        return max(float(np.mean(now[:, target] ** 2) - explained), 1e-12)

    alone, drivers = [left(i, i) for i in range(n)], []
    for i in range(n):
        if left(i, *range(n)) > (1 - _HARDLY_DRIVEN - _LAGS * n / len(now)) * alone[i]:
            gains = [0.0 if j == i else 1 - left(j, j, i) / alone[j] for j in range(n)]
            if max(gains) > _DRIVES:
                drivers.append((i, int(np.argmax(gains))))
    return drivers
