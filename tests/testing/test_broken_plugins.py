"""A plugin that is broken in one way fails that check, with advice that fits."""

import subprocess
import sys
from functools import partial
from typing import ClassVar

import numpy as np
import pytest

import fdi
from fdi import contracts
from fdi.testing import check_plugin
from tests.support import noise, plain

BROKEN = []


def fails(check, advice):
    def note(plugin):
        plugin.kind, plugin.__doc__ = "broken", "It is broken."
        BROKEN.append(pytest.param(plugin, check, advice, id=plugin.__name__))
        return plugin

    return note


class Sum(contracts.DecisionRule):
    """A sound rule."""

    kind = "sum"

    def setup(self):
        self.state.total = np.zeros(1)

    def step(self, residual):
        self.state.total += residual[0]
        return self.state.total[0]


class Generator(contracts.ResidualGenerator):
    """A sound generator."""

    kind = "outputs"

    def describe(self):
        return contracts.Residual(self.plant.outputs, scale="raw")

    def process(self, values):
        return values[:, len(self.plant.inputs) :].copy()


class Standardised(Generator):
    def describe(self):
        return contracts.Residual(self.plant.outputs)


class Doubled(Generator):
    """A sound generator with signatures."""

    kind = "doubled"

    def describe(self):
        return contracts.Residual(self.plant.outputs, scale="raw", signatures=self.signatures)

    def process(self, values):
        return 2 * super().process(values)

    def signatures(self, faults, length, present=None):
        return np.array([2 * np.outer(fault.shape(length), fault.output) for fault in faults])


class FromTheInputs(contracts.ResidualGenerator):
    """A sound generator that learns, though it is of no use on a plant that explodes."""

    kind = "from_the_inputs"

    class Options(contracts.ResidualGenerator.Options):
        mean: contracts.Vector | None = None
        """Learned."""
        std: contracts.Vector | None = None
        """Learned."""

    def learn(self, healthy):
        errors = healthy[:, 1:] - healthy[:, :1]
        return {"mean": np.nanmean(errors, axis=0), "std": np.nanstd(errors, axis=0)}

    def step(self, inputs, outputs):
        return (outputs - inputs - self.options.mean) / self.options.std


@fails("documented options", "describes gain.*docstring on the line under")
class Undocumented(Sum):
    class Options(Sum.Options):
        gain: float = 1.0


@fails("strict state", "'total' holds .* not from -1 to 1")
class OutOfItsRange(Sum):
    strict_state = True

    def setup(self):
        super().setup()
        self.state.declare("total", low=-1, high=1)


@fails("strict state", "'totals' is declared, but no entry")
class Misspelt(Sum):
    strict_state = True

    def setup(self):
        super().setup()
        self.state.declare("totals", low=0)


@fails("strict state", "'last' appears after `setup`")
class Latecomer(Sum):
    strict_state = True

    def step(self, residual):
        self.state.last = residual[0]
        return super().step(residual)


@fails("stated size", "root mean square of 0, not 1")
class Silent(Standardised):
    def process(self, values):
        return np.zeros((len(values), 2))


@fails("stated size", "root mean square of 0.3.*divide them")
class Unscaled(Standardised):
    pass


@fails("stated size", "in millimetres.*divide them")
class ScaledForOnePlant(Standardised):
    def process(self, values):
        return super().process(values) / 0.3


@fails("stated size", "on a random plant.*divide them")
class ScaledByItsSensorsAlone(Standardised):
    def process(self, values):
        return super().process(values) / np.sqrt(self.plant.system.R.diagonal())


@fails("signatures", "'level1', at size 1, level1 has moved by 2, but its signature says 0.5")
class UnscaledSignatures(Doubled):
    def signatures(self, faults, length, present=None):
        return super().signatures(faults, length) / 4


@fails("signatures", r"shape \(30, 2\), not \(3, 30, 2\)")
class OneSignature(Doubled):
    def signatures(self, faults, length, present=None):
        return super().signatures(faults, length)[0]


@fails("result", "describe returned None, but must return a Residual")
class DescribesNothing(Generator):
    def describe(self):
        pass


