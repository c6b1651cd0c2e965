import re
import tomllib

import numpy as np
import pytest
import scipy.signal

import fdi
from fdi_plugins.numerics.local_approach.ar_part import ar_part, best_predictor
from fdi_plugins.numerics.local_approach.arma import companion
from fdi_plugins.numerics.local_approach.modes import modal_changes
from tests.benchmarks.sensitivity import ONSET, SPRINGS, first_verdict
from tests.chain import OUTPUTS, Chain, matrices, model, weakened
from tests.support import ROOT, assert_cuts_do_not_matter, noise, of_type


def chain_config(residual="instrumental", **options):
    monitor = {
        "residual": residual,
        "decision": {"kind": "chi2", "threshold": 60},
        "diagnosis": {"kind": "sensitivity", "parameters": SPRINGS, **options},
    }
    return {"signals": {"outputs": OUTPUTS}, "model": model(), "monitors": [monitor]}


def assert_sized(candidate, truth):
    """Within four standard errors, by an interval that is tight enough to mean something."""
    width = candidate.interval[1] - candidate.interval[0]
    assert abs(candidate.size - truth) < width < abs(truth)


@pytest.mark.parametrize("excitation", ["steady", "changing"])
@pytest.mark.parametrize("spring", range(3))
def test_names_sizes_and_dates_the_weakened_spring(spring, excitation):
    verdict = first_verdict(fdi.load(chain_config()), excitation, weakened(spring, 0.1), spring)
    assert verdict.candidates[0].fault == f"spring {spring + 1}"
    assert_sized(verdict.candidates[0], -0.1)
    assert sum(c.probability for c in verdict.candidates) == pytest.approx(1)
    assert abs(verdict.onset_index - ONSET) < 500


@pytest.mark.parametrize(("listed", "springs"), [(3, (0.9, 1, 1.1)), (2, (1, 1, 0.9))])
def test_two_springs_or_an_unlisted_one_are_unknown(listed, springs):
    detector = fdi.load(chain_config(parameters=SPRINGS[:listed]))
    best = first_verdict(detector, "steady", springs, 0).candidates[0]
    assert (best.fault, best.size) == ("unknown", None)


def test_cuts_and_gaps_do_not_matter():
    chain = Chain(0)
    data = np.vstack([chain.run(5000), chain.run(4000, weakened(1, 0.1))])
    data[::97, 0] = data[5200:5250] = np.nan
    events = assert_cuts_do_not_matter(chain_config(), data, [1, 5100, 6000, 6001]).events
    assert of_type(events, "diagnosis")[0].candidates[0].fault == "spring 2"


def test_a_lost_output_leaves_it_unknown():
    chain = Chain(0)
    data = np.vstack([chain.run(7000), chain.run(6000, weakened(1, 0.3))])
    data[4000:, 2] = np.nan
    events = fdi.load(chain_config()).run(data).events
    assert of_type(events, "diagnosis")[0].candidates[0].fault == "unknown"


def polynomial(frequency=1.0, damping=0.1, pole=0.6):
    mode = np.exp(frequency * (-damping + 1j * np.sqrt(1 - damping**2)))
    return np.poly([mode, mode.conjugate(), pole]).real


@pytest.mark.parametrize(
    ("change", "name", "size"),
    [
        ({"frequency": 1.05}, "mode 1 frequency (0.159 a sample)", 0.05),
        ({"pole": 0.45}, "pole 1 (0.6)", -0.15),
    ],
)
def test_local_score_names_the_pole_that_moved(change, name, size):
    before, changed = scipy.signal.lfilter([1], polynomial(), noise(3000)), polynomial(**change)
    start = scipy.signal.lfiltic([1], changed, before[::-1])
    after = scipy.signal.lfilter([1], changed, noise(5000, seed=1), zi=start)[0]
    monitor = {
        "residual": {"kind": "local_score", "A": list(-polynomial()[1:]), "R": 1},
        "decision": {"kind": "page_hinkley", "shift": 0.2, "threshold": 50},
        "diagnosis": {"kind": "sensitivity", "max_wait": 2000},
    }
    detector = fdi.load({"signals": {"outputs": ["y"]}, "monitors": [monitor]})
    events = detector.run(np.append(before, after)[:, None]).events
    best = next(e for e in of_type(events, "diagnosis") if e.index > 3000).candidates[0]
    assert best.fault == name
    assert best.size == pytest.approx(size, rel=0.4)


def test_each_modal_change_moves_its_own_pole_and_no_other():
    A, _, C = matrices()
    ar, step = ar_part(A, C), 1e-7

    def modes(ar):
        rates = np.log(np.linalg.eigvals(companion(ar)))
        rates = sorted(rates[rates.imag > 0], key=abs)
        return np.ravel([(np.log(abs(rate)), -rate.real / abs(rate)) for rate in rates])

    moved = [(modes(ar + step * of) - modes(ar)) / step for of in modal_changes(ar, 1).values()]
    np.testing.assert_allclose(moved, np.eye(6), atol=1e-4)


def test_the_best_predictor_is_what_least_squares_finds():
    data = Chain(0).run(100_000)
    found = np.linalg.lstsq(np.hstack([data[1:-1], data[:-2]]), data[2:])[0].T
    predictor = best_predictor(fdi.load(chain_config()).plant.system, 2)
    np.testing.assert_allclose(np.hstack(list(predictor)), found, atol=0.015)


def test_the_manuals_config_names_the_stiffness():
    page = (ROOT / "docs" / "methods" / "local.md").read_text()
    *_, plant, monitor = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", page, re.DOTALL))
    config = plant | monitor
    config["monitors"][0]["decision"] = {"kind": "chi2", "threshold": 25}
    weak = config | {"model": config["model"] | {"A": [[0, 1], [-0.8, -0.1]]}}
    data = np.vstack([fdi.simulate(config, 4000), fdi.simulate(weak, 4000, seed=1)])
    best = of_type(fdi.load(config).run(data).events, "diagnosis")[0].candidates[0]
    assert best.fault == "stiffness"
    assert_sized(best, -0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"residual": "kalman"}, "needs the residual `instrumental` or `local_score`"),
        ({"parameters": [{"name": "k"}]}, r"parameters\[0\].*either `model` or `direction`"),
        ({"parameters": [{"name": "k", "model": {}}]}, "changes nothing"),
        ({"parameters": [{"name": "k", "model": {"AA": 1}}]}, r"parameters\[0\].model.AA"),
        ({"parameters": [{"name": "k", "direction": [1, 2]}]}, r"parameters\[0\].direction"),
        ({"parameters": [SPRINGS[0] | {"size": 0}]}, "size.*must not be zero"),
        ({"parameters": [SPRINGS[0]] * 2}, r"parameters\[1\].name.*taken"),
        ({"lookback": 10**7}, "lookback.*is the most"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(chain_config(**options))
