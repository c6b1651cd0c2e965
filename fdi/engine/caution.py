"""Erring on the quiet side by as much as a healthy record is too short to know better."""

import math

import numpy as np
from scipy.special import pdtrik

from fdi.contracts import Calibration
from fdi.engine.latch import episode_peaks
from fdi.engine.search import search
from fdi.engine.streams import HealthyStream

# About this many of a record's highest peaks decide the tail that is drawn from it.
_PEAKS_IN_A_TAIL = 20
_STANDARD_ERRORS_OF_MARGIN = 0.5
# Resampling a record more often than this adds nothing that it does not hold.
_REPLAYS, _FEWEST_SAMPLES = 40, 200_000


def search_cautiously(
    stream: HealthyStream, run_length: float, alarms: int, most_samples: int, seed: int
) -> Calibration:
    assert stream.record is not None
    rows = len(stream.record)
    margin = math.exp(_STANDARD_ERRORS_OF_MARGIN * _error_of_log_rate(rows / run_length))
    most_samples = min(most_samples, max(_REPLAYS * rows, _FEWEST_SAMPLES))
    found = search(stream, run_length * margin, alarms, most_samples, seed)
    raised_by = max(_lowest_believable(stream, found, rows / run_length) - found.threshold, 0)
    notes = []
    if rows < run_length:
        notes.append(
            f"{rows:,} healthy rows cannot confirm one false alarm in {run_length:,.0f} samples "
            "for each monitor; thresholds are extrapolated and err on the quiet side. More healthy "
            "data, given to `calibrate`, would allow lower ones"
        )
    return found.model_copy(
        update={
            "threshold": found.threshold + raised_by,
            "clear_below": (found.clear_below or 0.0) + raised_by / 2,
            "notes": tuple(notes),
        }
    )


def _error_of_log_rate(runs_in_record: float) -> float:
    """Counting error, plus that of an exponential tail carried past the record's own peaks."""
    peaks = max(runs_in_record, _PEAKS_IN_A_TAIL)
    return math.sqrt((1 + math.log(peaks / runs_in_record) ** 2) / peaks)


def _lowest_believable(stream: HealthyStream, found: Calibration, expected: float) -> float:
    """Resampling can miss a record's structure, so the record itself has a say.

    Below this level it raises more alarms than its budget would one time in ten.
    """
    assert stream.record is not None
    monitor = stream.monitor()
    statistics = monitor.process(stream.record).statistics
    clear_below = found.threshold if found.clear_below is None else found.clear_below
    peaks = np.sort(episode_peaks(statistics, found.threshold, clear_below, monitor.clear_after))
    allowed = math.ceil(pdtrik(0.9, expected))
    return float(peaks[-allowed - 1]) if len(peaks) > allowed else -math.inf
