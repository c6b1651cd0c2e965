import runpy
import sys

import numpy as np
import pytest

import fdi
from fdi.contracts import steady_filter
from tests.support import NEVER, ROOT, assert_cuts_do_not_matter, plain, residuals, statistics

WINDOWS = 200_000


def kuhn(M, N, coupling=0.0, **rule):
    eye = np.eye(2)
    return {
        "model": {"A": [[0.5, coupling], [coupling, 0.5]], "C": 0.5 * eye, "Q": eye, "R": eye},
        "faults": [{"name": "shift", "state": [M, M], "output": [N, N]}],
        "monitors": [{"name": "m", "decision": {"kind": "llr", "threshold": NEVER, **rule}}],
    }


def innovations_of_the_shift(config):
    shift = fdi.simulate(config, 400, faults=[fdi.Injection("shift", 100)]) - fdi.simulate(
        config, 400
    )
    return residuals(config, shift)[100:]


def test_the_steady_filter():
    steady = steady_filter(fdi.load(kuhn(2, 2)).plant.system)
    covariance = steady.root @ steady.root.T
    found = [steady.P, covariance, 0.5 * steady.P @ np.linalg.inv(covariance)]
    np.testing.assert_allclose(
        found, np.multiply.outer([1.236068, 1.309017, 0.472136], np.eye(2)), atol=1e-6
    )


@pytest.mark.parametrize(
    ("M", "N", "coupling", "start", "limit", "information"),
    [
        (2, 2, 0, [2, 2.763932, 3.055728, 3.167184], 3.236068, 16),
        (0, 2, 0, [2, 1.763932, 1.673762, 1.639320], 1.618034, 4),
        (2, 0, 0, [0, 1, 1.381966, 1.527864], 1.618034, 4),
        (0, 2, 0.4, [2, 1.375780, 1.008807, 0.793067], 0.485307, 0.307692),
    ],
)
def test_signatures(M, N, coupling, start, limit, information):
    config = kuhn(M, N, coupling)
    root = steady_filter(fdi.load(config).plant.system).root
    rho = innovations_of_the_shift(config) @ root.T
    np.testing.assert_allclose(rho[[0, 1, 2, 3, -1]].T, [[*start, limit]] * 2, atol=1e-6)
    # On a residual of zero, the best onset is the latest and L is −ρ′Ω⁻¹ρ/2.
    assert statistics(config, np.zeros((1, 2))) == pytest.approx(-information / 2, abs=1e-6)


@pytest.mark.parametrize(
    ("M", "N", "coupling", "alpha", "ld", "b", "clt", "zero"),
    [
        (2, 2, 0, 0.01, 0.0129, 4.60517, 0.0009, 0.024),
        (0, 2, 0, 0.01, 0.0128, 4.60517, 0.0032, 0.199),
        (0, 2, 0, 0.05, 0.0596, 2.99573, 0.0161, 0.199),
        (2, 0, 0, 0.01, 0.0130, 4.60517, 0.0034, 0.200),
        (0, 2, 0.4, 0.01, 0.0128, 4.47540, 0.0072, 0.665),
    ],
)
def test_false_alarms_per_window(M, N, coupling, alpha, ld, b, clt, zero):
    data = fdi.simulate(kuhn(M, N, coupling), WINDOWS)

    def assert_share(above, expected):
        batches = above.reshape(100, -1).mean(axis=1)
        # The reference, from twice as many windows, has an error of its own.
        assert batches.mean() == pytest.approx(expected, abs=4 * 1.25 * batches.std() / 10)

    def with_threshold(kind):
        return kuhn(M, N, coupling, threshold={"kind": kind, "alpha": alpha})

    assert_share(statistics(with_threshold("ld"), data) > 0, ld)
    assert fdi.load(with_threshold("clt")).calibration["m"].threshold == pytest.approx(b, abs=1e-5)
    ratios = statistics(with_threshold("clt"), data)
    assert_share(ratios > b, clt)
    assert_share(ratios > 0, zero)


@pytest.mark.parametrize("signature", ["steady", "exact"])
def test_equals_a_search_over_onsets(signature):
    config = kuhn(2, 1, 0.2, window=12, signature=signature)
    rho = innovations_of_the_shift(config)
    rho = rho if signature == "exact" else np.tile(rho[-1], (12, 1))
    data = fdi.simulate(config, 60, faults=[fdi.Injection("shift", 30)])
    data.iloc[[5, 35], 0] = np.nan
    z = residuals(config, data)
    expected = [
        max(
            np.nansum(rho[: t + 1 - k] * (z[k : t + 1] - rho[: t + 1 - k] / 2))
            for k in range(max(t - 11, 0), t + 1)
        )
        for t in range(60)
    ]
    np.testing.assert_allclose(statistics(config, data), expected, atol=1e-7)


def test_finds_the_onset_however_the_stream_is_cut():
    config = kuhn(2, 2, threshold={"kind": "ld", "alpha": 1e-6}, signature="exact")
    data = fdi.simulate(config, 300, faults=[fdi.Injection("shift", 100, 150)])
    alarm, clear = assert_cuts_do_not_matter(config, data, [1, 101, 170]).events
    assert (alarm.onset_index, 150 < clear.index < 220) == (100, True)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (plain({"kind": "llr"}), "needs 'y0' listed in faults with a size"),
        (plain({"kind": "llr"}, 2), "fault: is required: one of y0, y1"),
        (kuhn(2, 2, fault="shfit"), "did you mean 'shift'"),
        (plain({"kind": "chi2", "threshold": "ld"}), "'ld' is a threshold for 'llr'"),
    ],
)
def test_bad_options(config, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(config)


@pytest.mark.services
def test_the_papers_figures_are_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["kuhn.py", str(tmp_path), "--quick"])
    runpy.run_path(ROOT / "examples" / "papers" / "kuhn.py", run_name="__main__")
    assert len(list(tmp_path.glob("kuhn_*.png"))) == 4
