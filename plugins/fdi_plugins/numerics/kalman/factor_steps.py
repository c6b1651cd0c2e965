"""The compiled steps of the observers and the extended filter, on factors of the covariance.

Each rotates an array whose rows are outputs over states until it is triangular. That gives the
innovations' Cholesky factor, the gain and the next factor, and cannot lose definiteness.
"""

import numpy as np

from fdi.contracts import FloatArray, compiled

DIFFUSE = 1e7
"""What is unknown is this many times as uncertain as the outputs can resolve."""
LOST = 1e5 * DIFFUSE
HELD, _LARGEST_STEP, _LOWEST, _HIGHEST, _ABSENT_FOR = range(5)
_LONGEST_DOUBT = 100


def blank_memory(size: int) -> FloatArray:
    """What `recall` keeps of each signal, before its first reading."""
    memory = np.zeros((size, 5))
    memory[:, HELD] = np.nan
    return memory


@compiled
def recall(memory: FloatArray, j: int, value: float, unseen: float) -> float:
    """Note a reading, or hold the last one. Returns how far off the held value may be."""
    if np.isnan(value):
        memory[j, _ABSENT_FOR] += 1
        absent = memory[j, _ABSENT_FOR]
        if np.isnan(memory[j, HELD]):
            return unseen if absent <= _LONGEST_DOUBT else 0.0
        offset = min(memory[j, _LARGEST_STEP] * absent, memory[j, _HIGHEST] - memory[j, _LOWEST])
        # The error is a lasting offset, and white noise must be this much larger to match it.
        return float(offset * np.sqrt(min(absent, _LONGEST_DOUBT)))
    if np.isnan(memory[j, HELD]):
        memory[j, HELD] = memory[j, _LOWEST] = memory[j, _HIGHEST] = value
    memory[j, _LARGEST_STEP] = max(memory[j, _LARGEST_STEP], abs(value - memory[j, HELD]))
    memory[j, _LOWEST] = min(memory[j, _LOWEST], value)
    memory[j, _HIGHEST] = max(memory[j, _HIGHEST], value)
    memory[j, HELD], memory[j, _ABSENT_FOR] = value, 0
    return 0.0


@compiled
def hold_signals(
    values: FloatArray,
    n_inputs: int,
    operating_point: FloatArray,
    unseen: FloatArray,
    memory: FloatArray,
    doubts: FloatArray,
) -> None:
    """Fill the gaps in `values` and centre them, as `run_observer` does. A reading has doubt −1."""
    for t in range(len(values)):
        for j in range(values.shape[1]):
            doubt = recall(memory, j, values[t, j], unseen[j])
            doubts[t, j] = (doubt if j < n_inputs else unseen[j]) if np.isnan(values[t, j]) else -1
            held = memory[j, HELD]
            values[t, j] = 0.0 if np.isnan(held) else held - operating_point[j]


