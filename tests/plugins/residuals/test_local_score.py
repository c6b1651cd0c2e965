import numpy as np
import pytest
import scipy.signal

import fdi
from fdi.contracts import Plant
from fdi_plugins.residuals.local_score import LocalScore
from tests.support import (
    NEVER,
    assert_cuts_do_not_matter,
    assert_rate,
    noise,
    of_type,
    plain,
    residuals,
)

VAR = {
    "A": [[[0.5, 0.2], [-0.3, 0.4]], [[-0.2, 0.0], [0.1, 0.2]]],
    "R": [[1.0, 0.8], [0.8, 4.0]],
}
ARMA = {"A": [1.2, -0.5], "M": [0.4], "R": 2.0}
AR = {"A": [0.6], "R": 1.0}


def config(size=1, decision=None, **options):
    decision = decision or {"kind": "glr", "window": 5, "threshold": NEVER}
    return plain(decision, size, residual={"kind": "local_score", **options})


def simulate(options, n, seed=0):
    R = np.atleast_2d(options["R"])
    y = noise(n, len(R), seed=seed) @ np.linalg.cholesky(R).T
    if len(R) == 1:
        ar = [1, *-np.ravel(options["A"])]
        return scipy.signal.lfilter([1, *options.get("M", [])], ar, y, axis=0)
    first, second = np.array(options["A"])
    for t in range(2, n):
        y[t] += first @ y[t - 1] + second @ y[t - 2]
    return y


def moved(options, change):
    A = np.array(options["A"])
    M = np.array(options.get("M", [])) + change[A.size :]
    return options | {"A": A + change[: A.size].reshape(A.shape), "M": M}


def generator(options, size):
    made = LocalScore(LocalScore.Options.parse(options), Plant((), tuple("ab"[:size])))
    made.start()
    return made


def test_the_score_of_an_ar1_is_the_textbooks():
    y = simulate(AR, 200)[:, 0]
    expected = (y[1:] - 0.6 * y[:-1]) * y[:-1] * np.sqrt(1 - 0.6**2)
    np.testing.assert_allclose(residuals(config(**AR), y)[100:, 0], expected[99:], atol=1e-7)


def test_the_arma_score_is_statsmodels():
    from statsmodels.tsa.arima.model import ARIMA

    y, made = simulate(ARMA, 400), generator(ARMA, 1)
    peer = ARIMA(y, order=(2, 0, 1), trend="n").score_obs(np.array([1.2, -0.5, 0.4, 2.0]))
    scores = made.process(y) @ made.residual.jacobian(y)
    np.testing.assert_allclose(scores[200:], peer[200:, :3], atol=1e-5)


@pytest.mark.parametrize(("options", "size"), [(ARMA, 1), (VAR, 2)])
def test_it_is_standardised_and_a_small_change_shifts_it_by_the_jacobian(options, size):
    n = 40_000
    z = generator(options, size).process(simulate(options, n))
    np.testing.assert_allclose(np.cov(z.T), np.eye(z.shape[1]), atol=0.08)
    made, change = generator(options, size), 0.02 * np.cos(np.arange(z.shape[1]))
    y = simulate(moved(options, change), n)
    shift = made.process(y).mean(axis=0) - z.mean(axis=0)
    expected = made.residual.jacobian(y) @ change
    assert np.linalg.norm(shift - expected) < 0.2 * np.linalg.norm(expected)


def test_a_dead_sensor_leaves_the_rest_centred_and_watching():
    y = simulate(VAR, 20_000)
    y[:, 0] = np.nan
    z = residuals(config(2, **VAR), y)
    assert np.isnan(z[:, :4]).all()
    assert np.abs(z[:, 4:].mean(axis=0)).max() < 4 / np.sqrt(len(y))
    assert z[:, 4:].std(axis=0).max() > 0.5


def test_a_direction_meets_its_budget_and_finds_a_change_that_keeps_the_variance():
    rule = {"kind": "page_hinkley", "shift": 0.3, "sides": "up"}
    rule["threshold"] = {"kind": "auto", "samples": 500_000}
    detector = fdi.load(config(1, rule, **AR, direction=[-1]) | {"false_alarm_every": 2000})
    assert_rate(len(of_type(detector.run(simulate(AR, 200_000)).events, "alarm")), 100, 0.1)
    detector.reset()
    changed = simulate({"A": [0.3], "R": 0.91 / 0.64}, 300, seed=1)
    assert of_type(detector.run(changed).events, "alarm")


