"""The three kernels of the windowed GLR, against the sums written out."""

import numpy as np
import pytest

from fdi.contracts import State
from fdi_plugins.numerics.glr.window_scan import WindowScan
from tests.support import noise

WINDOW = 9


def by_definition(signatures, dispersion, residuals):
    lags = signatures[:, np.minimum(np.arange(WINDOW), signatures.shape[1] - 1)]
    residuals = np.vstack([np.full((WINDOW, 5), np.nan), residuals])  # an onset may be before them
    found = np.zeros(len(residuals))
    for t in range(WINDOW, len(residuals)):
        for age in range(WINDOW):
            rows, own = residuals[t - age : t + 1], lags[:, : age + 1]
            match, energy = np.nansum(own * rows, (1, 2)), np.sum(own**2 * ~np.isnan(rows), (1, 2))
            found[t] = max(found[t], np.max(match**2 / (2 * dispersion[:, age] * energy + 1e-300)))
    return found[WINDOW:]


@pytest.mark.parametrize(("faults", "lags"), [(3, 4), (3, WINDOW), (13, 1), (13, 4), (40, WINDOW)])
def test_the_ratio_is_right_and_keeps_its_digits_in_any_blocks(faults, lags):
    signatures, dispersion = noise(faults, lags, 5), 1 + noise(faults, WINDOW, seed=1) ** 2
    residuals = noise(300, 5, seed=2)
    residuals[np.random.default_rng(0).random(residuals.shape) < 0.01] = residuals[100:112] = np.nan
    found = []
    for cuts in ([], [*range(1, 40), 41, 99, 103, 250]):
        scan = WindowScan(State(), signatures, dispersion)
        found.append(np.hstack([scan.run(own, np.empty(0)) for own in np.split(residuals, cuts)]))
    assert found[0].tolist() == found[1].tolist()
    np.testing.assert_allclose(found[0], by_definition(signatures, dispersion, residuals), 1e-12)
