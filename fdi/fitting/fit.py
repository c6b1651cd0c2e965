"""Learning from healthy data whatever a config leaves open."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fdi._util.arrays import FloatArray
from fdi._util.blas import one_thread
from fdi.config.complete import complete
from fdi.config.detector import Clip, DetectorConfig, ModelSection, MonitorConfig
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import bare_plant
from fdi.detector.detector import Detector
from fdi.errors import ConfigError, DataError
from fdi.fitting.calibrate import Budget, calibrate_on, with_budget
from fdi.fitting.columns import choose_signals
from fdi.fitting.cross_validation import Learner
from fdi.fitting.healthy_record import FEWEST_ROWS, periods_of
from fdi.fitting.preprocessing import learn_conditioning
from fdi.fitting.summary import write_report
from fdi.monitors.builder import Blueprint
from fdi.observations.samples import Table, as_frame
from fdi.registry import Registry, default_registry
from fdi.thresholds.resolve import is_automatic

_CLIP, _STILL = 4.0, 1e-3


@one_thread()
def fit(
    healthy: Table,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    false_alarm_every: Budget | None = None,
    config: ConfigSource | None = None,
    period: Budget | None = None,
    name: str | None = None,
    registry: Registry | None = None,
) -> Detector:
    """A detector for the plant that produced `healthy`, calibrated to `false_alarm_every`.

    With no `config`, it identifies an ARX model and watches its innovations for changes in mean
    and in variance. With one, it learns what that leaves open. Every numeric column that is not
    among the `inputs` is monitored, unless `outputs` says otherwise. The period comes from the
    times, if there are any. A list of tables is several separate healthy periods.
    """
    registry = registry or default_registry()
    draft = with_budget(read_config({} if config is None else config), false_alarm_every)
    is_default = not draft.monitors
    frames = [as_frame(period) for period in periods_of(healthy)]
    given = {"inputs": inputs, "outputs": outputs, "period": period}
    whole = frames[0] if len(frames) == 1 else pd.concat(frames)
    signals, remarks = choose_signals(whole, draft, given, registry, switches_are_inputs=is_default)
    changes = {"signals": signals, "name": name or draft.name}
    draft = _with_a_model(DetectorConfig.parse(dict(draft) | changes), registry)

    signals, record = learn_conditioning(draft, frames, finds_spikes=is_default)
    draft = draft.model_copy(update={"signals": signals})
    is_calibrated = any(map(is_automatic, draft.monitors))
    fewest = FEWEST_ROWS if is_calibrated else 2
    if (rows := int(np.sum(~np.isnan(record.values).all(axis=1)))) < fewest:
        raise DataError(f"fit needs at least {fewest} healthy rows, but has {rows}")
    learner = Learner(draft, record, registry)
    names = [
        Blueprint(m, learner.plant, registry).generator().residual.names
        for m in learner.config.monitors
    ]
    learned = learner.learn_rules(
        lambda n, monitor: (
            _with_clips(monitor, names[n], learner.held_out(n), draft.budget)
            if is_default
            else monitor
        )
    )
    residuals = {
        str(monitor.name): (names[number], learner.held_out(number))
        for number, monitor in enumerate(learned.monitors)
        if is_automatic(monitor)
    }
    report = write_report(learned, learner.plant, record.values, remarks, residuals)
    learned = learned.model_copy(update={"report": report})
    return calibrate_on(learned, registry, lambda number, _: learner.held_out(number))


def _with_a_model(draft: DetectorConfig, registry: Registry) -> DetectorConfig:
    """The completed config, with an ARX model to learn if it has none and a generator needs one."""
    if draft.model is None and (not draft.monitors or _needs_a_model(draft, registry)):
        draft = draft.model_copy(update={"model": ModelSection(kind="arx")})
    return complete(draft, registry)


def _needs_a_model(draft: DetectorConfig, registry: Registry) -> bool:
    if any(monitor.residual is None for monitor in draft.monitors):
        return True
    config = complete(draft, registry)
    for monitor in config.monitors:
        try:
            Blueprint(monitor, bare_plant(config), registry).generator()
        except ConfigError as error:
            if error.key == "model":
                return True
    return False


def _with_clips(
    monitor: MonitorConfig, names: tuple[str, ...], residuals: FloatArray, budget: float
) -> MonitorConfig:
    """Clip what has heavy tails or never moved, or its outliers would set the threshold for all."""
    largest = np.fmax(np.fmax.reduce(residuals, initial=0.0), -np.fmin.reduce(residuals))
    gaussian_largest = math.sqrt(2 * math.log(residuals.size)) + 2
    # Even tails as heavy as Student's t with 4 degrees of freedom seldom get this far in a budget.
    reach = 2 * max(budget / len(residuals), 1) ** (1 / 4)
    clips = {}
    for name, size in zip(names, largest.tolist(), strict=True):
        if size > gaussian_largest:
            clips[name] = Clip(at=_CLIP, up_to=reach * size)
        elif size < _STILL:
            clips[name] = Clip(at=_CLIP, up_to=None)
    return monitor.model_copy(update={"clip": clips})
