from contextlib import suppress
from itertools import combinations

import numpy as np
import pytest
import scipy.linalg

import fdi
from tests.support import MODEL, NEVER, assert_cuts_do_not_matter, noise, of_type, residuals, tank


def parity(decision=None, *, model=MODEL, config=None, diagnosis=None, **options):
    residual = {"kind": "parity", **options}
    return tank(decision, model=model, config=config, residual=residual, diagnosis=diagnosis)


def run(samples, *faults, model=MODEL, seed=0):
    pump = noise(samples, 1, seed=seed + 1) + np.sin(np.arange(samples) / 50)[:, None]
    faults = [fdi.Injection(name, start, size=size) for name, start, size in faults]
    return fdi.simulate(tank(model=model), samples, inputs=pump, faults=faults, seed=seed)


def misfit(rows):
    """The textbook χ² of a window of the tanks: least squares over the state and absent inputs."""
    A, B, Q, R = (np.array(MODEL[key]) for key in "ABQR")
    powers = [np.linalg.matrix_power(A, t) for t in range(len(rows))]
    steps = range(len(rows))
    pushes = np.block([[powers[t - s - 1] * (s < t) for s in steps] for t in steps])
    eye, pump, levels = np.eye(len(rows)), rows[:, 0], rows[:, 1:].ravel()
    driven, seen = pushes @ np.kron(eye, B), ~np.isnan(levels)
    root = np.linalg.cholesky(
        (pushes @ np.kron(eye, Q) @ pushes.T + np.kron(eye, R))[seen][:, seen]
    )
    free = np.hstack([np.vstack(powers), driven[:, np.isnan(pump)]])[seen]
    left = np.linalg.solve(root, (levels - driven @ np.nan_to_num(pump))[seen])
    return np.sum((scipy.linalg.null_space(np.linalg.solve(root, free).T).T @ left) ** 2)


def test_it_is_what_the_newest_sample_adds_to_the_textbook_statistic():
    data = run(60).to_numpy(copy=True)
    data[20:][noise(40, 3) > 1] = np.nan
    found = np.nansum(residuals(parity(order=3), data) ** 2, axis=1)
    expected = [misfit(data[t - 3 : t + 1]) - misfit(data[t - 3 : t]) for t in range(3, 60)]
    np.testing.assert_allclose(found[3:], expected, atol=1e-8)


def test_a_long_window_gives_the_kalman_innovations():
    data = run(200)
    found, kalman = residuals(parity(order=50), data), residuals(tank(), data)
    np.testing.assert_allclose(found[100:], kalman[100:], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "order", "size"),
    [({}, 1, 2), ({"sensors": ["level2"]}, 2, 1), ({"decouple": ["pump"]}, 1, 1)],
)
def test_the_default_order_is_the_smallest_and_the_covariance_is_one(options, order, size):
    found = residuals(parity(**options), run(20_000))
    assert np.isnan(found[:order]).all()
    moments = found[order:].T @ found[order:] / len(found)
    np.testing.assert_allclose(moments, np.eye(size), atol=0.06)


@pytest.mark.parametrize("name", ["pump", "level1", "level2"])
def test_it_is_blind_to_what_is_decoupled_alone(name):
    config = parity(decouple=[name], order=4)
    healthy = residuals(config, run(50))
    for fault in ("pump", "level1", "level2"):
        moved = np.nanmax(np.abs(residuals(config, run(50, (fault, 20, 10.0))) - healthy))
        assert moved < 1e-9 if fault == name else moved > 0.1


@pytest.mark.parametrize(("fault", "size"), [("level1", 2.0), ("level2", -2.0), ("pump", 8.0)])
def test_glr_bank_names_and_sizes_the_fault(fault, size):
    config = parity({"kind": "glr", "threshold": 15.0}, diagnosis="glr_bank", order=8)
    events = fdi.load(config).run(run(300, (fault, 150, size))).events
    best = of_type(events, "diagnosis")[-1].candidates[0]
    assert (best.fault, best.size) == (fault, pytest.approx(size, rel=0.25))


