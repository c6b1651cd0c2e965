"""Fault detection and isolation for plant signals."""

from fdi.errors import FdiError, FdiWarning

__all__ = ["FdiError", "FdiWarning"]
