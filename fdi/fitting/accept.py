"""Telling a detector that some rows are healthy too."""

import numpy as np

from fdi._util.blas import one_thread
from fdi.config.complete import complete
from fdi.config.files import ConfigSource, read_config
from fdi.config.preprocessors import steps_of
from fdi.detector.detector import Detector
from fdi.errors import DataError, warn
from fdi.fitting.calibrate import without_self_test
from fdi.fitting.fit import learn
from fdi.fitting.healthy_record import FEWEST_ROWS, periods_of
from fdi.fitting.memory import remembered_periods, unlearned
from fdi.observations.samples import Table, read_block
from fdi.registry import Registry, default_registry

_HEADROOM = 0.2


@one_thread()
def accept(
    detector: Detector | ConfigSource, rows: Table, *, registry: Registry | None = None
) -> Detector:
    """Make a new detector for which more rows are healthy, as after a repair or in a new season.

    It is fitted again, with the same config, on these rows and on the sample of its healthy data
    that `fit` left in it. One without that sample only has its thresholds raised above the rows,
    with a warning.

    Args:
        detector: A detector, or its config as a path, a dict or a `DetectorConfig`. It is left as
            it was.
        rows: A table of the behaviour that is normal too, as `Detector.run` takes it. A list of
            tables is several separate periods.
        registry: The plugins that a config may name. None takes a given detector's own, or else the
            default registry.

    Raises:
        DataError: Fewer than 30 rows have readings, or a signal has no column.
    """
    if isinstance(detector, Detector):
        config, registry = detector.config, registry or detector.registry
    else:
        config, registry = read_config(detector), registry or default_registry()
    config = complete(config, registry)
    new = [read_block(period, config.signals.columns) for period in periods_of(rows)]
    if (count := sum(int(np.isfinite(p.values).any(axis=1).sum()) for p in new)) < FEWEST_ROWS:
        raise DataError(f"accept needs at least {FEWEST_ROWS} rows, but has {count}")
    if config.memory is None:
        return with_higher_thresholds(Detector(config, registry=registry), periods_of(rows))
    tables = [*remembered_periods(config.memory), *periods_of(rows)]
    # The old upsets are gone from the memory, and the new rows would look like one.
    draft = complete(unlearned(config), registry)
    return learn(draft, tables, registry, finds_upsets=False, earlier=steps_of(config))


def with_higher_thresholds(detector: Detector, periods: list[Table]) -> Detector:
    """All that can be done without the old data, or for a model that the user wrote."""
    traces = []
    for period in periods:
        detector.reset()
        traces.append(detector.run(period).trace)
    monitors, raised = [], []
    for monitor in detector.config.monitors:
        columns = [f"{monitor.name}.statistic", f"{monitor.name}.threshold"]
        statistics, thresholds = np.concatenate([trace[columns] for trace in traces]).T
        if (excess := np.fmax.reduce(statistics - thresholds, initial=0.0)) > 0:
            old = detector.calibration[str(monitor.name)].threshold
            new = float(old + excess + _HEADROOM * abs(old + excess))
            decision = monitor.decision.model_copy(update={"threshold": new})
            monitor = monitor.model_copy(update={"decision": decision, "calibration": None})
            raised.append(f"{monitor.name} from {old:.3g} to {new:.3g}")
        monitors.append(monitor)
    if raised:
        lack = "" if detector.config.memory else "keeps none of its healthy data, so it "
        warn(
            f"this detector {lack}cannot learn from the rows, and "
            f"its thresholds were raised above them instead: {', '.join(raised)}. It is that much "
            "less sensitive on every signal; `fit` on old and new data would do better"
        )
    config = detector.config.model_copy(update={"monitors": tuple(monitors)})
    return Detector(without_self_test(config), registry=detector.registry)
