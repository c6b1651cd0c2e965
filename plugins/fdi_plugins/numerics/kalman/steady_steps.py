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
_LARGEST_MERGED, _PARALLEL = 1e3, 1e-15
_LONGEST_TRUSTED_HOLD = 10
_LONGEST_DOUBT = 100
_FEWEST_ENTRIES_FOR_BLAS, _TILE = 150, 8
_HELD, _LARGEST_STEP, _LOWEST, _HIGHEST, _ABSENT_FOR = range(5)


def blank_inputs(count: int) -> FloatArray:
    """The memory of inputs that have had no value yet."""
    inputs = np.zeros((count, 5))
    inputs[:, _HELD] = np.nan
    return inputs


def rows_until_steady_doubt(inputs: FloatArray) -> int:
    """After so many more empty rows, an input that was seen is unknown, and any other at rest."""
    limits = np.where(np.isnan(inputs[:, _HELD]), _LONGEST_DOUBT, _LONGEST_TRUSTED_HOLD)
    return int(np.max(limits - inputs[:, _ABSENT_FOR], initial=0))


def hold_for(inputs: FloatArray, rows: int) -> FloatArray:
    """Count empty rows. Gives the held values, with NaN for inputs never seen."""
    inputs[:, _ABSENT_FOR] += rows
    return inputs[:, _HELD]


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
    on_signals: FloatArray,
    seen_states: IntArray,
    to_residuals: FloatArray,
    mixed_states: IntArray,
    to_states: FloatArray,
    moves: IntArray,
    move_weights: FloatArray,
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
    """Run every row. The first `rank` rows of `excess` are E′. Returns the next rank.

    The map comes in the pieces of a `SplitMap`.
    """
    n, k, m = len(x), len(inputs), len(diagonal)
    most, tile = 1 + n + k + m, _TILE if on_signals.size >= _FEWEST_ENTRIES_FOR_BLAS else 1
    # Row 0 of these is for the mean, and each further row for an unknown.
    now, ahead, effects = np.empty((most, n)), np.empty((most, n)), np.empty((most, m))
    seen, mixed = np.empty((most, len(seen_states))), np.empty((most, len(mixed_states)))
    links, precision, entry = np.empty((most, most)), np.empty(most), np.empty(most)
    signals, pushed = np.zeros((tile, k + m)), np.empty((tile, m + n))
    weights, fineness = np.empty((tile, k + m)), 1 / scale
    for i in range(n):
        now[0, i] = x[i]
        for c in range(rank):
            now[1 + c, i] = excess[c, i]

    slot, first_rank = tile - 1, rank
    for t in range(len(values)):
        used, slot = 1 + rank, slot + 1 if slot + 1 < tile else 0
        if slot == 0:  # always a whole tile, so that the digits do not depend on the cuts
            _read(values, t, inputs, unseen_input, operating_point, signals, weights)
            _multiply(signals, tile, on_signals, pushed)
        for c in range(used):
            precision[c] = 1.0
            for j in range(len(seen_states)):
                seen[c, j] = now[c, np.uint64(seen_states[j])]
            for j in range(len(mixed_states)):
                mixed[c, j] = now[c, np.uint64(mixed_states[j])]
        _multiply(seen, used, to_residuals, effects)
        _multiply(mixed, used, to_states, ahead)
        for run in range(len(moves)):
            source, target = np.uint64(moves[run, 0]), np.uint64(moves[run, 1])
            for c in range(used):
                for j in range(np.uint64(moves[run, 2])):
                    ahead[c, target + j] += move_weights[source + j] * now[c, source + j]
        for j in range(k + m):
            if weights[slot, j] >= 0:
                for i in range(m):
                    effects[used, i] = on_signals[j, i]
                for i in range(np.uint64(n)):
                    ahead[used, i] = on_signals[j, np.uint64(m) + i]
                precision[used] = weights[slot, j]
                used += 1
        for i in range(m):
            residuals[t, i] = effects[0, i] + pushed[slot, i]
        for i in range(np.uint64(n)):
            now[0, i] = ahead[0, i] + pushed[slot, np.uint64(m) + i] + drift[i]
        if used == 1:
            continue

        # Givens rotations without square roots (Gentleman, 1973), one output at a time.
        for c in range(1, used):
            for later in range(used):
                links[c, later] = 0.0
        for i in range(m):
            error, weight = residuals[t, i], 1.0
            for c in range(1, used):
                entry[c] = effects[c, i]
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
                now[c, i] = ahead[c, i]
            for earlier in range(1, c):
                share = links[earlier, c]
                for i in range(n if share else 0):
                    now[c, i] -= share * now[earlier, i]
            for i in range(n):
                now[0, i] -= link * now[c, i]
        rank, is_lost, last_size = 0, False, np.inf
        for c in range(1, used):
            deviation, size = 1 / np.sqrt(precision[c]), 0.0
            for i in range(n):
                now[1 + rank, i] = value = now[c, i] * deviation
                size += (value * fineness[i]) ** 2
            is_kept = size > NEGLIGIBLE
            if is_kept and max(size, last_size) < _LARGEST_MERGED:
                # What is left of a slow tag's old gaps lies along one mode, and needs one column.
                overlap = 0.0
                for i in range(n):
                    overlap += now[rank, i] * now[1 + rank, i] * fineness[i] ** 2
                is_kept = size - overlap**2 / last_size > _PARALLEL * size + NEGLIGIBLE / 100
                growth = np.sqrt(1 + (overlap / last_size) ** 2)
                for i in range(0 if is_kept else n):
                    now[rank, i] *= growth
                last_size *= growth**2
            rank, last_size = (rank + 1, size) if is_kept else (rank, last_size)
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
    for c in range(max(rank, first_rank)):
        for i in range(n):
            excess[c, i] = now[1 + c, i] if c < rank else 0.0  # which a snapshot packs to nothing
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
def _read(
    values: FloatArray,
    first: int,
    inputs: FloatArray,
    unseen_input: FloatArray,
    operating_point: FloatArray,
    signals: FloatArray,
    weights: FloatArray,
) -> None:
    """A tile of rows: each cell as it is taken to be, and its precision, or −1 if it is known."""
    k = len(inputs)
    for slot in range(min(len(signals), len(values) - first)):
        t = first + slot
        for j in range(values.shape[1]):
            value = values[t, j] - operating_point[j]
            signals[slot, j], weights[slot, j] = (0.0, 0.0) if np.isnan(value) else (value, -1.0)
        for j in range(k):
            doubt = _take_input(inputs, j, values, t, unseen_input[j])
            value = inputs[j, _HELD] - operating_point[j]
            signals[slot, j] = 0.0 if np.isnan(value) else value
            weights[slot, j] = 1 / doubt**2 if doubt > 0 else -1.0


@compiled
def _multiply(rows: FloatArray, count: int, matrix: FloatArray, out: FloatArray) -> None:
    if matrix.size >= _FEWEST_ENTRIES_FOR_BLAS:
        np.dot(rows[:count], matrix, out[:count])
        return
    for c in range(count):
        for i in range(out.shape[1]):
            out[c, i] = 0.0
        for j in range(len(matrix)):
            value = rows[c, j]
            for i in range(out.shape[1]):
                out[c, i] += value * matrix[j, i]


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