def test_glr_is_the_ellipsoid_test_over_the_number_of_terms():
    result = fdi.load(config(2, **VAR)).run(simulate(VAR, 50), residuals=True).trace
    z = result.filter(like="m.residual.").to_numpy()
    expected = max(np.sum(z[-n:].sum(axis=0) ** 2) / (2 * n) for n in range(1, 6))
    assert result["m.statistic"].iloc[-1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("truth", "size", "given"),
    [(VAR, 2, {}), (VAR, 2, {"A": VAR["A"]}), (ARMA, 1, {"order": 2, "ma_order": 1})],
)
def test_fit_learns_the_model_through_gaps(truth, size, given):
    y = simulate(truth, 3000)
    y[100:150, 0] = np.nan
    learned = fdi.fit(y + 1e9, config=config(size, **given)).config.monitors[0].residual.options
    for key, value in truth.items():
        np.testing.assert_allclose(np.ravel(learned[key]), np.ravel(value), atol=0.08, rtol=0.08)


def test_units_do_not_matter():
    y = simulate(VAR, 1000)
    found = [
        fdi.fit(y * units, config=config(2)).run(y * units).trace["m.statistic"]
        for units in (1.0, np.array([1e6, 1e-6]))
    ]
    np.testing.assert_allclose(found[0][50:], found[1][50:], rtol=1e-4)


def product(recent):
    return recent[-1] * recent[-2]


class Product(LocalScore):
    kind = "lag_product"

    def estimating_function(self, recent):
        return product(recent)


def test_a_function_learns_its_mean_and_long_run_variance():
    y = simulate({"A": [0.0], "M": [0.5], "R": 1.0}, 20_000)
    detector = fdi.fit(y, config=config(order=1, function=product))
    learned = detector.config.monitors[0].residual.options
    # Bartlett's formula for an MA(1) with autocovariances 1.25 and 0.5.
    assert learned["function_mean"] == [pytest.approx(0.5, abs=0.045)]
    assert learned["function_covariance"] == [[pytest.approx(1.25**2 + 3 * 0.5**2, rel=0.25)]]


def test_a_subclass_is_as_good_as_a_function():
    options = {"order": 1, "function_mean": 0.5, "function_covariance": 4.0}
    made, y = Product(Product.Options.parse(options), Plant((), ("y",))), noise(20, 1)
    made.start()
    np.testing.assert_allclose(made.process(y)[1:], (y[1:] * y[:-1] - 0.5) / 2)


FUNCTION = {"order": 1, "function": product, "function_mean": [0, 0]}


@pytest.mark.parametrize(
    "options",
    [VAR, VAR | {"direction": np.arange(8)}, FUNCTION | {"function_covariance": np.eye(2)}],
)
def test_cuts_and_gaps_do_not_matter(options):
    y = simulate(VAR, 300)
    y[noise(300, 2, seed=1) > 1.5] = np.nan
    rule = {"kind": "page_hinkley", "threshold": 4}
    assert_cuts_do_not_matter(config(2, rule, **options), y, [1, 2, 3, 100])


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (1, {}, "residual.A.*fit"),
        (1, {"A": [1.0], "R": 1}, "residual.A.*stable"),
        (1, AR | {"M": [2.0]}, "residual.M.*invertible"),
        (1, AR | {"M": [-0.6]}, "cancel"),
        (1, AR | {"R": 0}, "residual.R.*positive"),
        (1, AR | {"direction": [0]}, "residual.direction.*zero"),
        (1, AR | {"direction": [1, 1]}, "residual.direction.*each parameter"),
        (2, VAR | {"M": [0.5]}, "single output"),
        (1, {"function": "os.system"}, "residual.function.*callable"),
        (1, {"function": product}, "residual.function_mean.*fit"),
    ],
)
def test_bad_options_are_named(size, options, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(config(size, **options))
