"""Learning models from healthy data."""
