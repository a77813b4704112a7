"""Gradient descent in rounds, and the default learner that is built on it."""
