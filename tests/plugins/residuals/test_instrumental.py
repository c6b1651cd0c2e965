from functools import cache

import numpy as np
import pytest

import fdi
from fdi.contracts import Plant
from fdi_plugins.numerics.local_approach.ar_part import ar_part
from fdi_plugins.residuals.instrumental import Instrumental
from tests.chain import OUTPUTS, STIFFNESS, Chain, matrices, model, weakened
from tests.support import NEVER, assert_cuts_do_not_matter, noise, of_type, statistics

SIZE = 18


def config(threshold=NEVER, **options):
    residual = {"kind": "instrumental", **options}
    monitor = {"name": "m", "residual": residual, "decision": {"kind": "chi2"}}
    if threshold:
        monitor["decision"]["threshold"] = threshold
    return {"signals": {"outputs": OUTPUTS}, "monitors": [monitor]}


def modelled(threshold=NEVER, **options):
    return config(threshold, **options) | {"model": model()}


def true_ar(stiffness=STIFFNESS):
    A, _, C = matrices(stiffness)
    return ar_part(A, C)


@cache
def fitted():
    budget = {"kind": "auto", "samples": 200_000}
    return fdi.fit(Chain(0).run(60_000), config=config(budget), false_alarm_every=20_000)


@pytest.mark.services
def test_it_keeps_its_false_alarm_rate_when_the_excitation_changes():
    fitted().reset()
    result = fitted().run(Chain(1).weather(40))
    assert len(of_type(result.events, "alarm")) <= 200_000 / 20_000
    # 100 memories of a χ² with 18 degrees of freedom, and the bias of an estimated Σ.
    assert result.trace["m.statistic"].mean() == pytest.approx(SIZE, rel=0.2)


@pytest.mark.parametrize("spring", range(3))
def test_it_detects_a_three_percent_loss_of_stiffness(spring):
    chain = Chain(2)
    fitted().reset()
    assert not fitted().run(chain.weather(2)).trace["alarm"].any()
    assert fitted().run(chain.weather(3, stiffness=weakened(spring))).trace["alarm"].any()


def test_instruments_that_overlap_a_coloured_excitation_are_fooled():
    data = Chain(3).run(10_000, colour="low")
    assert statistics(modelled(excitation_memory=0, memory=2000), data)[-1] > 5 * SIZE
    assert statistics(modelled(memory=2000), data)[-1] < 3 * SIZE


def test_the_learned_poles_are_the_chains_under_any_excitation():
    learned = fdi.fit(Chain(4).weather(8), config=config()).config.monitors[0].residual.options
    first, second = np.array(learned["A"])
    poles = np.linalg.eigvals(np.block([[first, second], [np.eye(3), np.zeros((3, 3))]]))
    expected = np.linalg.eigvals(matrices()[0])
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(expected), atol=0.02)


@pytest.mark.parametrize(("sensors", "order"), [([2], 6), ([0, 2], 3), ([0, 1, 2], 2)])
def test_the_models_ar_part_cancels_a_free_vibration(sensors, order):
    A, _, C = matrices()
    ar = ar_part(A, C[sensors])
    free = [C[sensors] @ np.linalg.matrix_power(A, t) for t in range(order + 1)]
    assert len(ar) == order
    predicted = sum(lag @ past for lag, past in zip(ar, free[-2::-1], strict=True))
    np.testing.assert_allclose(predicted, free[-1], atol=1e-9)


def test_the_statistic_is_the_papers_with_a_lagged_covariance():
    from statsmodels.stats.sandwich_covariance import S_hac_simple

    y, ar = Chain(5).run(40_000, weakened(1, 0.01)), true_ar()
    W = y[12:] - y[11:-1] @ ar[0].T - y[10:-2] @ ar[1].T
    terms = (W[:, :, None] * np.hstack([y[1:-11], y[:-12]])[:, None]).reshape(len(W), -1)
    U = terms.sum(axis=0)
    expected = U @ np.linalg.solve(S_hac_simple(terms - terms.mean(axis=0), nlags=30), U)
    assert statistics(modelled(memory=10**8), y)[-1] == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("spring", range(3))
def test_the_jacobian_predicts_the_shift_that_a_weak_spring_causes(spring):
    ar = true_ar()
    options = Instrumental.Options.parse({"A": ar, "memory": 20_000})
    generator = Instrumental(options, Plant((), tuple(OUTPUTS)))
    generator.start()
    data = Chain(6).weather(12, stiffness=weakened(spring))
    change = true_ar(weakened(spring)) - ar
    shift = generator.residual.jacobian(data) @ change.ravel()
    assert np.sum(shift**2) > 10 * SIZE
    assert np.sum((generator.process(data)[-1] - shift) ** 2) < 3 * SIZE


def test_cuts_and_gaps_do_not_matter():
    data = Chain(7).run(8000, weakened(1, 0.1))
    data[noise(*data.shape) > 2.3] = np.nan
    data[500:900], data[2500:3500, 0], data[2800:3200, 2] = np.nan, np.nan, np.nan
    whole = assert_cuts_do_not_matter(modelled(60.0), data, [1, 2, 13, 600, 2700, 3001])
    assert of_type(whole.events, "alarm")


@pytest.mark.parametrize("units", [1.0, np.array([1e6, 1e-6, 1])])
def test_the_other_sensors_stand_in_for_a_dead_one(units):
    chain = Chain(11)
    detector = fdi.fit(chain.run(40_000) * units, config=config(70.0))
    data = np.vstack([chain.weather(4), chain.weather(3, stiffness=weakened(1, 0.1))]) * units
    data[3000:, 1] = np.nan
    alarm = detector.run(data).trace["alarm"].to_numpy()
    assert not alarm[:20_000].any()
    assert alarm[20_000:].any()


def test_units_and_offsets_do_not_matter():
    healthy, later = Chain(8).run(10_000), Chain(9).run(3000)
    found = [
        fdi.fit(healthy * units + offset, config=config()).run(later * units + offset).trace
        for units, offset in [(1.0, 0.0), (np.array([1e6, 1e-6, 1]), np.array([0, 0, 1e9]))]
    ]
    np.testing.assert_allclose(found[0]["m.statistic"], found[1]["m.statistic"], atol=0.01)


def test_it_outlives_silence_and_an_outlier():
    chain = Chain(10)
    data = np.vstack([np.zeros((300, 3)), chain.run(20_000), chain.run(15_000, weakened(1, 0.1))])
    data[5000, 0] = 1e6
    found = statistics(modelled(), data)
    assert np.isfinite(found[2:]).all()
    assert np.nanmax(found[:20_300]) < 3 * SIZE < found[-1]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (config(), "residual.A.*fit"),
        (modelled(order=1), "residual.order.*too low"),
        (modelled(memory=100), "residual.memory.*at least"),
        (modelled(instruments=200), "components"),
        (config(A=[np.eye(2)]), "residual.A.*3×3"),
    ],
)
def test_bad_options_are_named(bad, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(bad)


def test_a_short_record_is_refused():
    with pytest.raises(fdi.DataError, match="too few"):
        fdi.fit(Chain(0).run(100), config=config())
