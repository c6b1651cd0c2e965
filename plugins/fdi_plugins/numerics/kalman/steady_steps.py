"""Kalman steps for a covariance that is the steady one plus an excess of low rank, P∞ + E E′.

The steady filter is one constant linear map from (x, u, y) to (z, x′). Each column of E, and each
missing cell, is an unknown added to that map's argument. They are estimated by recursive least
squares down the entries of z, whose recursive residuals are the exact whitened innovations.
What stays unknown is the next E. Older columns never take a share of newer ones, so each decays
with the closed loop and is dropped.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from fdi.contracts import FloatArray, IntArray, compiled

# An unknown state or input is this many times as uncertain as the outputs can resolve.
DIFFUSE = 1e7
LOST = 1e6 * DIFFUSE
# In variances, as a share of each state's scale.
NEGLIGIBLE = 1e-11
_LONGEST_TRUSTED_HOLD = 10
_LONGEST_DOUBT = 100
_HELD, _LARGEST_STEP, _LOWEST, _HIGHEST, _ABSENT_FOR = range(5)


def blank_inputs(count: int) -> FloatArray:
    """The memory of inputs that have had no value yet."""
    inputs = np.zeros((count, 5))
    inputs[:, _HELD] = np.nan
    return inputs


@cache
def clean_steps(n: int, k: int, m: int) -> Callable[..., int]:
    """The steady filter up to the first gap, unrolled for n states, k inputs and m outputs."""

    def run(
        values: FloatArray,
        steady: FloatArray,
        operating_point: FloatArray,
        drift: FloatArray,
        x: FloatArray,
        inputs: FloatArray,
        residuals: FloatArray,
    ) -> int:
        known, ahead = np.empty(n + k + m), np.empty(m + n)
        for t in range(len(values)):
            for j in range(k + m):
                if np.isnan(values[t, j]):
                    return t
                known[n + j] = values[t, j] - operating_point[j]
            for j in range(k):
                _note_input(inputs, j, values[t, j])
            for j in range(n):
                known[j] = x[j]
            for i in range(m + n):
                total = 0.0
                for j in range(n + k + m):
                    total += known[j] * steady[j, i]
                ahead[i] = total
            for i in range(m):
                residuals[t, i] = ahead[i]
            for i in range(n):
                x[i] = ahead[m + i] + drift[i]
        return len(values)

    # Numba links cached code by name, so two sizes must not share one.
    run.__qualname__ += f"_{n}_{k}_{m}"
    return compiled(run)


@compiled
def excess_steps(
    values: FloatArray,
    steady: FloatArray,
    spans: IntArray,
    is_dense_on_state: bool,
    is_dense_on_signals: bool,
    scale: FloatArray,
    diagonal: FloatArray,
    vague: FloatArray,
    unseen_input: FloatArray,
    operating_point: FloatArray,
    drift: FloatArray,
    x: FloatArray,
    inputs: FloatArray,
    excess: FloatArray,
    rank: int,
    residuals: FloatArray,
    log_roots: FloatArray,
) -> int:
    """Run every row. The first `rank` rows of `excess` are E′. Returns the next rank."""
    n, k, m = len(x), len(inputs), len(diagonal)
    most = 1 + n + k + m
    # Row 0 of these is for the mean, and each further row for an unknown.
    now, ahead, links = np.empty((most, n)), np.empty((most, m + n)), np.empty((most, most))
    precision, entry = np.empty(most), np.empty(most)
    signals, pushed = np.empty((1, k + m)), np.empty((1, m + n))
    on_state, on_signals = steady[:n], steady[n:]
    for i in range(n):
        now[0, i] = x[i]
        for c in range(rank):
            now[1 + c, i] = excess[c, i]

    for t in range(len(values)):
        used = 1 + rank
        if is_dense_on_state:
            np.dot(now[:used], on_state, ahead[:used])
        else:
            _multiply(now, used, steady, spans, 0, ahead)
        for c in range(used):
            precision[c] = 1.0
        for j in range(k + m):
            value, weight = values[t, j], -1.0
            if j < k:
                doubt = _take_input(inputs, j, values, t, unseen_input[j])
                value, weight = inputs[j, _HELD], 1 / doubt**2 if doubt > 0 else -1.0
            elif np.isnan(value):
                weight = 0.0
            signals[0, j] = 0.0 if np.isnan(value) else value - operating_point[j]
            if weight >= 0:
                for i in range(m + n):
                    ahead[used, i] = on_signals[j, i]
                precision[used] = weight
                used += 1
        if is_dense_on_signals:
            np.dot(signals, on_signals, pushed)
        else:
            _multiply(signals, 1, steady, spans, n, pushed)
        for i in range(m):
            residuals[t, i] = ahead[0, i] + pushed[0, i]
        for i in range(n):
            now[0, i] = ahead[0, m + i] + pushed[0, m + i] + drift[i]
        if used == 1:
            continue

        # Givens rotations without square roots (Gentleman, 1973), one output at a time.
        for c in range(1, used):
            for later in range(used):
                links[c, later] = 0.0
        for i in range(m):
            error, weight = residuals[t, i], 1.0
            for c in range(1, used):
                entry[c] = ahead[c, i]
            for c in range(1, used):
                along = entry[c]
                if along == 0 or weight == 0:
                    continue
                total = precision[c] + weight * along * along
                kept, taken = precision[c] / total, weight * along / total
                precision[c], weight = total, weight * kept
                for later in range(np.uint64(c + 1), np.uint64(used)):
                    link, own = links[c, later], entry[later]
                    links[c, later], entry[later] = kept * link + taken * own, own - along * link
                link = links[c, 0]
                links[c, 0], error = kept * link + taken * error, error - along * link
            root = np.sqrt(weight)
            if np.isnan(values[t, k + i]):
                residuals[t, i], root = np.nan, diagonal[i]
            else:  # where nothing was predicted, nothing is amiss
                residuals[t, i] = 0.0 if diagonal[i] > vague[i] * root else error * root
            if len(log_roots):
                log_roots[t] -= np.log(root)

        for c in range(1, used):
            link = links[c, 0]
            for i in range(n):
                now[c, i] = ahead[c, m + i]
            for earlier in range(1, c):
                share = links[earlier, c]
                for i in range(n):
                    now[c, i] -= share * now[earlier, i]
            for i in range(n):
                now[0, i] -= link * now[c, i]
        rank, is_lost = 0, False
        for c in range(1, used):
            deviation, size = 1 / np.sqrt(precision[c]), 0.0
            for i in range(n):
                now[1 + rank, i] = value = now[c, i] * deviation
                size += (value / scale[i]) ** 2
            rank += size > NEGLIGIBLE
            is_lost |= size > n * LOST**2
        if is_lost:  # an unstable plant overflows in a long gap; start from an unknown state
            rank = n
            for c in range(1 + n):
                for i in range(n):
                    now[c, i] = DIFFUSE * scale[i] if c == 1 + i else 0.0
        elif rank > n:
            _fold(now, rank)
            rank = n

    for i in range(n):
        x[i] = now[0, i]
        for c in range(rank):
            excess[c, i] = now[1 + c, i]
    return rank


@compiled
def hold_inputs(
    values: FloatArray, inputs: FloatArray, unseen: FloatArray, held: FloatArray, doubts: FloatArray
) -> None:
    """Fill in each input's latest value, and how far off that may be."""
    for t in range(len(values)):
        for j in range(len(inputs)):
            doubts[t, j] = _take_input(inputs, j, values, t, unseen[j])
            held[t, j] = inputs[j, _HELD]


