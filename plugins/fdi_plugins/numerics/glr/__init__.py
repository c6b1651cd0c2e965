"""Generalised likelihood ratios: signatures, scans over onsets, and banks of faults."""
