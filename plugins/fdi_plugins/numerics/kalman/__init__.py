"""Kalman filters, and banks of them."""
