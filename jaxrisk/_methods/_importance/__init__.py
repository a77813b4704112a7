"""Importance sampling: a pilot learns where the tail is, and the run draws mostly from there."""
