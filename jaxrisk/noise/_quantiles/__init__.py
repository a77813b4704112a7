"""Quantile functions without loops, as polynomials that are fitted once on the host."""
