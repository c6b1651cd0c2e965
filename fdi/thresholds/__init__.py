"""From a false-alarm budget to a threshold."""
