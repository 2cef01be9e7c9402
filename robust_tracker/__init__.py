"""Distributionally robust index tracking for vectorbt."""

__version__ = "0.1.0"
