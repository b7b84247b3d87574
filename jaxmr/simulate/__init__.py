"""Simulated data."""

__all__: list[str] = []