@fails("learn", "learn returned None, but must return a dict.*field in `Options`")
class LearnsNothing(Standardised):
    def learn(self, healthy):
        self.mean = healthy.mean(axis=0)


@fails("learn", "learn returned None")
class RuleLearnsNothing(Sum):
    def learn(self, healthy):
        pass


@fails("learn", "learn returned type ndarray")
class StepLearnsNothing(contracts.Preprocessor):
    def learn(self, healthy):
        return healthy.values.mean(axis=0)

    def step(self, values):
        return values


@fails("learn", "returned 'mean', which is no option")
class LearnsNoOption(Generator):
    def learn(self, healthy):
        return {"mean": 0}


@fails("never blind", "on a random plant.*give NaN")
class BlindToUnstablePlants(Generator):
    def describe(self):
        return contracts.Residual(self.plant.outputs, scale="raw")

    def process(self, values):
        return values[:, 1:] * (contracts.spectral_radius(self.plant.system.A) < 1)


@fails("never blind", "no jump.*give NaN")
class Deaf(Sum):
    def step(self, residual):
        return 0.0


@fails("setting up", "gain: is required.*`options`")
class Demanding(Sum):
    class Options(Sum.Options):
        gain: float
        """It has no default."""


@fails("result", r"shape \(600, 3\), not .*\(600, 2\).*`describe`")
class TooWide(Generator):
    def process(self, values):
        return values.copy()


@fails("input left alone", "work on a copy")
class Scribbler(Generator):
    def process(self, values):
        values -= 1
        return super().process(values)


@fails("state is data", r"state\.seen is a list.*NumPy array")
class Listy(Sum):
    def step(self, residual):
        self.state.seen = [residual]
        return 0.0


@fails("seeding", "default_rng")
class Unseeded(Sum):
    def setup(self):
        self.state.rng = np.random.default_rng()

    def step(self, residual):
        return self.state.rng.random()


@fails("causality", "no later row")
class Centred(Generator):
    def process(self, values):
        return super().process(values - values.mean(axis=0))


@fails("causality", "sample 6 .*no later row")
class OneAhead(Generator):
    def process(self, values):
        return super().process(np.vstack([values[1:], values[-1:]]))


@fails("blocks equal samples", "sample 1 .*carry over")
class Forgetful(Generator):
    def process(self, values):
        return super().process(np.diff(values, axis=0, prepend=0))


@fails("memory outside state", r"remembers in self\.total.*`self\.state`")
class Private(Sum):
    total = 0.0

    def step(self, residual):
        self.total += residual[0]
        return self.total


@fails("memory outside state", r"share Shared\.total.*`self\.state`")
class Shared(Sum):
    total: ClassVar = np.zeros(1)

    def step(self, residual):
        self.total[0] += residual[0]
        return self.total[0]


@fails("snapshot and restore", r"drop self\.total")
class Aliased(Sum):
    def setup(self):
        self.total = self.state.total = np.zeros(1)

    def step(self, residual):
        self.total += residual[0]
        return self.total[0]


@fails("reset", r"super\(\)\.restart")
class Stubborn(Sum):
    def restart(self):
        pass


@fails("missing data", "no number.*skip or hold NaN")
class Poisoned(Sum):
    def process(self, residuals):
        return np.array([self.step(row) for row in residuals])


@fails("missing data", "raised ValueError.*skip or hold NaN")
class Squeamish(Generator):
    def process(self, values):
        return super().process(np.asarray_chkfinite(values))


@fails("onset", r"\[599, 599, 0\].*count the samples")
class Ageless(Sum):
    age = -1

    def step(self, residual):
        self.age += 1
        return super().step(residual)

    def change(self):
        return contracts.Change(age=max(self.age, 0))


@fails("bounded state", r"state\.seen still grows.*fixed length")
class Hoarder(Generator):
    def setup(self):
        self.state.seen = np.zeros(0)

    def process(self, values):
        self.state.seen = np.append(self.state.seen, values[:, 0])
        return super().process(values)


