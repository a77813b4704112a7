"""Fits, states and results as single files."""