@compiled
def run_observer(
    values: FloatArray,
    n_inputs: int,
    operating_point: FloatArray,
    unseen: FloatArray,
    fast: FloatArray,
    plant: FloatArray,
    noise: FloatArray,
    steady_factor: FloatArray,
    ceiling: FloatArray,
    widest: FloatArray,
    floor: FloatArray,
    leaves_gaps: bool,
    x: FloatArray,
    factor: FloatArray,
    memory: FloatArray,
    settled: bool,
    excess: FloatArray,
    residuals: FloatArray,
) -> tuple[int, bool, bool]:
    """Returns the rows done, whether the observer is then in charge, and whether `excess` is set.

    `fast` maps (x, signals) to the observer's (residual, x′), and `plant` to the open loop's
    (−innovation, x′). From a row with a gap, a Kalman filter stands in until its covariance is
    under `ceiling`. If it `leaves_gaps` to a quicker filter, it stops before a gap that the
    observer meets, or after one that leaves the covariance at floor · floor′ + excess′ · excess.
    """
    n, k, m, sources = len(x), values.shape[1], residuals.shape[1], noise.shape[1]
    known, doubt, errors = np.empty(n + k), np.empty(k), np.empty(m)
    array, room = np.empty((m + n, n + k + max(sources, m))), np.empty((n, n))
    for t in range(len(values)):
        is_complete = True
        for j in range(k):
            value = values[t, j]
            if not np.isnan(value):
                doubt[j] = recall(memory, j, value, unseen[j])
                known[n + j] = value - operating_point[j]
                continue
            if settled and leaves_gaps:
                return t, True, False  # to recall the row's earlier readings again is harmless
            is_complete, offset = False, recall(memory, j, value, unseen[j])
            doubt[j] = offset if j < n_inputs else unseen[j]
            held = memory[j, HELD]
            known[n + j] = 0.0 if np.isnan(held) else held - operating_point[j]
        for j in range(n):
            known[j] = x[j]
        if is_complete and not settled and _is_under(factor, ceiling, room):
            settled = True
            _copy(steady_factor, factor)
        settled &= is_complete

        matrix = fast if settled else plant
        for i in range(m + n):
            total = 0.0
            for j in range(n + k):
                total += matrix[i, j] * known[j]
            if i < m:
                residuals[t, i], errors[i] = total, -total
            else:
                x[i - m] = total
        if settled:
            continue

        array.fill(0.0)
        _multiply(plant, factor, array)
        for i in range(m + n):
            for j in range(k):
                array[i, n + j] = plant[i, n + j] * doubt[j]
            for j in range(sources):
                array[i, n + k + j] = noise[i, j]
        _absorb(array, errors, x, factor)
        for i in range(m):
            residuals[t, i] = errors[i] if array[i, i] < widest[i] else np.nan
        _forget_if_lost(x, factor)
        if leaves_gaps and not is_complete and _is_over(factor, floor, room, excess):
            _copy(steady_factor, factor)
            return t + 1, False, True
    return len(values), settled, False


@compiled
def correct(
    slopes: FloatArray, noise: FloatArray, errors: FloatArray, x: FloatArray, factor: FloatArray
) -> None:
    """Condition `x` and `factor` on the `errors` that are not NaN, and whiten those in place."""
    m, n = len(errors), len(x)
    array = np.zeros((m + n, n + max(noise.shape[1], m) + m))
    _multiply(slopes, factor, array)
    whitened = np.zeros(m)
    for i in range(m):
        if np.isnan(errors[i]):  # a row that depends on nothing else changes nothing
            for j in range(n):
                array[i, j] = 0.0
            array[i, array.shape[1] - m + i] = 1.0
        else:
            whitened[i] = errors[i]
            for j in range(noise.shape[1]):
                array[i, n + j] = noise[i, j]
    _copy(factor, array[m:])
    _absorb(array, whitened, x, factor)
    for i in range(m):
        if not np.isnan(errors[i]):
            errors[i] = whitened[i]


@compiled
def propagate(slopes: FloatArray, factor: FloatArray, noise: FloatArray) -> FloatArray:
    """The triangular factor of slopes · P · slopes′ + noise · noise′."""
    n, width = len(slopes), len(factor)
    array, result = np.zeros((n, width + noise.shape[1])), np.empty((n, n))
    _multiply(slopes, factor, array)
    for i in range(n):
        for j in range(noise.shape[1]):
            array[i, width + j] = noise[i, j]
    _absorb(array, np.empty(0), np.zeros(n), result)
    return result


@compiled
def discretise(slopes: FloatArray, density: FloatArray, step: float) -> tuple[FloatArray, ...]:
    """For dx/dt = slopes · (x, u) + w, with u held: the step's slopes and its noise's factor."""
    n, width = slopes.shape
    reach = 0.0
    for i in range(n):
        for j in range(n):
            reach += abs(slopes[i, j] * slopes[j, i])
    doublings = 0
    while reach * step * step > 0.05 and doublings < 60:
        step, doublings = step / 2, doublings + 1

    # Taylor series over the short step, by Horner's rule.
    moved, noise = np.zeros((n, width)), np.zeros((n, n))
    product, spread = np.empty((n, width)), np.empty((n, n))
    for order in range(12, 0, -1):
        _multiply(slopes, moved, product)
        _multiply(slopes, noise, spread)
        for i in range(n):
            for j in range(width):
                moved[i, j] = (slopes[i, j] + product[i, j]) * step / order
            for j in range(n):
                noise[i, j] = (density[i, j] + spread[i, j] + spread[j, i]) * step / order
    for i in range(n):
        moved[i, i] += 1
    for _ in range(doublings):
        _multiply(moved, noise, spread)
        _multiply(moved, moved, product)
        for i in range(n):
            for j in range(n):
                for inner in range(n):
                    noise[i, j] += spread[i, inner] * moved[j, inner]
        for i in range(n):
            for j in range(width):
                moved[i, j] = product[i, j] + (moved[i, j] if j >= n else 0.0)
    _cholesky(noise)
    return moved, noise


