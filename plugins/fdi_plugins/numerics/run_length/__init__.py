"""Mean run lengths of decision rules."""
