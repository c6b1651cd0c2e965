import numpy as np
import pandas as pd
import pytest
from pydantic import Field

import fdi
from fdi.contracts import Preprocessor
from fdi.testing import check_plugin
from tests.fixtures.make import oven
from tests.support import NEVER, assert_cuts_do_not_matter, noise, plain, residuals, tank

CHI2 = {"kind": "chi2", "threshold": NEVER}


class Scale(Preprocessor):
    """Divides by a factor."""

    kind = "scale"

    class Options(Preprocessor.Options):
        by: float | None = Field(None, gt=0)
        """Left out, the largest healthy value."""

    def learn(self, healthy):
        return {"by": self.options.by or np.nanmax(healthy.values)}

    def step(self, values):
        return values / self.options.by

    def undo(self, rows):
        rows.values *= self.options.by


class Spy(Preprocessor):
    """Shows what it is given."""

    kind = "spy"
    seen = None

    def learn(self, healthy):
        Spy.seen = healthy.values.copy()
        return {}

    def process(self, rows):
        pass


@pytest.fixture(scope="module", autouse=True)
def registry():
    registry = fdi.Registry(only=["builtin"])
    registry.register(Scale)
    registry.register(Spy)
    return registry


def test_fit_learns_from_the_very_rows_that_run_gives_the_monitors(registry):
    healthy = oven(1500, 1, "2024-03-01")
    raw = {"kind": "raw", "mean": [0], "std": [1]}
    config = {
        "signals": {"suspend": {"signal": "running", "below": 0.5}, "rounding": {}},
        "preprocessors": ["despike", "spy"],
        "monitors": [{"name": "m", "residual": raw, "decision": CHI2}],
    }
    detector = fdi.fit(healthy, inputs=["demand"], config=config, registry=registry)
    signals = detector.config.signals
    assert (list(signals.spikes), signals.hold) == (["flow"], ("demand",))
    assert "room" in signals.daily
    ran = detector.run(healthy, residuals=True).trace.filter(like="m.residual.")
    learned = pd.DataFrame(Spy.seen[:, 1:])
    np.testing.assert_array_equal(learned.dropna(how="all"), ran.dropna(how="all"))


def test_a_step_is_learned_saved_calibrated_through_and_undone(registry, tmp_path):
    healthy, config = 50 + noise(2000, 1), {"preprocessors": ["scale"]}
    detector = fdi.fit(healthy, config=config, false_alarm_every=200, registry=registry)
    detector.save(tmp_path / "saved.toml")
    loaded = fdi.load(tmp_path / "saved.toml", registry=registry)
    assert loaded.config.preprocessors[-1].by == healthy.max()
    assert loaded.config.model.y0 == pytest.approx([healthy.mean() / healthy.max()])
    simulated = fdi.simulate(loaded, 4000).to_numpy()
    assert (simulated.mean(), simulated.std()) == pytest.approx((50, 1), abs=0.1)
    again = fdi.calibrate(loaded, 50 + noise(2000, 1, seed=1)).calibration["mean"]
    assert again.threshold == pytest.approx(loaded.calibration["mean"].threshold, rel=0.3)


def test_simulate_gives_the_model_prepared_inputs_and_returns_the_readings(registry):
    inputs, scaled = noise(50, 1), {"preprocessors": [{"kind": "scale", "by": 10}]}
    found = fdi.simulate(tank(config=scaled), inputs=10 * inputs, registry=registry)
    np.testing.assert_allclose(found, 10 * fdi.simulate(tank(), inputs=inputs))


def test_listing_a_shorthand_step_places_it(registry):
    data, scale = np.array([0.0, 0, 50, 0]), {"kind": "scale", "by": 10}

    def is_despiked(*steps):
        signals = {"outputs": ["y0"], "spikes": {"y0": 20}}
        config = plain(CHI2, config={"signals": signals, "preprocessors": steps})
        trace = fdi.load(config, registry=registry).run(data).trace
        return trace["m.statistic"][2] == 0

    assert is_despiked(scale)
    assert not is_despiked(scale, "despike")


