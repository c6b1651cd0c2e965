"""Erring on the quiet side by as much as a healthy record is too short to know better."""

import math

import numpy as np

from fdi.contracts import Calibration
from fdi.monitors.alarm_latch import episode_peaks
from fdi.thresholds.healthy_streams import BLOCK, HealthyStream
from fdi.thresholds.monte_carlo import search

# About this many of a record's highest peaks decide the tail that is drawn from it.
_PEAKS_IN_A_TAIL = 20
# Their slope is known to 1/√20, and that error grows with the distance it is carried. One and a
# half standard errors of it lengthen the run by this power of that distance.
_MARGIN_POWER = 1 / 3
# Resampling a record more often than this adds nothing that it does not hold.
_REPLAYS, _FEWEST_SAMPLES = 40, 200_000


def search_with_margin(
    stream: HealthyStream, run_length: float, alarms: int, most_samples: int, seed: int
) -> Calibration:
    assert stream.record is not None
    rows = len(stream.record)
    margin = max(_PEAKS_IN_A_TAIL * run_length / rows, 1) ** _MARGIN_POWER
    most_samples = min(most_samples, max(_REPLAYS * rows, _FEWEST_SAMPLES))
    found = search(stream, run_length * margin, alarms, most_samples, seed)
    raised_by = max(_lowest_believable(stream, found, rows / run_length) - found.threshold, 0)
    notes = []
    if rows < run_length:
        notes.append(
            f"{rows:,} healthy rows cannot confirm one false alarm in {run_length:,.0f} samples "
            "for each monitor; thresholds are extrapolated and err on the quiet side. More healthy "
            "data, given to `calibrate`, may allow lower ones"
        )
    return found.model_copy(
        update={
            "threshold": found.threshold + raised_by,
            "clear_below": (found.clear_below or 0.0) + raised_by / 2,
            "interval": _interval(run_length * margin, rows / run_length),
            "notes": (*found.notes, *notes),
        }
    )


def _interval(aimed_at: float, runs_in_record: float) -> tuple[float, float]:
    """From the error of counting, and that of a tail carried past the record's own peaks."""
    peaks = max(runs_in_record, _PEAKS_IN_A_TAIL)
    error = math.sqrt((1 + math.log(peaks / runs_in_record) ** 2) / peaks)
    # A plant that does not wander as resampling supposes is quieter still.
    steadier = 1 + 1 / runs_in_record
    return aimed_at * math.exp(-1.96 * error), aimed_at * math.exp(1.96 * error) * steadier**2


def _lowest_believable(stream: HealthyStream, found: Calibration, expected: float) -> float:
    """Resampling can miss a record's structure, so the record itself has a say.

    Below this level it raises more alarms than its budget would one time in ten.
    """
    from scipy.special import pdtrik

    assert stream.record is not None
    monitor, blocks = (
        stream.monitor(),
        np.array_split(stream.record, len(stream.record) // BLOCK + 1),
    )
    allowed = math.ceil(pdtrik(0.9, expected))
    if not monitor.holds:  # without its restarts, a slow statistic crosses again and again
        monitor.set_threshold(found.threshold)
        if sum(len(monitor.process(block).transitions) for block in blocks) <= allowed:
            return -math.inf
        monitor = stream.monitor()
    statistics = np.concatenate([monitor.survey(block, found.threshold) for block in blocks])
    clear_below = found.threshold if found.clear_below is None else found.clear_below
    peaks = np.sort(episode_peaks(statistics, found.threshold, clear_below, monitor.clear_after))
    return float(peaks[-allowed - 1]) if len(peaks) > allowed else -math.inf
