"""Watching a live plant: sources, sinks, and a state that survives a crash."""
