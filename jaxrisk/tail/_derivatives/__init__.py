"""Derivatives of VaR and ES, and the questions that ask for them."""
