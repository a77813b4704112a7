"""Figures. They need Matplotlib, from the `plot` extra. Each takes and returns axes."""

from jaxrisk.plot._convergence import convergence

__all__ = ["convergence"]
