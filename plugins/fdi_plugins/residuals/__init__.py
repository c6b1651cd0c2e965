"""Residual generators."""
