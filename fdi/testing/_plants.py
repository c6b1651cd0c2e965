"""Random plants of the sorts that make a filter go blind."""

from typing import Any

import numpy as np


def hard_model(rng: np.random.Generator, outputs: int | None = None) -> dict[str, Any]:
    """One input; integrators, unstable poles and dead times; mixed states, in any units."""
    n, m, delay = map(int, (rng.integers(1, 4), rng.integers(2, 4), rng.choice([0, 3, 8])))
    m, size = outputs or m, n + delay
    A = np.eye(size, k=-1)
    A[:n, :n] = np.diag(rng.choice([0.5, 0.9, 0.99, 1.0, 1.01], n, replace=False))
    A[n : n + 1, :n] = 1
    C = np.zeros((m, size))
    C[:, :n] = rng.standard_normal((m, n))
    if delay:
        C[0] = np.eye(size)[-1]
    mix = np.linalg.qr(rng.standard_normal((size, size)))[0] if rng.random() < 0.3 else np.eye(size)
    mix = 10.0 ** rng.choice([-8, 0, 8], (size, 1)) * mix
    back, drive = np.linalg.inv(mix), mix[:, :n]
    units = 10.0 ** rng.choice([-8, 0, 8], m)
    # Rounding leaves such traces where there should be none.
    C = (C + 1e-17 * rng.standard_normal(C.shape)) * units[:, None]
    return {
        "A": mix @ A @ back,
        "B": drive @ rng.standard_normal((n, 1)),
        "C": C @ back,
        "Q": 0.01 * drive @ drive.T,
        "R": np.diag((0.1 * units) ** 2),
    }
