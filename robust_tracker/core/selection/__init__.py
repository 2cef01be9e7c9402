"""Choosing a few assets out of many."""