@compiled
def _multiply(
    rows: FloatArray, count: int, matrix: FloatArray, spans: IntArray, first: int, out: FloatArray
) -> None:
    """`rows` times `matrix` from its row `first` on, each of which is 0 outside its span."""
    for c in range(count):
        for i in range(out.shape[1]):
            out[c, i] = 0.0
        for j in range(rows.shape[1]):
            value, row = rows[c, j], np.uint64(first + j)
            for i in range(np.uint64(spans[row, 0]), np.uint64(spans[row, 1])):
                out[c, i] += value * matrix[row, i]


@compiled
def _fold(now: FloatArray, rank: int) -> None:
    """Rotate rows 1 to `rank` into as many as there are states."""
    n = now.shape[1]
    for i in range(n):
        for c in range(2 + i, 1 + rank):
            norm = np.sqrt(now[1 + i, i] ** 2 + now[c, i] ** 2)
            if now[c, i] == 0 or norm < 1e-140:
                continue
            cosine, sine = now[1 + i, i] / norm, now[c, i] / norm
            for j in range(np.uint64(i), np.uint64(n)):
                upper, lower = now[1 + i, j], now[c, j]
                now[1 + i, j] = cosine * upper + sine * lower
                now[c, j] = cosine * lower - sine * upper


@compiled
def _note_input(inputs: FloatArray, j: int, value: float) -> None:
    if np.isnan(inputs[j, _HELD]):
        inputs[j, _HELD] = inputs[j, _LOWEST] = inputs[j, _HIGHEST] = value
    inputs[j, _LARGEST_STEP] = max(inputs[j, _LARGEST_STEP], abs(value - inputs[j, _HELD]))
    inputs[j, _LOWEST] = min(inputs[j, _LOWEST], value)
    inputs[j, _HIGHEST] = max(inputs[j, _HIGHEST], value)
    inputs[j, _HELD], inputs[j, _ABSENT_FOR] = value, 0


@compiled
def _take_input(inputs: FloatArray, j: int, values: FloatArray, t: int, unseen: float) -> float:
    """A missing input holds its last value. Returns how far off that may be by now."""
    if not np.isnan(values[t, j]):
        _note_input(inputs, j, values[t, j])
        return 0.0
    inputs[j, _ABSENT_FOR] += 1
    if np.isnan(inputs[j, _HELD]):  # endless doubt would hide every fault that it might mimic
        return unseen if inputs[j, _ABSENT_FOR] <= _LONGEST_DOUBT else 0.0
    absent, is_blind = inputs[j, _ABSENT_FOR], True
    for i in range(len(inputs), values.shape[1]):
        is_blind &= np.isnan(values[t, i])
    if is_blind and absent > _LONGEST_TRUSTED_HOLD:  # anything may happen in an outage
        return unseen
    offset = min(inputs[j, _LARGEST_STEP] * absent, inputs[j, _HIGHEST] - inputs[j, _LOWEST])
    # The error is a lasting offset, and white noise must be this much larger to add up to as much.
    return float(offset * np.sqrt(min(absent, _LONGEST_DOUBT)))
