"""Making a plant's present behaviour normal, as after maintenance."""

import warnings

import numpy as np
import pandas as pd

from fdi._util.arrays import FloatArray
from fdi.config.complete import complete, digest
from fdi.config.defaults import DEFAULTS
from fdi.config.detector import DetectorConfig, Section
from fdi.detector.detector import Detector
from fdi.errors import DataError, FdiWarning
from fdi.fitting.accept import accept, with_higher_thresholds
from fdi.fitting.healthy_record import FEWEST_ROWS
from fdi.thresholds.resolve import is_automatic

_BLOCK, _DEVIATIONS = 10, 3.0


def steady_rows(detector: Detector, rows: pd.DataFrame) -> int:
    """How many of the last rows are alike, so that a fault before its repair is not among them."""
    if len(rows) < FEWEST_ROWS:
        raise DataError(
            f"accept needs {FEWEST_ROWS} samples of the present behaviour, but has {len(rows)}; "
            "wait for more"
        )
    residuals = pd.DataFrame(_residuals(detector, rows)[::-1])
    blocks = residuals.groupby(np.arange(len(residuals)) // _BLOCK)
    means, spreads = blocks.mean(), blocks.std().clip(lower=1)
    last = FEWEST_ROWS // _BLOCK
    usual = spreads[:last].median()
    is_unlike = ((means - means[:last].median()).abs() > _DEVIATIONS * usual) | (
        spreads > _DEVIATIONS * usual
    )
    if not is_unlike.to_numpy().any():
        return len(rows)
    # The block after a change may still hold some of it.
    count = (int(is_unlike.any(axis=1).to_numpy().argmax()) - 1) * _BLOCK
    if count < FEWEST_ROWS:
        raise DataError(
            f"the plant has changed within its last {FEWEST_ROWS + _BLOCK} samples; wait until it "
            "is steady, or say with --last which samples are normal"
        )
    return count


def with_new_normal(detector: Detector, rows: pd.DataFrame) -> Detector:
    """A fitted detector learns the rows too. Any other has its sensors' zeros moved to them."""
    if len(rows) < FEWEST_ROWS:
        raise DataError(f"accept needs at least {FEWEST_ROWS} rows, but has {len(rows)}")
    new = accept(detector, rows) if detector.config.memory else _rezeroed(detector, rows)
    new.reset()
    with warnings.catch_warnings(action="ignore", category=FdiWarning):
        is_normal = new.run(rows).trace["alarm"].mean() < 0.1 and not new.in_alarm
    return new if is_normal else with_higher_thresholds(new, [rows])


def _rezeroed(detector: Detector, rows: pd.DataFrame) -> Detector:
    """With the offsets that bring the residuals' means to zero. Those in doubt are left at none."""
    config, outputs = detector.config, list(detector.config.signals.outputs)
    settled = slice(len(rows) // 5, None)
    residuals = pd.DataFrame(_residuals(detector, rows)[settled])
    errors = (
        (residuals.std().clip(lower=1) / np.sqrt(residuals.count().clip(lower=1)))
        .fillna(1)
        .to_numpy()
    )
    means = residuals.mean().fillna(0).to_numpy() / errors
    sizes = rows[outputs].std().fillna(0).to_numpy() + 1e-6 * (
        1 + rows[outputs].abs().mean().fillna(0).to_numpy()
    )
    moved = (
        rows.assign(**{name: rows[name] + size}) for name, size in zip(outputs, sizes, strict=True)
    )
    changes = (pd.DataFrame(_residuals(detector, own)[settled]) - residuals for own in moved)
    slopes = np.column_stack([change.mean().fillna(0) / errors for change in changes])
    chosen: list[int] = []
    left, offsets = means, np.zeros(0)
    while len(chosen) < len(outputs):
        trials = {
            i: np.linalg.lstsq(slopes[:, [*chosen, i]], means)[0]
            for i in range(len(outputs))
            if i not in chosen
        }
        rests = {i: means - slopes[:, [*chosen, i]] @ own for i, own in trials.items()}
        best = min(rests, key=lambda i: rests[i] @ rests[i])
        if left @ left - rests[best] @ rests[best] < _DEVIATIONS**2:
            break
        chosen, left, offsets = [*chosen, best], rests[best], trials[best]
    if not chosen:
        return Detector(config, registry=detector.registry)
    found = {outputs[i]: float(size * sizes[i]) for i, size in zip(chosen, offsets, strict=True)}
    steps = (*config.preprocessors, Section.parse({"kind": DEFAULTS["rezero"], "signals": found}))
    moved_config = complete(config.model_copy(update={"preprocessors": steps}), detector.registry)
    return Detector(_with_same_thresholds(moved_config, detector), registry=detector.registry)


def _with_same_thresholds(config: DetectorConfig, detector: Detector) -> DetectorConfig:
    monitors = []
    for monitor in config.monitors:
        if monitor.calibration and is_automatic(monitor):
            basis = digest(
                config, [monitor.model_copy(update={"diagnosis": None})], detector.registry
            )
            calibration = monitor.calibration.model_copy(update={"basis": basis})
            monitor = monitor.model_copy(update={"calibration": calibration})
        monitors.append(monitor)
    return config.model_copy(update={"monitors": tuple(monitors)})


def _residuals(detector: Detector, rows: pd.DataFrame) -> FloatArray:
    """Those of each distinct generator, side by side."""
    config = detector.config
    distinct = {repr(monitor.residual): monitor for monitor in config.monitors}.values()
    plain = {"diagnosis": None, "after_alarm": "hold"}
    monitors = [
        m.model_copy(
            update=plain | {"decision": m.decision.model_copy(update={"threshold": 1e300})}
        )
        for m in distinct
    ]
    trial = Detector(
        config.model_copy(update={"monitors": tuple(monitors)}), registry=detector.registry
    )
    with warnings.catch_warnings(action="ignore", category=FdiWarning):
        return trial.run(rows, residuals=True).trace.filter(like=".residual.").to_numpy()
