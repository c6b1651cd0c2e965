import numpy as np
import pytest

import fdi
from tests.plants import boiler, fit, problems, run, with_bias
from tests.support import assert_cuts_do_not_matter, noise

pytestmark = pytest.mark.services

EVERY = 60  # longer than a tag may usually repeat itself before it is called frozen


def held(data, reads=None):
    """`flue` comes from an analyser, with two decimals."""
    reads = np.arange(0, len(data), EVERY) if reads is None else reads
    return data.assign(flue=data["flue"].round(2).where(data.index.isin(reads)).ffill())


def blank(data, every=EVERY, until=np.inf):
    is_read = (data.index % every == 0) & (data.index < until)
    return data.assign(flue=data["flue"].round(2).where(is_read))


def paces(detector):
    (step,) = (step for step in detector.config.preprocessors if step.kind == "downsample")
    return step.options["signals"]


def verdicts(result):
    return [(e.index, e.candidates[0].fault) for e in result.events if e.type == "diagnosis"]


@pytest.fixture(scope="module")
def fitted():
    return fit(held(boiler(6000)))


def test_a_held_tag_gives_what_its_readings_alone_give(fitted):
    assert paces(fitted) == {"flue": EVERY}
    assert f"changes within {EVERY} rows" in fitted.report.tags["flue"]
    faulty = with_bias(boiler(1500, 1), 500, room=4)
    ours, theirs = run(fitted, held(faulty)), run(fit(blank(boiler(6000))), blank(faulty))
    assert ours.trace["alarm"].equals(theirs.trace["alarm"])
    assert verdicts(ours) == verdicts(theirs)
    assert {fault for index, fault in verdicts(ours) if index >= 500} == {"room"}


def test_the_copies_are_neither_frozen_nor_rounded(fitted):
    data = held(boiler(600, 1))
    data.loc[EVERY : 2 * EVERY - 1, "flue"] = 150.0
    assert [found for found in problems(run(fitted, data)) if found[0] == "flue"] == []


def test_a_fault_of_the_held_tag_still_shows(fitted):
    assert run(fitted, held(with_bias(boiler(900, 1), 300, flue=100))).trace["alarm"][360:].all()
    stuck = held(boiler(900, 1), reads=np.arange(0, 300, EVERY))
    assert ("flue", "frozen") in problems(run(fitted, stuck))


def test_skipped_readings_leave_nothing_stale_and_a_stuck_one_counts_again(fitted):
    reads = [0, EVERY, 4 * EVERY]
    trace = run(fitted, held(boiler(10 * EVERY, 1), reads), residuals=True).trace
    seen = np.flatnonzero(trace["mean.residual.flue"].notna())
    assert seen.tolist() == [*reads, 8 * EVERY, 9 * EVERY]


def test_cuts_do_not_matter(fitted):
    data = held(with_bias(boiler(400, 1), 200, flue=100))
    assert_cuts_do_not_matter(fitted.config, data, [1, 30, 60, 61, 250])


@pytest.mark.parametrize("every", [3, EVERY])
def test_a_slow_tag_with_blanks_is_reported_again_when_it_dies(every):
    result = run(fit(blank(boiler(3000), every)), blank(boiler(2000, 1), every, until=600))
    rows = [e.index for e in result.events if e.type == "data_quality" and e.signal == "flue"]
    assert rows == [1, 600 - every + 10 * every]


def test_a_command_that_rests_with_its_input_is_not_slow():
    data = boiler(3000, load=np.repeat(50 + 10 * noise(60), 50))
    assert paces(fit(data.assign(valve=2 * data["load"] - 7))) == {}


def test_accepting_a_change_keeps_a_pace_that_the_remembered_stretches_hide():
    config = {"fit": {"self_test": False, "remember": 4000}}
    fitted = fit(held(boiler(6000)), config, false_alarm_every=400)
    changed = held(with_bias(boiler(600, 2), 0, room=6))
    accepted = fdi.accept(fitted, changed)
    assert paces(accepted) == {"flue": EVERY}
    assert ("flue", "frozen") not in problems(run(accepted, changed))


@pytest.mark.parametrize(
    ("holds", "expected"),
    [
        ([19, 20, 21], {"flue": 21}),
        ([19, 20, 21, 40], {"flue": 40}),
        ([3], {}),
        ([1, 2, 5, 20, 60], {}),
    ],
    ids=["jitter", "skips", "short", "on change"],
)
def test_only_a_slow_and_steady_pace_is_found(holds, expected):
    reads = np.cumsum([0, *np.random.default_rng(0).choice(holds, 1000)])
    assert paces(fit(held(boiler(2000), reads))) == expected
