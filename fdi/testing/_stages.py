"""The contracts of the stages that samples flow through."""

from itertools import pairwise

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts.plugin import promises
from fdi.contracts.preprocessor import has_undo
from fdi.contracts.state import NotDataError, capture, limits_of, reinstate
from fdi.detector import snapshot
from fdi.detector.state_check import StateCheck
from fdi.testing import _memory
from fdi.testing._bench import LENGTH, ONSET, Bench
from fdi.testing._drivers import Driver, Trial, trial_of, undone
from fdi.testing._failure import BreachError, checking, difference, require_same
from fdi.testing._shortcuts import check_compiled_step, check_digits, check_stand_ins
from fdi.testing._sight import check_sight
from fdi.testing._signatures import check_signatures

SEEDING = (
    "draw only from np.random.default_rng(self.options.seed), which a stage keeps in "
    "`self.state`, and read no clock or global variable"
)
_INTO_STATE = "keep all that changes in `self.state`, and give it its first value in `setup`"
_CUTS = (0, *range(1, 12), 13, 50, 110, 150, 333, *range(ONSET - 5, ONSET + 30), LENGTH)
_PAUSES = (7, 251, ONSET + 10)
_DOUBLINGS = 6


def check_stage(bench: Bench) -> None:
    """The order matters: each check takes for granted what those before it have shown."""
    trial = trial_of(bench)
    with checking("result"):
        expected = _state_is_data(trial)
    for name, check in (
        ("seeding", _seeding),
        ("causality", _causality),
        ("blocks equal samples", _blocks),
        ("snapshot and restore", _snapshots),
        ("reset", _reset),
    ):
        with checking(name):
            check(trial, expected)
    advice = (
        "skip or hold NaN cells, so that none enters the state; or write `step`, which sees none"
    )
    with checking("missing data", advice):
        _missing_data(trial, expected, advice)
    if promises(bench.plugin, "strict_state"):
        with checking("strict state"):
            _strict_state(trial)
    if promises(bench.plugin, "same_in_blocks"):
        with checking("same in blocks"):
            check_digits(trial, _in_blocks)
    if promises(bench.plugin, "compiled_step"):
        with checking("compiled step"):
            check_compiled_step(trial, expected)
    with checking("stand-ins"):
        check_stand_ins(trial)
    if bench.plugin.role == "decision":
        with checking("onset"):
            _onset(trial)
    if bench.plugin.role == "preprocessor" and has_undo(bench.plugin):
        advice = "make `undo` the inverse of `process`, from the same first state"
        with checking("undo", advice):
            require_same(undone(trial.fresh(), expected), trial.stream, "undo", "undone", advice)
    with checking("bounded state"):
        _bounded(trial)
    if bench.plugin.role in ("residual", "decision"):
        with checking("never blind"):
            check_sight(bench, trial)
    if bench.plugin.role == "residual":
        with checking("signatures"):
            check_signatures(bench, trial)


def _state_is_data(trial: Trial) -> FloatArray:
    try:
        driver = trial.fresh()
        results = driver.feed(trial.stream)
        capture(driver.stage.state)
    except NotDataError as error:
        advice = "use a NumPy array of fixed size in place of a list, dict or object"
        raise BreachError("state is data", str(error), advice) from None
    if not np.isfinite(results).any():
        advice = "return numbers; if it needs longer to warm up, pass `options` with less memory"
        raise BreachError("result", f"none of {LENGTH} samples gave a number", advice)
    return results


def _seeding(trial: Trial, expected: FloatArray) -> None:
    driver = trial.fresh()
    before = _memory.outside_state(driver.stage)
    if problem := difference(driver.feed(trial.stream), expected):
        names = _memory.changed(before, driver.stage)
        if shared := [name for name in names if not name.startswith("self.")]:
            problem = f"all its instances share {', '.join(shared)}, which changes"
            raise BreachError("memory outside state", problem, _INTO_STATE)
        raise BreachError("seeding", f"in a second run on the same data, {problem}", SEEDING)


def _causality(trial: Trial, expected: FloatArray) -> None:
    for pause in _PAUSES:
        stream = np.vstack([trial.stream[:pause], trial.other[pause:]])
        require_same(
            trial.fresh().feed(stream)[:pause],
            expected[:pause],
            "causality",
            f"when only the samples from {pause} on are changed",
            "use no later row: no mean of the whole block, no centred window",
        )


def _blocks(trial: Trial, expected: FloatArray) -> None:
    require_same(
        _in_blocks(trial.fresh(), trial.stream),
        expected,
        "blocks equal samples",
        "when the stream is cut into blocks",
        "carry over in `self.state` whatever a row needs from the block before",
    )