@compiled
def _absorb(array: FloatArray, errors: FloatArray, x: FloatArray, factor: FloatArray) -> None:
    """Triangularise `array`, whiten `errors` in place, correct `x`, and fill `factor`."""
    rows, m = len(array), len(errors)
    for i in range(rows):
        for j in range(i + 1, array.shape[1]):
            if abs(array[i, j]) > 1e-140:
                norm = np.sqrt(array[i, i] * array[i, i] + array[i, j] * array[i, j])
                cos, sin = array[i, i] / norm, array[i, j] / norm
                for row in range(i, rows):
                    left, right = array[row, i], array[row, j]
                    array[row, i], array[row, j] = (
                        cos * left + sin * right,
                        cos * right - sin * left,
                    )
        if array[i, i] < 0:
            for row in range(i, rows):
                array[row, i] = -array[row, i]
        explained = 0.0
        for j in range(min(i, m)):
            explained += array[i, j] * errors[j]
        if i < m:
            errors[i] = (errors[i] - explained) / array[i, i] if array[i, i] > 0 else 0.0
        else:
            x[i - m] += explained
            for j in range(rows - m):
                factor[i - m, j] = array[i, m + j] if m + j <= i else 0.0


@compiled
def _multiply(left: FloatArray, right: FloatArray, product: FloatArray) -> None:
    """The leading columns of `left` times `right`, into the top left of `product`."""
    for i in range(len(left)):
        for j in range(right.shape[1]):
            total = 0.0
            for inner in range(len(right)):
                total += left[i, inner] * right[inner, j]
            product[i, j] = total


@compiled
def _copy(source: FloatArray, target: FloatArray) -> None:
    for i in range(len(source)):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@compiled
def _cholesky(array: FloatArray) -> bool:
    """Factor in place, leaving zero columns where it is singular. Returns whether it is not."""
    is_definite = True
    for j in range(len(array)):
        least = 1e-14 * abs(array[j, j])
        for i in range(j, len(array)):
            for inner in range(j):
                array[i, j] -= array[i, inner] * array[j, inner]
        is_definite &= array[j, j] > least
        weight = 1 / np.sqrt(array[j, j]) if array[j, j] > least else 0.0
        for i in range(len(array)):
            array[i, j] = array[i, j] * weight if i >= j else 0.0
    return is_definite


@compiled
def _is_under(factor: FloatArray, ceiling: FloatArray, room: FloatArray) -> bool:
    for i in range(len(factor)):
        for j in range(len(factor)):
            room[i, j] = ceiling[i, j]
            for inner in range(len(factor)):
                room[i, j] -= factor[i, inner] * factor[j, inner]
    return _cholesky(room)


@compiled
def _is_over(factor: FloatArray, floor: FloatArray, room: FloatArray, excess: FloatArray) -> bool:
    """Whether the covariance is over the floor's. If so, `excess` is filled with the difference.

    Subtracting in units of the triangular `factor` keeps a vast variance from drowning the rest.
    """
    n, ratio = len(factor), np.empty(factor.shape)
    for i in range(n):
        for j in range(n):
            total = floor[i, j]
            for inner in range(i):
                total -= factor[i, inner] * ratio[inner, j]
            ratio[i, j] = total / factor[i, i]
        for j in range(i + 1):
            room[i, j] = 1 + 1e-9 if i == j else 0.0  # it may be on the floor, to rounding
            for inner in range(n):
                room[i, j] -= ratio[i, inner] * ratio[j, inner]
    if not _cholesky(room):
        return False
    _multiply(factor, room, ratio)
    for i in range(n):
        for j in range(n):
            excess[j, i] = ratio[i, j]
    return True


@compiled
def _forget_if_lost(x: FloatArray, factor: FloatArray) -> None:
    """An unstable plant overflows in a long gap; start again from an unknown state instead."""
    is_lost = False
    for i in range(len(x)):
        for j in range(i + 1):
            is_lost |= abs(factor[i, j]) > LOST
    if is_lost:
        factor.fill(0.0)
        for i in range(len(x)):
            x[i], factor[i, i] = 0.0, DIFFUSE
