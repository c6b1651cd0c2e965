"""Learning from healthy data whatever a config leaves open."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from fdi.arrays import BoolArray, FloatArray
from fdi.blas import one_thread
from fdi.config.complete import complete
from fdi.config.detector import DetectorConfig, ModelSection, MonitorConfig
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import bare_plant
from fdi.design.calibration import Budget, calibrate_on, with_budget
from fdi.design.columns import choose_signals
from fdi.design.conditioning import learn_conditioning
from fdi.design.fit_report import write_report
from fdi.design.learning import Learner
from fdi.design.records import FEWEST_ROWS, periods_of
from fdi.engine.assembly import Blueprint
from fdi.engine.detector import Detector
from fdi.engine.observations import Table, as_frame
from fdi.engine.thresholds import is_automatic
from fdi.errors import ConfigError, DataError
from fdi.models.tags import lone_spikes
from fdi.registry import Registry, default_registry

_CLIP = 4.0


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

    signals, record = learn_conditioning(draft, frames)
    draft = draft.model_copy(update={"signals": signals})
    is_calibrated = any(map(is_automatic, draft.monitors))
    fewest = FEWEST_ROWS if is_calibrated else 2
    if (rows := int(np.sum(~np.isnan(record.values).all(axis=1)))) < fewest:
        raise DataError(f"fit needs at least {fewest} healthy rows, but has {rows}")
    spikes = _spikes(record.values, len(draft.signals.inputs))
    clean = np.where(spikes, np.nan, record.values) if spikes.any() else record.values

    learner = Learner(draft, record, clean, registry)
    names = [
        Blueprint(m, learner.plant, registry).generator().residual.names
        for m in learner.config.monitors
    ]
    learned = learner.learn_rules(
        lambda n, monitor: (
            _with_clips(monitor, names[n], learner.held_out(n)) if is_default else monitor
        )
    )
    residuals = {
        str(monitor.name): (names[number], learner.held_out(number))
        for number, monitor in enumerate(learned.monitors)
        if is_automatic(monitor)
    }
    report = write_report(learned, learner.plant, clean, spikes, remarks, residuals)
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


def _spikes(values: FloatArray, n_inputs: int) -> BoolArray:
    spikes = np.zeros(values.shape, dtype=bool)
    for column in range(n_inputs, values.shape[1]):
        spikes[:, column] = lone_spikes(values[:, column])
    return spikes


def _with_clips(
    monitor: MonitorConfig, names: tuple[str, ...], residuals: FloatArray
) -> MonitorConfig:
    """Clip what has heavy tails or never moved, or its spikes would set the threshold for all."""
    largest = np.fmax(np.fmax.reduce(residuals, initial=0.0), -np.fmin.reduce(residuals))
    gaussian_largest = math.sqrt(2 * math.log(residuals.size)) + 2
    is_wild = (largest > gaussian_largest) | (largest < 1e-3)
    return monitor.model_copy(update={"clip": dict.fromkeys(compress(names, is_wild), _CLIP)})
