"""Saying what `fit` did with each tag, and whether the residuals came out white."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import DetectorConfig, FitReport
from fdi.contracts import Plant, survey
from fdi.fitting.healthy_record import HealthyRecord
from fdi.observations.pipeline import Pipeline
from fdi.registry import Registry

_MOST_ROWS = 20_000
_LAGS = 10
_COLLINEAR = 1e-6


def write_report(
    config: DetectorConfig,
    plant: Plant,
    registry: Registry,
    record: HealthyRecord,
    columns: Mapping[str, str],
    residuals: Mapping[str, tuple[tuple[str, ...], FloatArray]],
) -> FitReport:
    """`columns` has remarks made on choosing them; `residuals` each monitor's names and values."""
    values = record.values
    treatments, relations = plant.model.remarks() if plant.model else {}, _relations(plant, values)
    clipped = {name for monitor in config.monitors for name in monitor.clip}
    tags, preprocessing = {}, _preprocessing(config, registry)
    for name, column in zip(plant.signals, values.T, strict=True):
        traits = survey(column)
        remarks = [
            columns.get(name) or ("input" if name in plant.inputs else "monitored"),
            traits.is_constant and "constant",
            traits.is_rounded and not traits.is_switch and f"rounded to {traits.resolution:.3g}",
            traits.real_points and f"straight lines between about {traits.real_points:,} points",
            relations.get(name),
            treatments.get(name),
            name in clipped and "its outliers count for little",
            *preprocessing.pop(name, ()),
        ]
        tags[name] = "; ".join(str(remark) for remark in remarks if remark)
    tags |= {name: "; ".join(remarks) for name, remarks in preprocessing.items()}
    return FitReport(
        rows=record.rows_with_data,
        tags=tags | {name: remark for name, remark in columns.items() if name not in tags},
        coloured={monitor: _coloured(*residual) for monitor, residual in residuals.items()},
    )


def _preprocessing(config: DetectorConfig, registry: Registry) -> dict[str, list[str]]:
    remarks = defaultdict(list)
    if suspend := config.signals.suspend:
        remarks[suspend.signal].append("says when the plant is off; those rows left out")
    for preprocessor in Pipeline(config, registry).preprocessors.values():
        for name, remark in preprocessor.remarks().items():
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
