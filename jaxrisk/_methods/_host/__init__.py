"""Models in NumPy, as one more kind of source."""
