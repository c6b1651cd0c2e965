"""Models: how the healthy plant behaves."""
