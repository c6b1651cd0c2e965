"""The evidence for faults whose course is not known beforehand: gain, stuck and oscillating.

Each course is a blend of a few known ones. So its likelihood at every onset follows from how the
residual matches each impulse of the fault, and from how those impulses' traces overlap.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fdi.contracts import Fault, FloatArray, IntArray
from fdi_plugins.numerics.glr.fault_evidence import (
    NORMAL_95,
    PRIOR_SCALES,
    Evidence,
    averaged,
    logsumexp,
    mean_evidence,
)

_USUAL_GAIN_ERROR = 0.2
# In radians a sample: periods from just over 2 samples to 100.
_FREQUENCIES = np.arange(0.06, 3.1, 0.02)
_AROUND = np.linspace(-1, 1, 21)
_PERIOD_TOLERANCE = 0.05
_IMPOSSIBLE = -1e3

Form = Callable[[FloatArray, FloatArray], FloatArray]


def from_onset(terms: FloatArray) -> FloatArray:
    """For each row, the sum from it to the last."""
    return np.cumsum(terms[::-1], axis=0)[::-1]


class Profile:
    """`impulses` gives a flat trace for each onset, and `signal` the signal's values there."""

    def __init__(
        self,
        fault: Fault,
        impulses: Callable[[], FloatArray],
        signal: FloatArray,
        usual_size: float,
        dispersion: float,
    ) -> None:
        self._fault, self._make_impulses, self._readings = fault, impulses, signal
        self._usual, self._dispersion = np.array([usual_size]), dispersion
        self._ages = np.arange(len(signal) - 1.0, -1, -1)
        present = ~np.isnan(signal)
        latest = np.maximum.accumulate(np.where(present, np.arange(len(signal)), present.argmax()))
        self._signal = np.nan_to_num(signal[latest])

    def weigh(self, targets: FloatArray, rows: int) -> Evidence:
        """`targets` are flat: what known faults leave of the `rows`, then their traces' basis."""
        self._rows = rows
        overlaps = self._impulses @ targets.T
        gram = self._gram - overlaps[:, 1:] @ overlaps[:, 1:].T
        own, later = gram.diagonal()[:, None], np.triu(gram, 1)

        def form(first: FloatArray, second: FloatArray) -> FloatArray:
            return from_onset(first * (own * second + later @ second) + second * (later @ first))

        return self._evidence(overlaps[:, :1], form)

    def span(self, onset: int) -> FloatArray:
        """The traces that it may leave from this onset on, give or take a sample."""
        start = max(onset, 0)
        near = slice(max(onset - 1, 0), onset + 1) if onset > 0 else slice(4)
        return np.vstack(
            [self._courses()[:, start:] @ self._impulses[start:], self._impulses[near]]
        )

    @cached_property
    def _impulses(self) -> FloatArray:
        return self._make_impulses()

    @cached_property
    def _gram(self) -> FloatArray:
        return self._impulses @ self._impulses.T

    def _evidence(self, matches: FloatArray, form: Form) -> Evidence:
        """`form` gives the product of two courses' traces, for each onset and column."""
        raise NotImplementedError

    def _courses(self) -> FloatArray:
        raise NotImplementedError


class _Gain(Profile):
    def _evidence(self, matches: FloatArray, form: Form) -> Evidence:
        signal, usual = (
            self._signal[:, None],
            np.array([abs(self._fault.size or _USUAL_GAIN_ERROR)]),
        )
        match, energy = from_onset(signal * matches).T, np.maximum(form(signal, signal).T, 1e-12)
        if self._fault.input.any():
            return mean_evidence(match, energy, usual, self._ages)
        # The true value is `kept` times the reading, which scales the reading's density too.
        is_judged = ~np.isnan(self._readings) & (self._ages < self._rows)
        count = np.maximum(from_onset(is_judged / self._dispersion), 1e-9)
        kept = (energy - match + np.sqrt((energy - match) ** 2 + 4 * energy * count)) / (2 * energy)
        kept = np.clip(kept, 1e-6, 1e6)
        peaks = (1 - kept) * match - (1 - kept) ** 2 * energy / 2 + count * np.log(kept)
        variances = 1 / (energy + count / kept**2) / kept**4
        return averaged(peaks, 1 / kept - 1, variances, usual, self._ages)

    def _courses(self) -> FloatArray:
        return self._signal[None]


