"""What a design can detect and isolate, before there are any data."""
