"""Multilevel Monte Carlo. Start with `_method.py`, which explains the whole."""
