from importlib.metadata import EntryPoint, entry_points

import numpy as np
import pytest

import fdi
from fdi.contracts import (
    Candidate,
    DecisionRule,
    Diagnosis,
    Residual,
    ResidualGenerator,
    Verdict,
)
from tests.support import assert_cuts_do_not_matter, assert_rate, noise, plain


@fdi.register
class Difference(ResidualGenerator):
    kind = "test_difference"

    def setup(self):
        self.state.last = np.zeros(len(self.plant.outputs))
        self.state.rng = np.random.default_rng(0)

    def step(self, inputs, outputs):
        change, self.state.last = outputs - self.state.last, outputs
        return change + 0.01 * self.state.rng.standard_normal()

    def on_alarm(self, change, *, adapt):
        self.state.last += 1


@fdi.register
class EndlessSum(DecisionRule):
    kind = "test_sum"

    class Options(DecisionRule.Options):
        drift: float = 0.5

    def setup(self):
        self.state.total = 0.0

    def step(self, residual):
        self.state.total = max(0.0, self.state.total + residual.sum() - self.options.drift)
        return self.state.total


@fdi.register
class Largest(Diagnosis):
    kind = "test_largest"
    columns = ("first",)

    def observe(self, values, residuals):
        return values[:, :1]

    def diagnose(self, episode):
        if episode.waited == 3:
            name = self.plant.outputs[np.abs(episode.residuals[-1]).argmax()]
            return Verdict([Candidate("other", 0.1), Candidate(name, 0.9)])
        return None


@pytest.mark.parametrize("after_alarm", ["hold", "restart"])
def test_plain_steps_get_feedback_snapshots_and_missing_data_for_free(after_alarm):
    data = noise(600, 2) + np.outer(np.clip(np.arange(600) - 200, 0, 150), [2, 0])
    data[50:60, 0] = data[70] = np.nan
    config = plain(
        {"kind": "test_sum", "threshold": 6},
        2,
        residual="test_difference",
        diagnosis="test_largest",
        after_alarm=after_alarm,
    )
    assert assert_cuts_do_not_matter(config, data, [1, 55, 203, 204, 290, 291]).alarms


def test_a_diagnosis_waits_and_adds_to_the_trace():
    data = np.zeros((30, 2))
    data[10:, 1] = 9
    config = plain({"kind": "test_sum", "threshold": 6}, 2, diagnosis="test_largest")
    result = fdi.load(config).run(data + np.array([0.25, 0]))
    assert [(e.index, e.candidates[0].fault) for e in result.diagnoses] == [(13, "y1")]
    assert (result.trace["m.first"] == 0.25).all()


def test_a_rule_that_winds_up_still_clears_soon():
    data = noise(6000) + np.repeat([0, 3, 0], [100, 5000, 900])
    alarm, clear = fdi.load(plain({"kind": "test_sum", "threshold": 12})).run(data).events
    assert 100 < alarm.index < 110
    assert 5100 < clear.index < 5220


def test_a_strangers_rule_is_calibrated_by_simulation():
    threshold = {"kind": "auto", "alarms": 1000}
    config = plain({"kind": "test_sum", "threshold": threshold}, after_alarm="restart")
    found = fdi.load(config | {"false_alarm_every": 117.4}).calibration["m"]
    assert found.method == "simulation"
    assert found.threshold == pytest.approx(3, abs=4 / np.sqrt(1000))  # Waldmann 1986


def test_a_residual_that_voids_the_theory_asks_for_calibration():
    config = plain({"kind": "page_hinkley"}, residual="test_difference")
    with pytest.warns(fdi.FdiWarning, match="run `calibrate`"):
        detector = fdi.load(config)
    with pytest.raises(fdi.ConfigError, match="no threshold yet"):
        detector.update([0])
    detector = fdi.calibrate(detector, noise(10_000), false_alarm_every=200)
    assert_rate(len(detector.run(noise(20_000, seed=1)).alarms), 100, slack=0.3)


def test_a_senseless_pairing_fails_on_loading():
    class Ratio(ResidualGenerator):
        kind = "ratio"

        def describe(self):
            return Residual(("llr",), scale="llr")

    registry = fdi.Registry()
    registry.register(Ratio)
    with pytest.raises(fdi.ConfigError, match=r"'chi2' works on standardised.*'ratio' gives log-"):
        fdi.load(plain({"kind": "chi2"}, residual="ratio"), registry=registry)


def test_state_that_is_not_data_is_refused():
    class Listy(EndlessSum):
        kind = "listy"

        def setup(self):
            self.state.seen = []

    registry = fdi.Registry()
    registry.register(Listy)
    with pytest.raises(fdi.PluginError, match=r"state\.seen is a list"):
        fdi.load(plain({"kind": "listy"}), registry=registry)


def test_a_broken_package_is_reported_and_the_rest_load(monkeypatch):
    broken = EntryPoint("broken", "no_such_module", "fdi")
    monkeypatch.setattr(
        "fdi.registry.entry_points", lambda group: [broken, *entry_points(group=group)]
    )
    with pytest.warns(fdi.FdiWarning, match="'broken'.*no_such_module"):
        assert "glr" in fdi.Registry().kinds("decision")
    assert fdi.Registry(only=[]).kinds("decision") == []


def test_two_plugins_with_one_name_are_an_error_that_names_both():
    class Rival(EndlessSum):
        kind = "chi2"

    registry = fdi.Registry()
    registry.register(Rival)
    with pytest.raises(fdi.PluginError, match=r"Rival and .*Chi2"):
        fdi.load(plain({"kind": "chi2"}), registry=registry)
