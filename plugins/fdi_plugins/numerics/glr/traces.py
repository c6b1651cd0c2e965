"""Traces, which are signatures laid on a stretch of rows: their products and their span."""

import numpy as np

from fdi.contracts import FloatArray, IntArray, compiled

# Of traces of length 1: a direction that is weaker than this is rounding error.
_WEAKEST = 1e-7


@compiled
def laid(signatures: FloatArray, lags: IntArray, weights: FloatArray) -> FloatArray:
    """Onsets × faults × cells, from each onset's `lags` in the rows, and the cells' `weights`."""
    faults, length, size = signatures.shape
    onsets, rows = lags.shape
    traces = np.zeros((onsets, faults, rows, size))
    for onset in range(onsets):
        for fault in range(faults):
            for t in range(rows):
                if lags[onset, t] >= 0:
                    lag = np.uint64(min(lags[onset, t], length - 1))
                    for i in range(size):
                        traces[onset, fault, t, i] = signatures[fault, lag, i] * weights[t, i]
    return traces.reshape(onsets, faults, rows * size)


@compiled
def merged(
    lags: IntArray, length: int, weights: FloatArray, targets: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """The same products from fewer rows: one for each run of rows in which no trace changes.

    Signatures settle within `length` lags, and `targets` are flat. Returns the runs' first rows,
    their weights and the targets in them.
    """
    rows, size = weights.shape
    firsts, runs = np.empty(rows, dtype=np.int64), 0
    for t in range(rows):
        changes = t == 0
        for onset in range(len(lags)):
            changes |= 0 <= lags[onset, t] < length
        if changes:
            firsts[runs] = t
            runs += 1
    norms, sums = np.zeros((runs, size)), np.zeros((len(targets), runs * size))
    for run in range(runs):
        for t in range(firsts[run], firsts[run + 1] if run + 1 < runs else rows):
            for i in range(size):
                norms[run, i] += weights[t, i] ** 2
            for k in range(len(targets)):
                total, target = sums[k, run * size :], targets[k, t * size :]
                for i in range(size):
                    total[i] += weights[t, i] * target[i]
        for i in range(size):
            norms[run, i] = np.sqrt(norms[run, i])
            if norms[run, i] > 0:
                for k in range(len(targets)):
                    sums[k, run * size + i] /= norms[run, i]
    return firsts[:runs], norms, sums


def products(
    traces: FloatArray, starts: IntArray, targets: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The traces' matches with the first target, and their products less what the others explain.

    The traces are onsets × faults × cells, and each onset's are 0 before its cell in `starts`.
    """
    onsets, faults, cells = traces.shape
    flat, gram = traces.reshape(-1, cells), np.empty((onsets * faults, onsets * faults))
    for onset, start in enumerate(starts.tolist()):
        first, end = onset * faults, (onset + 1) * faults
        block = flat[first:end, start:] @ flat[first:, start:].T
        gram[first:end, first:], gram[first:, first:end] = block, block.T
    overlaps = targets @ flat.T
    if len(targets) > 1:
        gram -= overlaps[1:].T @ overlaps[1:].copy()  # the symmetric product is slower here
    return overlaps[0], gram


def new_directions(traces: FloatArray, basis: FloatArray) -> FloatArray:
    """Orthonormal rows for what flat `traces` span beyond the orthonormal rows of `basis`."""
    norms = np.sqrt(np.einsum("ij,ij->i", traces, traces))
    rest = traces / np.maximum(norms, 1e-300)[:, None]
    for _ in range(2 if len(basis) else 0):  # the second time takes out the first's rounding
        rest -= np.dot(rest @ basis.T, basis)
    directions, strengths, _ = np.linalg.svd(rest.T, full_matrices=False)  # tall is the faster
    return np.asarray(directions.T[strengths > _WEAKEST])
