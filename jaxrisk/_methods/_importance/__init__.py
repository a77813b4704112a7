"""Importance sampling. Start with `_method.py`, which explains the whole."""
