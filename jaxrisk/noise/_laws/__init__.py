"""The built-in noises."""
