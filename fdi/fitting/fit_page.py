"""The page that shows what `fit` learned."""

import os

import numpy as np

from fdi._util.files import write_atomically
from fdi.detector.detector import Detector
from fdi.errors import FdiError
from fdi.fitting.healthy_record import periods_of
from fdi.observations.samples import Table
from fdi.report.conditions import Condition
from fdi.report.html import fit_html
from fdi.report.plot_data import PlotData


def save_fit_report(detector: Detector, healthy: Table, path: str | os.PathLike[str]) -> None:
    """Write an HTML page with each tag against its prediction, over the data of the fit.

    It also shows what was set aside, and the smallest bias that the detector sees on each tag.

    Args:
        detector: A detector that `fit` made. It is left as it was.
        healthy: The table, or the list of tables, that it was fitted on.
        path: The file to write or replace.

    Raises:
        FdiError: The detector was not made by `fit`.
    """
    if detector.report is None:
        raise FdiError("this detector was not made by `fit`, so it has no report on that")
    monitors = tuple(m.model_copy(update={"diagnosis": None}) for m in detector.config.monitors)
    trial = Detector(
        detector.config.model_copy(update={"monitors": monitors}), registry=detector.registry
    )
    data = None
    for period in periods_of(healthy):
        trial.start_at(trial.index)
        result = trial.run(period)
        context = result._context
        numbers = context.first + np.arange(len(context.values))
        for first, last in detector.report.set_aside_rows:
            context.conditions[(numbers >= first) & (numbers <= last)] = Condition.SET_ASIDE
        data = data or PlotData(context)
        data.add(result, is_separate=True)
    assert data is not None
    write_atomically(path, fit_html(data).encode(errors="backslashreplace"))
