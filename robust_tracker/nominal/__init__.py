"""Nominal distributions: from a window of returns to weighted scenarios."""
