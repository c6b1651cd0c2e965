"""Ways to choose a threshold."""