class _StuckActuator(Profile):
    def _evidence(self, matches: FloatArray, form: Form) -> Evidence:
        middle = self._signal.mean()
        moves, ones = self._signal[:, None] - middle, np.ones_like(matches)
        variances = 1 / np.maximum(form(ones, ones), 1e-12 / self._usual**2)
        levels = (from_onset(matches) + form(ones, moves)) * variances
        peaks = levels**2 / variances / 2 - from_onset(moves * matches) - form(moves, moves) / 2
        usual, where_it_was = self._usual + moves.std(), self._signal
        return averaged(peaks.T, levels.T + middle, variances.T, usual, self._ages, where_it_was)

    def _courses(self) -> FloatArray:
        return np.array([np.ones(len(self._signal)), self._signal - self._signal.mean()])


class _StuckSensor(Profile):
    """Its readings repeat, and say nothing of the plant, so they are free to be anything."""

    def weigh(self, targets: FloatArray, rows: int) -> Evidence:
        run, before = self._run, self._readings[: self._run[0]]
        if len(run) < 2:
            return Evidence(*np.array([_IMPOSSIBLE, self._signal[-1], 0, 0])[:, None])
        before = before[~np.isnan(before)]
        repeating = (np.sum(np.diff(before) == 0) + 0.5) / (len(before) + 1)
        traces, flat = self._impulses[run].T, targets[0]
        explained = flat @ traces @ np.linalg.lstsq(traces, flat)[0]
        log_odds = (explained - len(run)) / 2 - (len(run) - 1) * np.log(repeating)
        log_odds -= np.log(len(self._ages))
        found = log_odds, self._signal[-1], 0.0, self._ages[run[0]]
        return Evidence(*np.array(found)[:, None])

    def span(self, onset: int) -> FloatArray:
        return self._impulses[max(onset, 0) :]

    @cached_property
    def _run(self) -> IntArray:
        """The last readings, as far back as they are equal."""
        rows = np.flatnonzero(~np.isnan(self._readings))
        others = np.flatnonzero(self._readings[rows] != self._signal[-1])
        return rows[others.max(initial=-1) + 1 :] if len(rows) else np.zeros(1, dtype=np.int64)


class _Oscillation(Profile):
    """Its frequency is the one that fitted best in any weighing."""

    _best = (-np.inf, 0.0)

    def _evidence(self, matches: FloatArray, form: Form) -> Evidence:
        if self._fault.period is not None:
            around = 2 * np.pi / self._fault.period * (1 + _PERIOD_TOLERANCE * _AROUND)
            return self._among(around, matches, form)[0]
        rough, near = self._among(_FREQUENCIES, matches, form)
        fine = self._among(near + _AROUND * np.diff(_FREQUENCIES[:2]), matches, form)[0]
        log_odds = np.maximum(fine.log_odds - np.log(len(_FREQUENCIES) / 2), rough.log_odds)
        return fine._replace(log_odds=log_odds)

    def _among(
        self, frequencies: FloatArray, matches: FloatArray, form: Form
    ) -> tuple[Evidence, float]:
        """Over these frequencies and all phases, with normal priors of several widths."""
        angles = np.outer(self._ages, frequencies)
        cos, sin = np.cos(angles), np.sin(angles)
        widths = (PRIOR_SCALES * self._usual)[:, None, None] ** 2
        p, q = from_onset(cos * matches), from_onset(sin * matches)
        a, b, c = form(cos, cos), form(cos, sin), form(sin, sin)
        a, c = np.maximum(a, 0) + 1 / widths, np.maximum(c, 0) + 1 / widths
        determinant = np.maximum(a * c - b**2, 1 / widths**2)
        x, y = (c * p - b * q) / determinant, (a * q - b * p) / determinant
        log_odds = (x * p + y * q - np.log(determinant * widths**2)) / 2
        best = np.unravel_index(log_odds.argmax(), log_odds.shape)
        frequency = float(frequencies[best[2]])
        self._best = max(self._best, (float(log_odds[best]), frequency))
        margin = NORMAL_95 * np.sqrt((a + c)[best] / determinant[best] / 2)
        total = logsumexp(log_odds) - np.log(log_odds.size)
        found = total, np.hypot(x[best], y[best]), margin, self._ages[best[1]]
        return Evidence(*np.array(found)[:, None]), frequency

    def _courses(self) -> FloatArray:
        angles = self._ages * self._best[1]
        waves = np.array([np.cos(angles), np.sin(angles)])
        return np.vstack([waves, waves * self._ages])  # these take up an error of frequency


def profile_of(fault: Fault) -> type[Profile]:
    if fault.profile == "stuck":
        return _StuckActuator if fault.input.any() else _StuckSensor
    return _Gain if fault.profile == "gain" else _Oscillation
