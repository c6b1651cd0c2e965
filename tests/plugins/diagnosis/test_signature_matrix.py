import numpy as np
import pytest
import scipy.io

import fdi
from tests.support import assert_cuts_do_not_matter, of_type, public_data

TABLE = {"pump": ["a", "b"], "valve": ["b", "c"], "pipe": ["b", "c"], "probe": ["a"]}


def lamps(table=TABLE, names="abc", after_alarm="hold", **options):
    """A monitor for each signal, which fires where that signal reaches 1 in magnitude."""
    monitors = [
        {
            "name": name,
            "residual": {"kind": "redundancy", "balances": [{"terms": {name: 1}}], "std": 1},
            "decision": {"kind": "chi2", "window": 1, "threshold": 1 - 1e-12},
            "after_alarm": after_alarm,
        }
        for name in names
    ]
    monitors[0]["diagnosis"] = {"kind": "signature_matrix", "table": table, **options}
    return {"signals": {"outputs": list(names), "frozen_after": 0}, "monitors": monitors}


def lit(**spans):
    data = np.zeros((400, 3))
    for name, rows in spans.items():
        data[rows, "abc".index(name)] = 2.0
    return data


def verdicts(data, config=None):
    events = of_type(fdi.load(config or lamps()).run(data).events, "diagnosis")
    return [(e.index, {c.fault: round(c.probability, 3) for c in e.candidates}) for e in events]


def test_monitors_that_fire_together_give_one_verdict_and_none_as_they_clear():
    data = lit(a=np.s_[10:200], b=np.s_[10:350])
    assert verdicts(data) == [(10, {"pump": 1.0})]


def test_it_revises_whichever_monitor_fires_first():
    assert verdicts(lit(a=np.s_[10:], b=np.s_[20:])) == [
        (10, {"probe": 0.833, "pump": 0.167}),
        (20, {"pump": 1.0}),
    ]
    assert verdicts(lit(b=np.s_[10:], a=np.s_[20:])) == [
        (10, {"pump": 0.333, "valve": 0.333, "pipe": 0.333}),
        (20, {"pump": 1.0}),
    ]


def test_alike_faults_tie_and_an_alarm_that_adds_nothing_is_no_verdict():
    assert verdicts(lit(c=np.s_[10:])) == [(10, {"valve": 0.5, "pipe": 0.5})]
    config = lamps(names="cab")
    data = lit(c=np.s_[10:], b=np.s_[30:])[:, [2, 0, 1]]
    assert verdicts(data, config) == [(10, {"valve": 0.5, "pipe": 0.5})]


def test_a_pattern_that_fits_no_fault_is_unknown_until_it_passes():
    alike = {"valve": 0.5, "pipe": 0.5}
    found = verdicts(lit(c=np.s_[10:], a=np.s_[50:51]))
    assert found == [(10, alike), (50, {"unknown": 1.0}), (160, alike)]


def test_a_second_fault_starts_afresh():
    data = lit(a=np.s_[10:50], b=np.r_[10:50, 200:250], c=np.s_[200:250])
    assert verdicts(data) == [(10, {"pump": 1.0}), (200, {"valve": 0.5, "pipe": 0.5})]


def test_it_looks_only_when_an_alarm_comes_or_goes(monkeypatch):
    detector, looks = fdi.load(lamps()), []
    plugin = detector.registry.find("diagnosis", "signature_matrix")
    monkeypatch.setattr(plugin, "diagnose", lambda _, e: looks.append((e.waited, e.last_look)))
    detector.run(lit(b=np.s_[10:100], c=np.s_[20:300]))
    assert looks == [(0, False), (10, False), (99, False), (299, True)]


def test_cuts_and_open_diagnoses_change_nothing():
    data = lit(c=np.s_[10:], a=np.s_[50:51], b=np.s_[200:300])
    data[::7, 2] = np.nan
    assert_cuts_do_not_matter(lamps(), data, [10, 11, 50, 60, 159, 160, 200])
    detector = fdi.load(lamps())
    detector.run(data)
    assert detector.open_diagnoses() == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": {"pump": ["aa"]}}, "table.pump: there is no monitor 'aa'"),
        ({"table": {"unknown": ["a"]}}, "rename it"),
        ({"table": {"pump": []}}, "names no monitor"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(lamps(**options))


def test_the_engines_true_mode_is_among_the_candidates():
    engine = scipy.io.loadmat(public_data("engine/data.mat"), simplify_cells=True)
    engine = engine.get("data", engine)
    modes, names = list(engine["modes"]), [f"r{number}" for number in range(42)]
    table = {
        mode: [names[row] for row in np.flatnonzero(column)]
        for mode, column in zip(modes, engine["fsm"].T, strict=True)
    }
    # Rows are judged one by one, so one of each pattern stands for the rest.
    _, first, pattern = np.unique(
        np.abs(engine["res"]) >= 1, axis=0, return_index=True, return_inverse=True
    )
    events = fdi.load(lamps(table, names, "restart")).run(engine["res"][first]).events
    found = of_type(events, "diagnosis")
    named = {event.index: {c.fault for c in event.candidates} for event in found}
    assert len(named) == len(found)
    # With no alarm there is no verdict, and no mode is ruled out.
    right = [modes[m] in named.get(p, modes) for m, p in zip(engine["mode"], pattern, strict=True)]
    assert round(100 * np.mean(right), 2) == 94.95
