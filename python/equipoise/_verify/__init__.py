"""Checks of points, of assumptions and of runs."""
