"""Segmenters: they locate changes in a finished record."""
