"""From cells to times, and tags lined up on one period."""
