"""The promises by which a stage lets the engine go faster."""

from collections.abc import Callable

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.testing._bench import LENGTH
from fdi.testing._drivers import DiagnosisDriver, Driver, Trial
from fdi.testing._failure import BreachError, require_same


def check_digits(trial: Trial, in_blocks: Callable[[Driver, FloatArray], FloatArray]) -> None:
    for stream in (trial.stream, trial.holed):
        whole, cut = trial.fresh().feed(stream), in_blocks(trial.fresh(), stream)
        if not np.array_equal(whole, cut, equal_nan=True):
            problem = "the last digits differ when the stream is cut into blocks"
            advice = "multiply rows by `row_product`, not `@`; or leave out `same_in_blocks`"
            raise BreachError("same in blocks", problem, advice)


def check_compiled_step(trial: Trial, expected: FloatArray) -> None:
    """Each complete row goes by the calls, from when there are some."""
    for in_fleet in (False, True):
        driver, calls, found = trial.fresh(), None, np.empty_like(expected)
        given = np.zeros((1, trial.stream.shape[1]))
        result = np.zeros(1 if driver.stage.role == "decision" else (1, expected.shape[1]))
        for t in range(LENGTH):
            given[0] = trial.stream[t]
            if np.isnan(given).any():
                calls = None
            elif calls is None:
                calls = driver.stage.compiled_step(given, result, in_fleet=in_fleet)
            for call in calls or ():
                call()
            found[t] = result.ravel() if calls else driver.feed(trial.stream, t, t + 1)[0]
        advice = "write to `result`, and change the state only in the arrays among the arguments"
        require_same(found, expected, "compiled step", "by its compiled step", advice)


def check_stand_ins(trial: Trial) -> None:
    """A sine keeps what is missing and what repeats, and nothing else."""
    for stream in (trial.stream, trial.holed):
        driver = trial.fresh()
        if not isinstance(driver, DiagnosisDriver) or driver.stage.needs_readings:
            return
        driver.show = lambda values: np.sin(1000 * values)
        found, expected = driver.feed(stream), trial.fresh().feed(stream)
        advice = "set `needs_readings = True`, since it uses the numbers in `episode.values`"
        require_same(found, expected, "stand-ins", "with stand-ins for the readings", advice)
