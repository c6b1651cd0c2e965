"""Learning from healthy data whatever a config leaves open."""

from collections.abc import Sequence

import pandas as pd

from fdi._util.blas import one_thread
from fdi.config.detector import DetectorConfig
from fdi.config.files import ConfigSource, read_config
from fdi.detector.detector import Detector
from fdi.errors import DataError
from fdi.fitting.calibrate import Budget, calibrate_on, with_budget
from fdi.fitting.columns import choose_signals
from fdi.fitting.cross_validation import Learner
from fdi.fitting.healthy_record import FEWEST_ROWS, periods_of
from fdi.fitting.preprocessing import learn_preprocessing
from fdi.fitting.recipe import with_recipe
from fdi.fitting.summary import write_report
from fdi.observations.samples import Table, as_frame
from fdi.registry import Registry, default_registry
from fdi.thresholds.resolve import is_automatic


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

    What `config` leaves out comes from `default_recipe`, and options left open are learned. Every
    numeric column that is not among the `inputs` is monitored, unless `outputs` says otherwise.
    The period comes from the times, if there are any. A list of tables is several separate healthy
    periods.
    """
    registry = registry or default_registry()
    own = with_budget(read_config({} if config is None else config), false_alarm_every)
    frames = [as_frame(period) for period in periods_of(healthy)]
    given = {"inputs": inputs, "outputs": outputs, "period": period}
    whole = frames[0] if len(frames) == 1 else pd.concat(frames)
    signals, remarks, switches = choose_signals(whole, own, given, registry)
    draft = DetectorConfig.parse(dict(own) | {"signals": signals, "name": name or own.name})
    draft, moved = with_recipe(draft, switches, registry)
    remarks |= dict.fromkeys(moved, "on/off, so taken as an input")

    draft, record = learn_preprocessing(draft, frames, registry)
    fewest = FEWEST_ROWS if any(map(is_automatic, draft.monitors)) else 2
    if (rows := record.rows_with_data) < fewest:
        raise DataError(f"fit needs at least {fewest} healthy rows, but has {rows}")
    learner = Learner(draft, record, registry)
    learned = learner.learn_rules()
    residuals = {
        str(monitor.name): (learner.described(number).names, learner.held_out(number))
        for number, monitor in enumerate(learned.monitors)
        if is_automatic(monitor)
    }
    report = write_report(learned, learner.plant, registry, record, remarks, residuals)
    learned = learned.model_copy(update={"report": report})
    return calibrate_on(learned, registry, lambda number, _: learner.held_out(number))
