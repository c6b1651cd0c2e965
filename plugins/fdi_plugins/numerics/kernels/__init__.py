"""Kernel features and reference samples."""