def _snapshots(trial: Trial, expected: FloatArray) -> None:
    for pause in _PAUSES:
        driver = trial.fresh()
        before = _memory.outside_state(driver.stage)
        driver.feed(trial.stream, 0, pause)
        aliases = _memory.aliases(driver.stage)
        blob = snapshot.encode({name: capture(s) for name, s in driver.states().items()}, "")
        driver.feed(trial.other, pause)
        for when, restored in (("a restore", trial.fresh()), ("a rewind", driver)):
            for name, captured in snapshot.decode(blob, "").items():
                reinstate(restored.states()[name], captured)
            found = restored.feed(trial.stream, pause)
            if problem := difference(found, expected[pause:], pause):
                problem = f"after {when} to sample {pause}, {problem}"
                raise _lost_memory(problem, aliases, _memory.changed(before, driver.stage))


def _lost_memory(problem: str, aliases: list[str], changed: list[str]) -> BreachError:
    if aliases:
        advice = f"drop {', '.join(aliases)} and go through `self.state`, whose arrays are replaced"
        return BreachError("snapshot and restore", problem, advice)
    if changed:
        problem += f"; it remembers in {', '.join(changed)}"
        return BreachError("memory outside state", problem, _INTO_STATE)
    return BreachError("snapshot and restore", problem, f"{_INTO_STATE}, not in a closure")


def _reset(trial: Trial, expected: FloatArray) -> None:
    driver = trial.fresh()
    first, own = capture(driver.stage.state), capture(driver.own)
    driver.feed(trial.other)
    driver.stage.restart()
    # A restart lets random numbers go on; they are put back, so that the runs can be compared.
    random = {name: value for name, value in first.items() if isinstance(value, dict)}
    reinstate(driver.stage.state, capture(driver.stage.state) | random)
    reinstate(driver.own, own)
    advice = "leave `restart` to the base class, or call super().restart() in yours"
    require_same(driver.feed(trial.stream), expected, "reset", "after a restart", advice)


def _missing_data(trial: Trial, expected: FloatArray, advice: str) -> None:
    results, tail = trial.fresh().feed(trial.holed), slice(-LENGTH // 6, None)
    if np.any(np.isfinite(expected[tail]).any(axis=0) & ~np.isfinite(results[tail]).any(axis=0)):
        raise BreachError(
            "missing data", "long after the last NaN it still gives no number", advice
        )
    require_same(
        _in_blocks(trial.fresh(), trial.holed),
        results,
        "missing data",
        "when a stream with NaN is cut into blocks",
        "treat each row's NaN by itself, and carry held values over in `self.state`",
    )


def _strict_state(trial: Trial) -> None:
    advice = "give each entry its lasting type in `setup`, and allow the rest by `state.declare`"
    for stream in (trial.stream, trial.holed):
        driver = trial.fresh()
        state = driver.stage.state
        first = capture(state)
        if strays := limits_of(state).keys() - first.keys():
            raise BreachError("strict state", f"{min(strays)!r} is declared, but no entry", advice)
        check = StateCheck(state, first, strict=True)
        for start, stop in pairwise(_CUTS):
            driver.feed(stream, start, stop)
            saved = snapshot.decode(snapshot.encode({"": capture(state)}, ""), "")[""]
            if late := saved.keys() - first.keys():
                raise BreachError("strict state", f"{min(late)!r} appears after `setup`", advice)
            if problem := check.problem(first | saved):
                problem = f"its own snapshot after {stop} samples would be refused: {problem}"
                raise BreachError("strict state", problem, advice)


def _onset(trial: Trial) -> None:
    whole, cut, restored = (trial.fresh() for _ in range(3))
    whole.feed(trial.stream)
    _in_blocks(cut, trial.stream)
    reinstate(restored.stage.state, capture(whole.stage.state))
    ages = [driver.stage.change().age for driver in (whole, cut, restored)]
    if len(set(ages)) > 1 or not 0 <= ages[0] < LENGTH:
        problem = (
            f"after {LENGTH} samples whole, in blocks and restored, `change` gives ages {ages}"
        )
        raise BreachError("onset", problem, "count the samples since the onset in `self.state`")


def _bounded(trial: Trial) -> None:
    """Growth passes once it stops or slows, as that of a window or a logarithm does."""
    driver = trial.fresh()
    history = [_memory.sizes(driver.stage)]
    for laps in (1, *(2**doubling for doubling in range(_DOUBLINGS))):
        for _ in range(laps):
            driver.feed(trial.stream)
        history.append(_memory.sizes(driver.stage))
        totals = [sum(sizes.values()) for sizes in history[1:]]
        growth = np.diff(totals)
        if len(growth) and (growth[-1] <= 0 or (len(growth) > 1 and growth[-1] < 1.5 * growth[-2])):
            return
    grown = [name for name, size in history[-1].items() if size > history[-2].get(name, 0)]
    raise BreachError(
        "bounded state",
        f"{', '.join(grown)} still grows after {LENGTH * 2**_DOUBLINGS:,} samples",
        "keep a running sum, or a window of fixed length",
    )


def _in_blocks(driver: Driver, stream: FloatArray) -> FloatArray:
    return np.vstack([driver.feed(stream, start, stop) for start, stop in pairwise(_CUTS)])
