"""Comparisons of strategies, their evidence and their presentation."""
