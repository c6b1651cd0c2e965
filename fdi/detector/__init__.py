"""The detector and its event loop."""
