"""An observer across gaps, with the stand-in's covariance as a known one plus E E′ of low rank.

Were nothing more missing, the Kalman filter would be a known linear map from (x, signals) to
(z, x′). Each column of E, and each missing cell, is an unknown of unit variance added to that map's
argument. They are estimated from z one at a time, and what stays unknown is the next E. An older
column takes no share of a newer one, so each decays with the closed loop and is dropped.
"""

import numpy as np

from fdi.contracts import FloatArray, compiled

NEGLIGIBLE = 1e-9
"""The variance at which a column is dropped, as a share of what the outputs can resolve."""
OLDEST = 50
"""The rows since the Kalman filter stood in are counted no further than this."""


@compiled
def run_gaps(
    signals: FloatArray,
    doubts: FloatArray,
    fast: FloatArray,
    maps: FloatArray,
    vague: FloatArray,
    margins: FloatArray,
    remainder: FloatArray,
    diffuse: float,
    lost: float,
    x: FloatArray,
    excess: FloatArray,
    rank: int,
    age: int,
    residuals: FloatArray,
) -> tuple[int, int]:
    """Returns the next `rank` and `age`. At age 0 the observer is in charge, by its map `fast`.

    The first `rank` rows of `excess` are E′. `signals` and `doubts` come from `hold_signals`, and
    the tables from `StandIn`.
    """
    n, k, m, last = len(x), signals.shape[1], residuals.shape[1], len(maps) - 1
    most = 2 * n + k + 1
    # A row of these is an unknown's effect. In `ahead`, the mean follows the last of them.
    now, ahead = np.empty((most, n)), np.empty((most, m + n))
    known, shrink, work = np.empty(n + k), np.empty(m), np.empty((3, m + 1))
    scaled, gram = np.empty((n, n)), np.empty((n, n))
    for c in range(rank):
        for i in range(n):
            now[c, i] = excess[c, i]

    for t in range(len(signals)):
        is_complete = True
        for j in range(k):
            known[n + j] = signals[t, j]
            is_complete &= doubts[t, j] < 0
        for j in range(n):
            known[j] = x[j]
        stage = min(age, last)
        if is_complete and rank:
            np.dot(now[:rank], margins[stage], scaled[:rank])
        if is_complete and _is_contraction(scaled, rank, gram):
            rank = age = 0
            for i in range(m + n):
                total = 0.0
                for j in range(n + k):
                    total += fast[i, j] * known[j]
                if i < m:
                    residuals[t, i] = total
                else:
                    x[i - m] = total
            continue

        if rank:
            np.dot(now[:rank], maps[stage][:n], ahead[:rank])
        count = rank
        for j in range(k):
            if doubts[t, j] > 0:
                for i in range(m + n):
                    ahead[count, i] = maps[stage, n + j, i] * doubts[t, j]
                count += 1
        np.dot(known, maps[stage], ahead[count])
        _estimate(ahead, count, now, shrink, work)
        for i in range(m):
            residuals[t, i] = ahead[count, i] if shrink[i] > vague[stage, i] else np.nan
        for i in range(n):
            x[i] = ahead[count, m + i]

        age = min(age + 1, OLDEST)
        if stage + 1 == last:
            for c in range(len(remainder)):
                for i in range(n):
                    now[count, i] = remainder[c, i]
                count += 1
        rank = _prune(now, count, lost)
        if rank < 0:  # an unstable plant overflows in a long gap; start from an unknown state
            rank, age = n, OLDEST
            for c in range(n):
                x[c] = 0.0
                for i in range(n):
                    now[c, i] = diffuse if c == i else 0.0
        elif rank > n:
            _fold(now, rank)
            rank = n

    for c in range(n):
        for i in range(n):
            excess[c, i] = now[c, i] if c < rank else 0.0
    return rank, age


@compiled
def _estimate(
    ahead: FloatArray, count: int, left: FloatArray, shrink: FloatArray, work: FloatArray
) -> None:
    """Take each unknown out of the rows after it, and put what is `left` of it in the state.

    Least squares down the entries of z: the recursive residuals are what the Cholesky factor of
    I + g g′ whitens them to, where g is the unknown's effect on z. `shrink` is the diagonal of the
    whole whitening. `work` holds the precision before each entry, then that entry's two weights.
    """
    m, n = len(shrink), left.shape[1]
    for i in range(m):
        shrink[i] = 1.0
    for c in range(count):
        work[0, 0] = precision = 1.0
        for i in range(m):
            precision += ahead[c, i] * ahead[c, i]
            work[0, i + 1] = precision
        for i in range(m):
            work[1, i] = kept = np.sqrt(work[0, i] / work[0, i + 1])
            work[2, i] = kept * ahead[c, i] / work[0, i]
            shrink[i] *= kept
        deviation = 1 / np.sqrt(precision)
        for i in range(n):  # unsigned indices cannot wrap round, so these loops vectorise
            left[c, i] = ahead[c, np.uint64(m + i)] * deviation
        for later in range(c + 1, count + 1):
            row, along = np.uint64(later), 0.0
            for i in range(m):
                entry = ahead[row, i]
                ahead[row, i] = work[1, i] * entry - work[2, i] * along
                along += ahead[c, i] * entry
            along *= deviation
            for i in range(n):
                ahead[row, np.uint64(m + i)] -= along * left[c, i]


@compiled
def _prune(rows: FloatArray, count: int, lost: float) -> int:
    """Close up the rows that still matter. Returns how many, or −1 if one is beyond `lost`."""
    kept = 0
    for c in range(count):
        size = 0.0
        for i in range(rows.shape[1]):
            size += rows[c, i] * rows[c, i]
        if not size < lost * lost:
            return -1
        if kept < c:
            for i in range(rows.shape[1]):
                rows[kept, i] = rows[c, i]
        kept += size > NEGLIGIBLE
    return kept


@compiled
def _fold(rows: FloatArray, count: int) -> None:
    """Rotate `count` rows into as many as there are states."""
    n = rows.shape[1]
    for i in range(n):
        for c in range(i + 1, count):
            if abs(rows[c, i]) > 1e-140:
                norm = np.sqrt(rows[i, i] * rows[i, i] + rows[c, i] * rows[c, i])
                cos, sin = rows[i, i] / norm, rows[c, i] / norm
                for j in range(n):
                    upper, lower = rows[i, j], rows[c, j]
                    rows[i, j], rows[c, j] = cos * upper + sin * lower, cos * lower - sin * upper


@compiled
def _is_contraction(rows: FloatArray, count: int, root: FloatArray) -> bool:
    """Whether I − rows · rows′ has a Cholesky factor. The newest rows are likeliest to fail it."""
    for a in range(count):
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for i in range(rows.shape[1]):
                total -= rows[count - 1 - a, i] * rows[count - 1 - b, i]
            for i in range(b):
                total -= root[a, i] * root[b, i]
            if a == b and not total > 0:
                return False
            root[a, b] = np.sqrt(total) if a == b else total / root[b, b]
    return True
