"""Making a plant's present behaviour normal, as after maintenance."""

import warnings
from itertools import takewhile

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
from fdi.fitting.memory import shifted
from fdi.thresholds.resolve import is_automatic

_BLOCK, _DEVIATIONS, _GROSS, _SHIFT = 10, 3.0, 9.0, 1.5
_MOST_ROWS, _ROUNDS, _FAINTEST_SLOPE = 1000, 3, 1e-4


def steady_rows(detector: Detector, rows: pd.DataFrame) -> int:
    """How many of the last rows are alike, so that a fault before its repair is not among them."""
    if len(rows) < FEWEST_ROWS:
        raise DataError(
            f"accept needs {FEWEST_ROWS} samples of the present behaviour, but has {len(rows)}; "
            "wait for more"
        )
    residuals = pd.DataFrame(_residuals(_without_rules(detector), rows)[::-1])
    blocks = residuals.groupby(np.arange(len(residuals)) // _BLOCK)
    means, spreads = blocks.mean(), blocks.std().clip(lower=1)
    last = FEWEST_ROWS // _BLOCK
    usual = spreads[:last].median()
    distances = np.fmax((means - means[:last].median()).abs(), spreads) / usual
    is_far = (distances > _DEVIATIONS).any(axis=1)
    # One odd block, as when an input moves, is no change unless it is gross.
    is_unlike = (is_far & is_far.shift(-1, fill_value=True)) | (distances > _GROSS).any(axis=1)
    shifts = (means / usual).fillna(0).to_numpy()
    if not is_unlike.any():
        return min(_before_a_shift(shifts), len(rows))
    # The block after a change may still hold some of it.
    count = (int(is_unlike.to_numpy().argmax()) - 1) * _BLOCK
    if count < FEWEST_ROWS:
        raise DataError(
            f"the plant has changed within its last {FEWEST_ROWS + _BLOCK} samples; wait until it "
            "is steady, or say with --last which samples are normal"
        )
    return min(_before_a_shift(shifts[: count // _BLOCK]), count)


def _before_a_shift(means: FloatArray) -> int:
    """The rows up to the first lasting shift that no one block shows, by binary segmentation."""
    count, fewest = len(means), FEWEST_ROWS // _BLOCK
    splits = np.arange(fewest + 1, count - 1)[:, None]
    if not len(splits):
        return count * _BLOCK
    sums = np.cumsum(means, axis=0)
    near = sums[splits[:, 0] - 1]
    shifts = np.abs(near / splits - (sums[-1] - near) / (count - splits)).max(axis=1, keepdims=True)
    best = int((shifts * np.sqrt(splits * (count - splits))).argmax())
    return (
        _before_a_shift(means[: splits[best, 0] - 1])
        if shifts[best, 0] > _SHIFT
        else count * _BLOCK
    )


def with_new_normal(detector: Detector, rows: pd.DataFrame, before: pd.DataFrame) -> Detector:
    """The sensors' zeros are moved to the rows, which keeps the detector as sensitive as it was.

    A fitted detector learns the rows instead, unless one sensor's offset explains them.
    `before` leads up to the rows, with no outputs where the plant was faulty. Without it, a slow
    plant's filter would take an offset for its state.
    """
    if len(rows) < FEWEST_ROWS:
        raise DataError(f"accept needs at least {FEWEST_ROWS} rows, but has {len(rows)}")
    offsets = _offsets(detector, rows, before)
    if detector.config.memory:
        singly = (_rezeroed(detector, {name: size}) for name, size in offsets.items())
        if quiet := next((one for one in singly if _is_quiet(one, rows)), None):
            return quiet
        new = accept(detector, rows)
    else:
        new = _rezeroed(detector, offsets)
    return new if _is_quiet(new, rows) else with_higher_thresholds(new, [rows])


def _is_quiet(detector: Detector, rows: pd.DataFrame) -> bool:
    detector.reset()
    with warnings.catch_warnings(action="ignore", category=FdiWarning):
        return bool(detector.run(rows).trace["alarm"].mean() < 0.1 and not detector.in_alarm)


def _offsets(detector: Detector, rows: pd.DataFrame, before: pd.DataFrame) -> dict[str, float]:
    """Those that best explain the residuals, the largest first. Any in doubt is left out."""
    outputs = list(detector.config.signals.outputs)
    rows, trial = rows.iloc[:_MOST_ROWS], _without_rules(detector)

    def blocks(offsets: FloatArray) -> FloatArray:
        moved = rows.assign(**{name: rows[name] - offsets[i] for i, name in enumerate(outputs)})
        found = _residuals(trial, pd.concat([before, moved]) if len(before) else moved)[
            -len(rows) :
        ]
        return (
            pd.DataFrame(found).groupby(np.arange(len(rows)) // _BLOCK).mean().fillna(0).to_numpy()
        )

    offsets = np.zeros(len(outputs))
    at_first = blocks(offsets)
    noise = np.maximum(np.diff(at_first, axis=0).std(axis=0) / np.sqrt(2), _BLOCK**-0.5)
    sizes = (
        (rows[outputs].diff().std() + 1e-6 * (1 + rows[outputs].abs().mean())).fillna(1).to_numpy()
    )
    left = at_first
    for _ in range(_ROUNDS):  # as a preprocessor or the model may not be linear
        changes = [left - blocks(offsets + step) for step in np.diag(sizes)]
        slopes = np.column_stack([(change / noise).ravel() for change in changes])
        proposed = offsets + sizes * _sparse_fit(slopes, (left / noise).ravel())
        after = blocks(proposed)
        if np.sum((after / noise) ** 2) > np.sum((left / noise) ** 2) - _DEVIATIONS**2:
            break
        offsets, left = proposed, after
    order = np.argsort(-np.abs(offsets / sizes))
    return {outputs[i]: float(offsets[i]) for i in order if offsets[i]}


def _rezeroed(detector: Detector, offsets: dict[str, float]) -> Detector:
    config = detector.config
    if not offsets:
        return Detector(config, registry=detector.registry)
    # In the readings' own units, so before all steps but those that look for particular readings.
    steps = list(config.preprocessors)
    guards = takewhile(
        lambda step: detector.registry.find("preprocessor", step.kind).is_guard, steps
    )
    steps.insert(len(list(guards)), Section.parse({"kind": DEFAULTS["rezero"], "signals": offsets}))
    changes = {
        "preprocessors": tuple(steps),
        "memory": config.memory and shifted(config.memory, offsets),
    }
    config = complete(config.model_copy(update=changes), detector.registry)
    return Detector(_with_same_thresholds(config, detector), registry=detector.registry)


def _sparse_fit(slopes: FloatArray, errors: FloatArray) -> FloatArray:
    """Forward selection by least squares. A slope that is only rounding error is never chosen."""
    chosen: list[int] = []
    sizes, least = np.zeros(slopes.shape[1]), float(errors @ errors)
    usable = np.flatnonzero(np.abs(slopes).max(axis=0) > _FAINTEST_SLOPE).tolist()
    while others := [i for i in usable if i not in chosen]:
        fits = {i: np.linalg.lstsq(slopes[:, [*chosen, i]], errors)[0] for i in others}
        rests = {
            i: float(np.sum((errors - slopes[:, [*chosen, i]] @ fits[i]) ** 2)) for i in others
        }
        best = min(others, key=rests.__getitem__)
        if least - rests[best] < _DEVIATIONS**2:
            break
        chosen, least = [*chosen, best], rests[best]
        sizes[chosen] = fits[best]
    return sizes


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


def _without_rules(detector: Detector) -> Detector:
    """With each distinct generator once, and no alarm to feed back to it."""
    monitors = []
    for monitor in {repr(m.residual): m for m in detector.config.monitors}.values():
        never = monitor.decision.model_copy(update={"threshold": 1e300})
        plain = {"decision": never, "diagnosis": None, "after_alarm": "hold"}
        monitors.append(monitor.model_copy(update=plain))
    config = detector.config.model_copy(update={"monitors": tuple(monitors)})
    return Detector(config, registry=detector.registry)


def _residuals(trial: Detector, rows: pd.DataFrame) -> FloatArray:
    trial.reset()
    with warnings.catch_warnings(action="ignore", category=FdiWarning):
        return trial.run(rows, residuals=True).trace.filter(like=".residual.").to_numpy()
