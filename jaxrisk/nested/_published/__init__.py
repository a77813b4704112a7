"""The nested and multilevel recursions, as published."""
