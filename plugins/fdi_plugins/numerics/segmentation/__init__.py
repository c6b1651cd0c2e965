"""Cutting a finished record into segments: what each costs, and which set costs least."""
