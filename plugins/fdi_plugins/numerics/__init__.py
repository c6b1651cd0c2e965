"""Mathematics that the built-in methods share. No plugins live here."""
