"""Readings that stand for "no reading": a logger's sentinels, drop-outs and stops."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic import Field

from fdi.contracts import (
    BoolArray,
    FloatArray,
    IntArray,
    Options,
    Preprocessor,
    Rows,
    compiled,
    warn,
)

_FEWEST_LIVE_VALUES, _MOST_ROWS = 10, 100_000
# Magnitudes above the first and this many times any live reading are absurd.
_HUGE, _ABSURD = 1e9, 1e4
_EXPLAINED, _MOST_LISTED, _PATIENCE = 0.5, 5, 3
# Fewer lone ones are spikes, which `despike` sees to.
_FEWEST_LONE, _CALM = 10, 10
_COLUMN, _LOW, _HIGH, _LONGEST = range(4)


class Sentinels(Options):
    """One signal's readings that are none."""

    values: list[float] = Field(default_factory=list)
    """Exact readings."""
    beyond: float | None = Field(None, gt=0)
    """A magnitude above which every reading is one."""
    longest: int | None = Field(None, ge=1)
    """After so many in a row they are passed on, and raise an alarm. Left out, never."""
    only_with: list[str] = Field(default_factory=list)
    """Signals that read 0 whenever this one did. While one of them is live, a 0 is no stop, and is
    passed on after 10 in a row."""


