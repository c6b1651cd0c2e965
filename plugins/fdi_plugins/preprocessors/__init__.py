"""Preprocessors: they prepare the readings before any monitor sees them."""
