"""Luenberger and unknown-input observers."""