def test_robust_relations_stay_quiet_on_another_model():
    other = {"A": [[0.8, 0.0], [0.1, 0.9]], "B": [[0.4], [0.0]]}
    data = run(5000, model=MODEL | other)
    assert np.nanmean(residuals(parity(), data) ** 2) > 1.5
    robust = parity(models=[other], input_std=1.0)
    assert np.nanmean(residuals(robust, data) ** 2) < 1.2
    faulty = run(100, ("level2", 50, 3.0), model=MODEL | other)
    assert np.nanmax(np.abs(residuals(robust, faulty))) > 5


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_relations_from_data_ignore_units(scale, offset):
    config, found = parity(model=None), []
    healthy, fresh = run(4000), run(4000, seed=5)
    healthy.iloc[100, 1] = np.nan
    for a, b in [(1, 0), (scale, offset)]:
        learned = fdi.fit(healthy * a + b, config=config).config
        assert learned.model is None
        found.append(residuals(learned, fresh * a + b)[10:])
    np.testing.assert_allclose(*found, atol=1e-4)
    np.testing.assert_allclose(np.cov(found[0].T), np.eye(2), atol=0.13)


def test_an_integrator_gets_a_threshold():
    decision = {"kind": "chi2", "threshold": {"kind": "auto", "samples": 100_000}}
    budget = {"false_alarm_every": 200}
    model = MODEL | {"A": [[1.0, 0.0], [0.1, 1.0]]}
    config = parity(decision, model=model, config=budget)
    alarms = of_type(fdi.load(config).run(run(40_000, model=model)).events, "alarm")
    assert len(alarms) == pytest.approx(200, rel=0.35)


def test_the_yuan_model_has_its_18_structures():
    """Euler steps keep the structure of the continuous model; exact sampling does not."""
    A = np.eye(4, k=1) + np.eye(4, k=-1) - np.diag([1, 2, 2, 2])
    model = {"A": np.eye(4) + 0.1 * A, "C": np.eye(4)[[0, 2, 3]], "R": np.eye(3)}
    pushes = np.vstack([np.eye(4), np.eye(4) - np.eye(4, k=1)])
    names = list("abcdefgh")
    faults = [{"name": name, "state": push} for name, push in zip(names, pushes, strict=True)]
    config = {"signals": {}, "faults": faults}
    moves = [
        fdi.simulate(tank(model=model, config=config), 8, faults=[fdi.Injection(name, 2)])
        for name in names
    ]
    healthy, structures = fdi.simulate(tank(model=model, config=config), 8), set()
    data = np.vstack([np.vstack([move - healthy, np.full((4, 3), np.nan)]) for move in moves])
    for blind in (list(c) for count in range(3) for c in combinations(names, count)):
        with suppress(fdi.ConfigError):
            found = residuals(parity(model=model, config=config, decouple=blind), data)
            structures.add(tuple(np.nanmax(np.abs(found).reshape(8, -1), axis=1) > 1e-9))
    assert len(structures) == 18


def test_cuts_do_not_matter():
    data = run(200, ("level1", 100, 3.0)).to_numpy(copy=True)
    data[noise(200, 3) > 1.5] = np.nan
    config = parity({"kind": "glr", "threshold": 15.0}, diagnosis="glr_bank", order=3)
    assert of_type(assert_cuts_do_not_matter(config, data, [1, 2, 50, 101, 102]).events, "alarm")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 1, "sensors": ["level2"]}, "order: .*order 2 has one"),
        ({"decouple": ["pump", "level2"]}, "decouple: no relation"),
        ({"decouple": ["pmp"]}, "did you mean 'pump'"),
        ({"models": [{"B": [[0.2], [0.0]]}]}, "input_std: is required"),
        ({"models": [{"b": 1}]}, r"models\[0\].b: unknown key"),
        ({"models": [{"R": [[1, 0], [0, 1]]}], "input_std": 1}, "tolerance: no relation holds"),
        ({"model": None}, "`fit` learns it"),
    ],
)
def test_impossible_designs_say_why(options, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(parity({"kind": "chi2", "threshold": NEVER}, **options))
