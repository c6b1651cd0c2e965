"""Learning a detector from healthy data, and calibrating it."""
