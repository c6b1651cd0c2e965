"""Configs: their shape, their files, and the plant that they describe."""
