"""Multilevel Monte Carlo, with inner draws spent only near the VaR."""
