"""The event loop: from samples, through each monitor's stages, to events."""
