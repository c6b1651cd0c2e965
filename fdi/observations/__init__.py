"""From what callers pass to the rows that monitors see."""