class Sentinel(Preprocessor):
    """Takes a logger's codes for "no reading" as missing, and reports them as `sentinel`.

        y = missing    if y is one of the signal's values, or |y| ≥ beyond

    `fit` looks for a value that repeats exactly and lies far from all the signal's live readings,
    such as −6999 or a drop to 0, and for absurd magnitudes. It warns of each. A value that the
    other signals explain, such as no flow while the pump is off, is a state of the plant and is
    kept.

    Sentinels that last three times as long as any in the healthy data, and over 10 samples, are
    passed on and raise an alarm. So is a 0 that lasts over 10 samples on one of several tags that
    only ever read 0 together, as in a stop.
    """

    kind = "sentinel"
    strict_state = True
    same_in_blocks = True
    hides_outliers = True

    class Options(Preprocessor.Options):
        signals: dict[str, Sentinels] | None = None
        """By signal: its `values` or `beyond`, and how many in a row are the `longest` to hide.
        Left out, `fit` finds them."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        if self.options.signals is not None:
            return {}
        values = healthy.values
        sample = values[:: len(values) // (2 * _MOST_ROWS) + 1]
        suspects = {i: own for i, column in enumerate(sample.T) if (own := _far_values(column))}
        masks = {i: _matches(values[:, i], own) for i, own in suspects.items()}
        for i in set(range(values.shape[1])) - set(suspects):
            if own := _companion(values[:, i], masks.values()):
                suspects[i] = own
        masks |= {i: _matches(values[:, i], own) for i, own in suspects.items()}
        found, said = {}, []
        for i, own in sorted(suspects.items()):
            if own.beyond is None and _is_explained(values, i, masks):
                continue
            edges = np.flatnonzero(np.diff(masks[i][~np.isnan(values[:, i])], prepend=0, append=0))
            runs = edges[1::2] - edges[::2]
            if runs.max() == 1 and len(runs) < _FEWEST_LONE and own.beyond is None:
                continue
            longest = max(_PATIENCE * int(runs.max()), _CALM)
            company = [self.plant.signals[j] for j in _zero_with(values, i, suspects)]
            name = self.plant.signals[i]
            found[name] = own.model_copy(update={"longest": longest, "only_with": company})
            said.append(f"{masks[i].sum():,} in {name} ({_described(own)})")
        if said:
            warn(f"left out readings far outside their tag's range: {', '.join(said)}")
        return {"signals": found}

    def setup(self) -> None:
        signals, spans, n = self.options.signals or {}, [], len(self.plant.signals)
        self._company = np.zeros((n, n), dtype=bool)
        for column, own in zip(self.plant.columns(signals), signals.values(), strict=True):
            self._company[column, self.plant.columns(own.only_with)] = True
            edges = [(value, value) for value in own.values]
            edges += [(own.beyond, np.inf), (-np.inf, -own.beyond)] if own.beyond else []
            spans += [(column, low, high, own.longest or np.inf) for low, high in edges]
        self._spans, self.is_idle = np.array(spans, dtype=float).reshape(-1, 4), not spans
        self.state.runs = np.zeros(len(spans), dtype=np.int64)
        self.state.alone = np.zeros(len(spans), dtype=np.int64)

    def process(self, rows: Rows) -> None:
        began, state = np.zeros(rows.values.shape, dtype=bool), self.state
        if _blank(rows.values, self._spans, self._company, state.runs, state.alone, began):
            for row, column in np.argwhere(began).tolist():
                rows.problems.append((row, self.plant.signals[column], "sentinel"))

    def remarks(self) -> dict[str, str]:
        signals = self.options.signals or {}
        return {name: f"{_described(own)} means no reading" for name, own in signals.items()}


def _far_values(column: FloatArray) -> Sentinels | None:
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(values) <= _FEWEST_LIVE_VALUES:
        return None
    # Distinct values count once each, so a sentinel cannot outvote the live readings.
    sizes = np.sort(np.abs(values))[_FEWEST_LIVE_VALUES - 1 :]
    leaps = np.flatnonzero((sizes[1:] > _ABSURD * sizes[:-1]) & (sizes[1:] > _HUGE))
    beyond = float(np.sqrt(sizes[leaps[0]] * sizes[leaps[0] + 1])) if len(leaps) else None
    is_kept = np.abs(values) < (beyond or np.inf)
    values, counts = values[is_kept], counts[is_kept]
    low, high = np.quantile(values, [0.25, 0.75])
    reach = 1.5 * (high - low)
    is_core = (values >= low - reach) & (values <= high + reach)
    first, last = values[is_core][[0, -1]]
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    is_far = np.minimum(gaps[:-1], gaps[1:]) > last - first
    far = values[is_far & (counts > 2) & ~is_core].tolist()
    return (
        Sentinels(values=far, beyond=beyond)
        if (far or beyond) and len(far) <= _MOST_LISTED
        else None
    )


def _companion(column: FloatArray, masks: Iterable[BoolArray]) -> Sentinels | None:
    """A value outside all its others, that a signal takes just when another has its sentinel."""
    for mask in masks:
        during, rest = column[mask], column[~mask & ~np.isnan(column)]
        if len(during) > 2 and np.ptp(during) == 0 and len(np.unique(rest)) > _FEWEST_LIVE_VALUES:
            live = rest[rest != during[0]]
            if len(rest) - len(live) <= len(during) and not live.min() < during[0] < live.max():
                return Sentinels(values=[during[0]])
    return None


def _zero_with(values: FloatArray, column: int, suspects: Iterable[int]) -> list[int]:
    """The others that stop with it. Of all sentinels, only 0 is also what a broken plant reads."""
    during = values[values[:, column] == 0]
    return [j for j in suspects if j != column and np.sum(during[:, j] == 0) > 0.9 * len(during)]


def _matches(column: FloatArray, own: Sentinels) -> BoolArray:
    return np.asarray(np.isin(column, own.values) | (np.abs(column) >= (own.beyond or np.inf)))


def _is_explained(values: FloatArray, column: int, masks: dict[int, BoolArray]) -> bool:
    """Whether the signals that stay live meanwhile tell when this one has its far value."""
    every = len(values) // _MOST_ROWS + 1
    rows = np.flatnonzero(~np.isnan(values[:, column]))[::every]
    target = masks[column][rows].astype(float)
    goes_too = [i for i, mask in masks.items() if mask[masks[column]].mean() > 0.5]
    others = np.delete(values[rows], goes_too, axis=1)
    for place, i in enumerate(i for i in range(values.shape[1]) if i not in goes_too):
        readings = others[:, place]
        if i in masks:
            readings[masks[i][rows]] = np.nan
        is_seen = ~np.isnan(readings)
        readings[:] = (
            np.where(is_seen, readings - readings[is_seen].mean(), 0) if is_seen.any() else 0
        )
    others /= np.abs(others).max(axis=0, initial=1e-300)
    target -= target.mean()
    left = target - others @ np.linalg.lstsq(others, target)[0]
    by_chance = others.shape[1] / len(rows)
    return bool(left @ left < (1 - _EXPLAINED - by_chance) * (target @ target))


def _described(own: Sentinels) -> str:
    beyond = [f"beyond ±{own.beyond:.0e}"] if own.beyond else []
    return " or ".join([f"{value:g}" for value in own.values] + beyond)


@compiled
def _blank(
    values: FloatArray,
    spans: FloatArray,
    company: BoolArray,
    runs: IntArray,
    alone: IntArray,
    began: BoolArray,
) -> bool:
    """`runs` count the sentinels in a row, or minus the live readings since the last."""
    is_eventful = False
    for t in range(len(values)):
        for s in range(len(spans)):
            column = int(spans[s, _COLUMN])
            if spans[s, _LOW] <= values[t, column] <= spans[s, _HIGH]:
                if runs[s] == 0:
                    began[t, column] = is_eventful = True
                runs[s] = max(runs[s], 0) + 1
                is_alone = values[t, column] == 0 and (np.abs(values[t][company[column]]) > 0).any()
                alone[s] = alone[s] + 1 if is_alone else 0
                if runs[s] <= spans[s, _LONGEST] and alone[s] <= _CALM:
                    values[t, column] = np.nan
            elif runs[s] and not np.isnan(values[t, column]):
                runs[s], alone[s] = -1 if runs[s] > 0 else (runs[s] - 1) % -_CALM, 0
    return is_eventful
