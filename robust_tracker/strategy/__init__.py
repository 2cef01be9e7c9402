"""Strategies: from a market to target weights."""