def test_the_long_form_is_the_shorthand():
    data = noise(300, 1) + 30 * (np.arange(300)[:, None] % 50 == 49)
    short = plain(CHI2, config={"signals": {"outputs": ["y0"], "spikes": {"y0": 8}}})
    long = plain(CHI2, config={"preprocessors": [{"kind": "despike", "signals": {"y0": 8}}]})
    assert np.flatnonzero(np.isnan(residuals(long, data))).tolist() == [*range(49, 300, 50)]
    np.testing.assert_array_equal(residuals(short, data), residuals(long, data))
    assert_cuts_do_not_matter(long, data, [49, 50, 51])


def test_a_snapshot_of_other_preprocessing_is_refused(registry):
    first, second = (
        fdi.load(
            plain(CHI2, config={"preprocessors": [{"kind": "scale", "by": by}]}), registry=registry
        )
        for by in (2, 3)
    )
    with pytest.raises(fdi.SnapshotError, match="another config"):
        second.restore(first.snapshot())


@pytest.mark.parametrize(
    ("steps", "signals", "message"),
    [
        (["dspike"], {}, r"^preprocessors\[0\]\.kind: .*did you mean 'despike'"),
        ([{"kind": "despike", "signals": {"z": 1}}], {}, r"^preprocessors\[0\]: cannot name 'z'"),
        ([], {"spikes": {"z": 1}}, "^signals.spikes: cannot name 'z'"),
        ([], {"hold": ["y0"]}, "^signals.hold: cannot name 'y0'"),
        ([{"kind": "despike", "signals": {"y0": 1}}], {"spikes": {}}, "same as signals.spikes"),
        (["despike", "despike"], {}, "listed twice"),
        ([], {"daily": {"y0": {"hours": [0], "values": [0]}}}, "^signals.period: is required"),
    ],
)
def test_bad_configs(steps, signals, message):
    config = {"preprocessors": steps, "signals": {"outputs": ["y0"], **signals}}
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(plain(CHI2, config=config))


def test_results_count_the_rows_that_they_skip():
    times = pd.to_datetime([3, 5, 4, 4, 6], unit="s")
    data, config = pd.DataFrame({"y0": 0.0}, times), plain(CHI2)
    detector = fdi.load(config)
    assert (detector.run(data[:3]).skipped, detector.run(data[3:]).skipped) == (1, 1)
    assert fdi.Fleet(config).run({"a": data, "b": data[:3]}).skipped == 3


class Returns(Scale):
    """Hands back a new array."""

    kind = "returns"

    def process(self, rows):
        return rows.values / self.options.by


class Centres(Spy):
    """Looks ahead."""

    kind = "centres"

    def process(self, rows):
        rows.values -= np.nanmean(rows.values, axis=0)


class UndoesWrongly(Scale):
    """Divides twice."""

    kind = "undoes_wrongly"

    def undo(self, rows):
        rows.values /= self.options.by


class Remembers(Preprocessor):
    """Keeps its memory in an attribute."""

    kind = "remembers"
    total = 0.0

    def step(self, values):
        self.total += values[0]
        return values + self.total


def test_the_checks_pass_a_sound_step():
    check_plugin(Scale)


@pytest.mark.parametrize(
    ("plugin", "check"),
    [
        (Returns, "result"),
        (Centres, "causality"),
        (UndoesWrongly, "undo"),
        (Remembers, "memory outside state"),
    ],
)
def test_the_checks_find_a_broken_one(plugin, check):
    with pytest.raises(fdi.PluginError, match=f'fails the check "{check}"'):
        check_plugin(plugin)


@pytest.mark.parametrize(
    ("kind", "signals"),
    [
        ("despike", {"level1": 0.5}),
        ("zero_order_hold", ["pump"]),
        ("daily_cycle", {"level1": {"hours": [0, 0.1], "values": [0, 1]}}),
    ],
)
def test_the_built_in_steps_pass_with_work_to_do(registry, kind, signals):
    check_plugin(registry.find("preprocessor", kind), {"signals": signals})
