"""Parity relations and static balances."""
