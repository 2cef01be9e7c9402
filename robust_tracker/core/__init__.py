"""Numerical core: arrays in, arrays out. Imports neither pandas nor vectorbt.

Numbers in brackets are equations of Penev, Shevchenko and Wu (2021).
`solver.theorem` states Theorem 3.1.
"""
