"""Numerical core: arrays in, arrays out. Imports neither pandas nor vectorbt."""
