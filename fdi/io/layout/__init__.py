"""Where a table's header, rows and signals are."""