@fails("bounded state", r"self\.log still grows")
class Diarist(Generator):
    def setup(self):
        self.log = []

    def process(self, values):
        self.log.append(values)
        return super().process(values)


@fails("memory outside state", r"self\.looks")
class Counting(contracts.Diagnosis):
    looks = 0

    def diagnose(self, episode):
        self.looks += 1
        return contracts.Verdict([contracts.Candidate("leak", 1 / self.looks)])


@fails("seeding", "the `rng` that")
class Noisy(fdi.Registry().find("model", "arx")):
    def simulate(self, inputs, faults, state, rng):
        return super().simulate(inputs, faults, state, np.random.default_rng())


@fails("result", "return Calibration")
class Bare(contracts.Threshold):
    def calibrate(self, request):
        return 3.0


@fails("seeding", "default_rng")
class Dice(contracts.Threshold):
    def calibrate(self, request):
        return contracts.Calibration(threshold=np.random.default_rng().random(), method="dice")


@fails("missing data", "leave NaN cells out")
class Sums(contracts.Segmenter):
    def curve(self, start, stop):
        return np.cumsum(self.values[start:stop, -1])


@fails("schemes", "lower case")
class Unreachable(contracts.Source):
    schemes = "amqp"


@fails("result", "define `send`")
class Mute(contracts.Sink):
    schemes = ("amqp",)


@fails("same in blocks", "row_product")
class SumsByBlock(Sum):
    same_in_blocks = True

    def process(self, residuals):
        sums = self.state.total + np.nancumsum(residuals[:, 0])
        self.state.total = sums[-1:].copy()
        return sums


@fails("compiled step", "among the arguments")
class ForgetsInItsCompiledStep(Sum):
    def compiled_step(self, given, result, *, in_fleet):
        return [partial(np.add, given[0, :1], self.state.total, result)]


@fails("stand-ins", "needs_readings = True")
class SizesByTheReadings(contracts.Diagnosis):
    value_history, needs_readings = 5, False

    def diagnose(self, episode):
        size = float(np.nansum(episode.values))
        return contracts.Verdict([contracts.Candidate("bias", 1.0, size=size)])


@pytest.mark.parametrize(("plugin", "check", "advice"), BROKEN)
def test_it_fails_the_right_check(plugin, check, advice):
    message = f'(?s)^{plugin.__name__} fails the check "{check}".*{advice}'
    with pytest.raises(fdi.PluginError, match=message):
        check_plugin(plugin)


@pytest.mark.parametrize("plugin", [Sum, Generator, Doubled, FromTheInputs])
def test_the_sound_ones_pass_and_stay_unregistered(plugin):
    check_plugin(plugin)
    assert plugin.kind not in fdi.registry.default_registry().kinds(plugin.role)


@pytest.mark.parametrize(
    ("plugin", "config"),
    [
        (LearnsNothing, {"monitors": [{"residual": "broken", "decision": "chi2"}]}),
        (RuleLearnsNothing, {"monitors": [{"residual": "raw", "decision": "broken"}]}),
        (StepLearnsNothing, {"preprocessors": ["broken"]}),
    ],
)
def test_fit_names_the_plugin_whose_learn_returns_no_options(plugin, config):
    registry = fdi.Registry(only=["builtin"])
    registry.register(plugin)
    with pytest.raises(fdi.PluginError, match=f"{plugin.__name__}.learn returned .* a dict"):
        fdi.fit(noise(400, 2), config=config, false_alarm_every=100, registry=registry)


def test_a_config_gives_the_plant_the_generator_and_the_options():
    seen = set()

    class Spy(Demanding):
        """Notes what it was given."""

        kind = "spy"

        def setup(self):
            super().setup()
            seen.add((self.residual.names, self.options.gain))

    check_plugin(Spy, config=plain({"kind": "spy", "gain": 2}, size=3, residual="raw"))
    assert seen == {(("y0", "y1", "y2"), 2)}


@pytest.mark.services
def test_it_needs_no_pytest():
    code = "import sys, fdi.testing; sys.exit('pytest' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
