"""Saying what `fit` did with each tag, and whether the residuals came out white."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import DetectorConfig
from fdi.config.fitting import FitReport
from fdi.contracts import Plant, survey
from fdi.fitting.cross_validation import Learner
from fdi.fitting.healthy_record import HealthyRecord
from fdi.monitors.builder import Blueprint
from fdi.observations.pipeline import Pipeline
from fdi.registry import Registry
from fdi.thresholds.resolve import is_automatic

_MOST_ROWS = 20_000
_LAGS = 10
_COLLINEAR = 1e-6


def write_report(
    config: DetectorConfig,
    learner: Learner,
    registry: Registry,
    record: HealthyRecord,
    columns: Mapping[str, str],
) -> FitReport:
    """`columns` has the remarks that were made on choosing them."""
    values, plant = record.values, learner.plant
    treatments, relations = plant.model.remarks() if plant.model else {}, _relations(plant, values)
    clipped = {name for monitor in config.monitors for name in monitor.clip}
    tags, others = {}, _remarks(config, plant, registry)
    for name, column in zip(plant.signals, values.T, strict=True):
        traits = survey(column)
        is_coarse = traits.is_rounded and not traits.is_switch and name in plant.outputs
        remarks = [
            columns.get(name) or ("input" if name in plant.inputs else "monitored"),
            traits.is_constant and f"constant at {np.nanmedian(column):g}",
            is_coarse and f"rounded to {traits.resolution:.3g}",
            traits.real_points and f"straight lines between about {traits.real_points:,} points",
            relations.get(name),
            treatments.get(name),
            name in clipped and not traits.is_constant and "has outliers, which are clipped",
            *others.pop(name, ()),
        ]
        tags[name] = "; ".join(str(remark) for remark in remarks if remark)
    tags |= {name: "; ".join(remarks) for name, remarks in others.items()}
    return FitReport(
        rows=record.rows_with_data,
        tags=tags | {name: remark for name, remark in columns.items() if name not in tags},
        coloured={
            str(monitor.name): _coloured(learner.described(number).names, learner.held_out(number))
            for number, monitor in enumerate(config.monitors)
            if is_automatic(monitor)
        },
    )


def _remarks(config: DetectorConfig, plant: Plant, registry: Registry) -> dict[str, list[str]]:
    remarks = defaultdict(list)
    if suspend := config.signals.suspend:
        remarks[suspend.signal].append("says when the plant is off; those rows left out")
    residuals = {repr(m.residual): m for m in config.monitors}.values()
    generators = [Blueprint(monitor, plant, registry).generator() for monitor in residuals]
    preprocessors = Pipeline(config, registry).preprocessors.values()
    for said in (*(g.remarks() for g in generators), *(p.remarks() for p in preprocessors)):
        for name, remark in said.items():
            remarks[name].append(remark)
    return remarks


def _relations(plant: Plant, values: FloatArray) -> dict[str, str]:
    """The tags that earlier ones determine."""
    rows = values[np.flatnonzero(~np.isnan(values).any(axis=1))[:_MOST_ROWS]]
    if len(rows) <= 2 * rows.shape[1]:
        return {}
    moving = np.flatnonzero(np.ptp(rows, axis=0) > 0)
    scaled = (rows - rows.mean(axis=0))[:, moving] / (rows.std(axis=0)[moving] * np.sqrt(len(rows)))
    correlations = scaled.T @ scaled
    unexplained = np.diag(np.linalg.cholesky(correlations + 1e-12 * np.eye(len(moving)))) ** 2
    relations = {}
    for i in np.flatnonzero(unexplained < _COLLINEAR):
        twin = np.abs(correlations[i, :i]).argmax()
        is_copy = correlations[i, twin] ** 2 > 1 - _COLLINEAR
        relation = f"duplicates {plant.signals[moving[twin]]}" if is_copy else "a sum of other tags"
        relations[plant.signals[moving[i]]] = relation
    return relations


def _coloured(names: tuple[str, ...], residuals: FloatArray) -> tuple[str, ...]:
    """By Ljung and Box at 1% for all together, and with a correlation large enough to matter."""
    from statsmodels.tsa.stattools import acf, q_stat

    coloured = []
    for name, column in zip(names, residuals[:_MOST_ROWS].T, strict=True):
        column = column[~np.isnan(column)]
        if len(column) > 2 * _LAGS and np.ptp(column) > 0:
            correlations = acf(column, nlags=_LAGS)[1:]
            chance = q_stat(correlations, len(column))[1][-1]
            if chance < 0.01 / len(names) and np.abs(correlations).max() > 0.1:
                coloured.append(name)
    return tuple(coloured)
