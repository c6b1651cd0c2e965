"""Many assets in one process."""
